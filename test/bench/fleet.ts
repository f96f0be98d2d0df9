/** `npm run bench:fleet -- [--devices 2000] [--seconds 60]`: what one real hub pays for its cloudlets. It needs Linux. */
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { Cluster, ownLoopbackHost } from '../cluster/harness.ts'
import { round } from '../statistics.ts'
import type { Progress } from './cloudlets.ts'

const TICKS_PER_SECOND = 100
const GIVE_UP_MS = 600_000

const { values } = parseArgs({
  options: { devices: { type: 'string', default: '2000' }, seconds: { type: 'string', default: '60' } },
})
const [count, seconds] = [Number(values.devices), Number(values.seconds)]

function usage(pid: number) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1]!.split(' ')
  const mib = (name: string) =>
    Number(new RegExp(`${name}:\\s+(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8'))![1]) / 1024
  return {
    cpuSeconds: (Number(fields[11]) + Number(fields[12])) / TICKS_PER_SECOND,
    rssMiB: round(mib('VmRSS')),
    peakMiB: round(mib('VmHWM')),
  }
}

const cluster = new Cluster()
const hub = await cluster.create().startAt(ownLoopbackHost())
const driver = fork(join(import.meta.dirname, 'cloudlets.ts'), [await hub.invite(), String(count)], {
  execArgv: [...process.execArgv, '--max-old-space-size=8192', '--max-semi-space-size=64'],
})
const ask = async (request = 'look') =>
  (await Promise.all([once(driver, 'message'), driver.send(request)]))[0][0] as Progress

/** Returns how many seconds it took. */
async function until(what: keyof Progress): Promise<number> {
  const start = performance.now()
  for (let progress = await ask(); progress[what] < count; progress = await ask()) {
    if (performance.now() - start > GIVE_UP_MS) throw new Error(`gave up with ${JSON.stringify(progress)}`)
    await sleep(500)
  }
  return round((performance.now() - start) / 1000, 1)
}

async function steady() {
  const look = async () => ({
    at: performance.now(),
    ...(await ask()),
    hub: usage(hub.process!.pid!),
    driver: usage(driver.pid!),
  })
  const before = await look()
  await sleep(seconds * 1000)
  const after = await look()
  const per = (amount: number) => round((1000 * amount) / (after.at - before.at), 2)
  const { rssMiB, peakMiB } = after.hub
  return {
    linked: after.linked,
    writesPerSecond: per(after.written - before.written),
    hub: { cores: per(after.hub.cpuSeconds - before.hub.cpuSeconds), rssMiB, peakMiB },
    driverCores: per(after.driver.cpuSeconds - before.driver.cpuSeconds),
  }
}

try {
  console.log(JSON.stringify({ idleHubMiB: usage(hub.process!.pid!).rssMiB }))
  // The driver takes requests once its modules have loaded.
  await sleep(5000)
  console.log(JSON.stringify({ devices: count, linkedAfterSeconds: await until('linked') }))
  await sleep(15_000)
  console.log(JSON.stringify(await steady()))

  const askedAt = performance.now()
  const { devices } = (await hub.http('GET', '/v1/devices')).json
  console.log(JSON.stringify({ listed: devices.length, listMs: round(performance.now() - askedAt) }))

  await hub.stop('SIGKILL')
  const killedAt = performance.now()
  await hub.start()
  await ask('mark')
  await until('current')
  console.log(
    JSON.stringify({
      currentSecondsAfterKill: round((performance.now() - killedAt) / 1000, 1),
      hub: usage(hub.process!.pid!),
    }),
  )
} finally {
  driver.kill('SIGKILL')
  await cluster.close()
}

/** Slow, broken and metered links, on real daemons: `npm run bench:links [-- NAME...]`. */
import { spawnSync } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { wholeNumber } from '../../cli/terminal/flags.ts'
import { type Cluster, type Node, SHORT_RETENTION, until } from '../cluster/harness.ts'
import { Line } from '../cluster/line.ts'
import { bytesOf, readings } from '../readings.ts'
import { percentile, round } from '../statistics.ts'
import { benchCommand, key, MIB, runBenchmarks } from './measure.ts'
import { overWire } from './wired.ts'

const command = benchCommand('bench:links')
  .description('Counts at the socket what a device and its hub send each other. It needs root, iproute2 and Python.')
  .option('--minutes <count>', 'how long "narrow" keeps its link', wholeNumber(1, 600), 10)
  .option('--full', 'make the metered device a full node, and not a cloudlet')
  .parse()
const options = command.opts()

if (!process.env.BENCH_IS_ISOLATED) {
  if (process.getuid?.() !== 0) command.error('This benchmark needs root, to make network namespaces.')
  const again = ['sh', '-c', 'ip link set lo up && exec "$@"', 'sh', process.execPath, ...process.execArgv]
  const env = { ...process.env, BENCH_IS_ISOLATED: '1' }
  process.exit(
    spawnSync('unshare', ['--net', ...again, ...process.argv.slice(1)], { env, stdio: 'inherit' }).status ?? 1,
  )
}

/** Values of 1,000 random bytes. Returns their size with the keys. */
async function fill(cluster: Cluster, node: Node, count: number): Promise<number> {
  const client = cluster.client([node])
  for (let from = 0; from < count; from += 500) {
    await client.batch(
      Array.from({ length: 500 }, (_, i) => ({ op: 'put', key: key(from + i), value: randomBytes(1000) })),
    )
  }
  return count * (1000 + key(0).length)
}

const has = (node: Node, name: string, timeoutMs = 600_000) =>
  until(`${node.name} has ${name}`, async () => (await node.http('GET', `/v1/kv/${name}`)).status === 200, timeoutMs)

/** A hub, and a metered device that has settled in. */
async function metered<T>(cluster: Cluster, work: (line: Line, hub: Node, device: Node) => Promise<T>): Promise<T> {
  const { line, hub, invite } = await Line.toHub(cluster)
  const flags = ['--metered', '--listen', 'none', ...(options.full ? [] : ['--buckets', 'readings'])]
  const device = await cluster.create(flags).start('--join', invite)
  await device.put('readings/first', 'v')
  await hub.shows('readings/first', 'v')
  await sleep(15_000)
  return work(line, hub, device).finally(() => line.close())
}

await runBenchmarks(command, [], {
  /** A join by diff, over 1 Mbit/s and 40 ms that break every 4 s. The data does not compress. */
  async breaking(cluster) {
    const { line, hub, invite } = await Line.toHub(cluster, ...SHORT_RETENTION)
    const dataBytes = await fill(cluster, hub, 4000)
    await until('the log is gone', async () => (await hub.status()).log.entries === 0)
    Object.assign(line, { bitsPerSecond: 1e6, oneWayMs: 20 }).breakEvery(4000)
    const { bytes, seconds } = await line.count(async () =>
      has(await cluster.create(['--listen', 'none']).start('--join', invite), key(3999)),
    )
    line.close()
    return {
      dataMiB: round(dataBytes / MIB),
      seconds: round(seconds),
      connections: line.connections,
      overData: round(bytes / dataBytes, 3),
    }
  },

  /** 9.6 kbit/s, 3 s and 5% loss each way. Each end writes a reading every 10 s, and the hub has 30 KB to begin with. */
  narrow: (cluster) =>
    overWire(cluster, { bitsPerSecond: 9600, roundTripMs: 3000, lossPercent: 5 }, async (hub, startDevice) => {
      await hub.http('PUT', '/v1/kv/backlog', randomBytes(30_000), { 'Content-Type': 'application/octet-stream' })
      const startedAt = performance.now()
      const device = await startDevice()
      await until('they link', async () => (await device.status()).neighbours.length > 0, 600_000)
      const linkedAt = performance.now()
      const delays: Array<Promise<number>> = []
      for (let turn = 0; performance.now() - linkedAt < options.minutes * 60_000; turn++, await sleep(5000)) {
        const [from, to] = turn % 2 ? [hub, device] : [device, hub]
        const [reading] = readings(turn, 1)
        const writtenAt = performance.now()
        await from.put(reading!.key, reading!.value)
        const arrives = async () => {
          while ((await to.get(reading!.key)) === undefined) await sleep(500)
          return (performance.now() - writtenAt) / 1000
        }
        delays.push(arrives())
      }
      const [seconds] = await Promise.all([Promise.all(delays), has(device, 'backlog')])
      return {
        secondsToLink: round((linkedAt - startedAt) / 1000),
        minutes: options.minutes,
        linksLost: device.output.split('neighbour left').length - 1,
        warnings: [hub, device].flatMap(({ output }) => output.match(/(?<="code":")\w+/g) ?? []),
        readings: seconds.length,
        delaySeconds: { p50: round(percentile(seconds, 0.5)), most: round(Math.max(...seconds)) },
      }
    }),

  /** A catch-up over 50 Mbit/s and 300 ms, from the link's first moment. The data does not compress. */
  long: (cluster) =>
    overWire(cluster, { bitsPerSecond: 50e6, roundTripMs: 300, lossPercent: 0 }, async (hub, startDevice) => {
      const dataBytes = await fill(cluster, hub, 60_000)
      const device = await startDevice()
      await until('they link', async () => (await device.status()).neighbours.length > 0)
      const linkedAt = performance.now()
      await has(device, key(29_999))
      const halfAt = performance.now()
      await has(device, key(59_999))
      const rate = (bytes: number, since: number) => round(bytes / MIB / ((performance.now() - since) / 1000), 2)
      return {
        dataMiB: round(dataBytes / MIB),
        MiBASecond: rate(dataBytes, linkedAt),
        inSecondHalf: rate(dataBytes / 2, halfAt),
      }
    }),

  idle: (cluster) =>
    metered(cluster, async (line) => {
      const { bytes, sends, seconds } = await line.count(() => sleep(300_000))
      return { bytesASecond: round(bytes / seconds, 2), sendsAMinute: round((60 * sends) / seconds) }
    }),

  /** One reading a second. Then the line dies without a word, and one more is written. */
  trickle: (cluster) =>
    metered(cluster, async (line, hub, device) => {
      const client = cluster.client([device])
      const all = readings(0, 120)
      const { bytes, sends } = await line.count(async () => {
        for (const reading of all) await Promise.all([client.put(reading.key, reading.value), sleep(1000)])
        await Promise.all([has(hub, all.at(-1)!.key), sleep(5000)])
      })
      line.isDead = true
      const { seconds } = await line.count(async () => {
        await client.put('readings/last', 'v')
        await until('it notices', async () => (await device.status()).neighbours.length === 0)
      })
      return {
        readingBytes: round(bytesOf(all) / all.length),
        overKeyAndValue: round(bytes / bytesOf(all), 2),
        sendsAReading: round(sends / all.length, 2),
        secondsToNoticeADeadLink: round(seconds),
      }
    }),

  /** 10,000 readings, 100 to a call. */
  batches: (cluster) =>
    metered(cluster, async (line, hub, device) => {
      const client = cluster.client([device])
      const all = readings(0, 10_000)
      const { bytes } = await line.count(async () => {
        for (let from = 0; from < all.length; from += 100) {
          await client.batch(all.slice(from, from + 100).map((reading) => ({ op: 'put', ...reading })))
        }
        await Promise.all([has(hub, all.at(-1)!.key), sleep(5000)])
      })
      return { overKeyAndValue: round(bytes / bytesOf(all), 3) }
    }),
})

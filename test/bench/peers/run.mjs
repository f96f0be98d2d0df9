/** `run.mjs STORE MEASURE SECONDS IN_FLIGHT DIRECTORY`: one measurement of another store. It forks its second node. */
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { mkdirSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { Arrivals, latency, sharedNow, throughput } from '../drive.mjs'
import { STORES } from './stores.mjs'

const [name, measure, seconds, inFlight, home, address] = process.argv.slice(2)
const store = STORES[name]
const dir = `${home}/${address ? 'second' : 'first'}`
mkdirSync(dir)
// Whoever started us has gone, so end our own process group.
process.on('disconnect', () => process.kill(0, 'SIGKILL'))

if (address) {
  let count = 0
  const report = () => {
    process.send({ count, at: sharedNow() })
    count = 0
  }
  const identity = await store.second(dir, JSON.parse(address), (more) => {
    if (count === 0 && more > 0) setImmediate(report)
    count += more
  })
  process.send({ identity })
} else if (measure === 'batched' && store.hasNoBatches) {
  process.send({})
} else {
  const first = await store.first(dir)
  const second = fork(import.meta.filename, [name, measure, seconds, inFlight, home, JSON.stringify(first.address)])
  const [{ identity }] = await once(second, 'message')
  await first.admit?.(identity)
  await sleep(1500)
  const arrivals = new Arrivals()
  second.on('message', ({ count, at }) => arrivals.add(count, at))
  const pair = { ...store, write: first.write, visible: arrivals.visible }
  const load = { seconds: Number(seconds), keysPerCall: measure === 'batched' ? 100 : 1, inFlight: Number(inFlight) }
  process.send(await (measure === 'latency' ? latency : throughput)(pair, load))
}

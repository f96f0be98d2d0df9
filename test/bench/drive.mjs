/** The load that every store gets. Plain JavaScript, since the peers run it outside this checkout. */
import { randomBytes } from 'node:crypto'
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'

const VALUES = Array.from({ length: 4096 }, () => randomBytes(75).toString('base64'))

/** Milliseconds on a clock that all processes of one machine share. */
export const sharedNow = () => Number(process.hrtime.bigint()) / 1e6

/**
 * `pair.write(rows)` writes to one node. `pair.visible(count)` resolves, to the time when it happened, once the
 * other shows that many. At most `pair.window` writes may be ahead of that.
 */
export async function throughput(pair, { seconds, keysPerCall, inFlight, keyOf = (index) => `key/${index}` }) {
  const startedAt = sharedNow()
  let [started, finished, shown] = [0, 0, 0]
  let catchingUp
  const work = async () => {
    for (let turnAt = sharedNow(); sharedNow() - startedAt < seconds * 1000; ) {
      if (finished - shown >= pair.window / 2) {
        const count = finished
        catchingUp ??= pair.visible(count).then(() => {
          shown = count
          catchingUp = undefined
        })
      }
      if (finished - shown >= pair.window) await catchingUp
      await pair.write(Array.from({ length: keysPerCall }, () => [keyOf(started), VALUES[started++ % VALUES.length]]))
      finished += keysPerCall
      // A store that never waits would starve its own networking.
      if (!pair.isRemote && sharedNow() - turnAt > 2) turnAt = await nextTurn().then(sharedNow)
    }
  }
  await Promise.all(Array.from({ length: inFlight }, work))
  const endedAt = await pair.visible(finished)
  return { writes: finished, perSecond: Math.round(finished / ((endedAt - startedAt) / 1000)) }
}

/** One write at a time, 10 ms apart: first on fresh processes, then after they have been busy for a while. */
export async function latency(pair, { seconds }) {
  let count = 0
  const sample = async (forSeconds, gapMs) => {
    const samples = []
    for (const end = sharedNow() + forSeconds * 1000; sharedNow() < end; gapMs && (await sleep(gapMs))) {
      const startedAt = sharedNow()
      await pair.write([[`key/${count}`, VALUES[count % VALUES.length]]])
      samples.push((await pair.visible(++count)) - startedAt)
    }
    const at = (share) => Number(samples.sort((a, b) => a - b)[Math.floor(samples.length * share)].toFixed(2))
    return [at(0.5), at(0.99)]
  }
  const [coldP50Ms, coldP99Ms] = await sample(seconds / 2, 10)
  await sample(seconds, 0)
  const [p50Ms, p99Ms] = await sample(seconds, 10)
  return { p50Ms, p99Ms, coldP50Ms, coldP99Ms }
}

/** Turns reports of how many keys have arrived into `visible`. */
export class Arrivals {
  #count = 0
  #at = 0
  #waiting = []

  add(count, at = sharedNow()) {
    this.#count += count
    this.#at = at
    for (const wake of this.#waiting.splice(0)) wake()
  }

  visible = async (count) => {
    while (this.#count < count) await new Promise((wake) => this.#waiting.push(wake))
    return this.#at
  }
}

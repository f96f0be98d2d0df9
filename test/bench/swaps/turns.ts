import { processorMs } from '../../soak/gauges.ts'
import type { Store } from './store.ts'

const TURNS = 4

export interface Entrant {
  readonly store: Store
  /** Resolves to whether it committed. */
  attempt(worker: number): Promise<boolean>
}

export class Tally {
  /** Of each commit. */
  readonly latenciesMs: number[] = []
  aborts = 0
  seconds = 0
  clientSeconds = 0
  serverSeconds = 0

  get perSecond(): number {
    return this.latenciesMs.length / this.seconds
  }
}

/** Each runs for `seconds` in all. They take turns, so that a change in the machine's speed falls on all alike. */
export async function inTurns(entrants: readonly Entrant[], inFlight: number, seconds: number): Promise<Tally[]> {
  const tallies = entrants.map(() => new Tally())
  for (const entrant of entrants) await takeTurn(entrant, inFlight, seconds / 2, new Tally())
  for (let turn = 0; turn < TURNS; turn++) {
    const order = [...entrants.keys()]
    for (const index of turn % 2 ? order.reverse() : order) {
      await takeTurn(entrants[index]!, inFlight, seconds / TURNS, tallies[index]!)
    }
  }
  return tallies
}

async function takeTurn({ store, attempt }: Entrant, inFlight: number, seconds: number, tally: Tally): Promise<void> {
  const serverMs = () => store.pids.reduce((sum, pid) => sum + processorMs(pid), 0)
  const [serverBefore, clientBefore, startedAt] = [serverMs(), process.cpuUsage(), performance.now()]
  const work = async (worker: number) => {
    for (let sentAt = performance.now(); sentAt < startedAt + seconds * 1000; sentAt = performance.now()) {
      if (await attempt(worker)) tally.latenciesMs.push(performance.now() - sentAt)
      else tally.aborts++
    }
  }
  await Promise.all(Array.from({ length: inFlight }, (_, worker) => work(worker)))
  tally.seconds += (performance.now() - startedAt) / 1000
  const { user, system } = process.cpuUsage(clientBefore)
  tally.clientSeconds += (user + system) / 1e6
  await store.settle()
  tally.serverSeconds += (serverMs() - serverBefore) / 1000
}

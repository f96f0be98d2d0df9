import { setTimeout as sleep } from 'node:timers/promises'
import type { Cluster } from '../../cluster/harness.ts'
import { ALLOWANCES } from '../../soak/gauges.ts'
import { levelOf, type Sample } from '../../soak/level.ts'
import { round } from '../../statistics.ts'
import { diskMiB, MIB, rssMiB } from '../measure.ts'
import { CoppiceStore, guardedNodes } from './store.ts'
import { ownKeys } from './workloads.ts'

export const SHORT_MEMORY = ['verdict-retention', 'tombstone-retention', 'log-retention', 'retry-window'].flatMap(
  (name) => [`--${name}`, '5s'],
)
const WORKERS = 16
const SAMPLE_MS = 250

/** The pace is fixed, since what a node retains would otherwise follow the machine's speed. */
export async function steady(cluster: Cluster, seconds: number, perSecond: number): Promise<boolean> {
  const nodes = await guardedNodes(cluster, 2)
  const stores = ['home', 'neighbour'].map((name, index) => new CoppiceStore(name, cluster, nodes[index]!))
  const entrants = await Promise.all(stores.map((store) => ownKeys(store, WORKERS)))
  const gauges = nodes
    .flatMap(({ dir, process }, index) => [
      { name: `disk of the ${stores[index]!.name}`, allowance: ALLOWANCES.disk, read: () => diskMiB(dir) },
      { name: `RSS of the ${stores[index]!.name}`, allowance: ALLOWANCES.memory, read: () => rssMiB(process!.pid!) },
    ])
    .map((gauge) => ({ ...gauge, samples: [] as Sample[] }))
  const end = performance.now() + seconds * 1000
  const stepMs = (1000 * entrants.length * WORKERS) / perSecond
  let commits = 0
  const work = async (attempt: () => Promise<unknown>) => {
    for (let dueAt = performance.now() + stepMs * Math.random(); performance.now() < end; dueAt += stepMs) {
      await sleep(Math.max(0, dueAt - performance.now()))
      await attempt()
      commits++
    }
  }
  const sample = async () => {
    for (; performance.now() < end; await sleep(SAMPLE_MS)) {
      for (const { samples, read } of gauges) samples.push({ value: read() * MIB, starts: 0 })
    }
  }
  const workers = entrants.flatMap(({ attempt }) => Array.from({ length: WORKERS }, (_, at) => work(() => attempt(at))))
  await Promise.all([sample(), ...workers])

  console.log(`steady: ${commits} commits in ${seconds} s, ${Math.round(commits / seconds)} a second of ${perSecond}`)
  const levels = gauges.map(({ name, samples, allowance }) => ({ name, ...levelOf(samples, allowance) }))
  for (const { name, middle, last, allowedRise, isLevel } of levels) {
    console.log(
      `${name}: ${round(middle / MIB)} MiB in the middle third, ${round(last / MIB)} in the last; ` +
        `may rise by ${allowedRise / MIB}: ${isLevel ? 'level' : 'NOT LEVEL'}`,
    )
  }
  return levels.every(({ isLevel }) => isLevel)
}

/** `npm run sim:migration`: how long a migrating session waits, under workload W2 of the Gesto thesis. */
import { percentile, round } from '../statistics.ts'
import type { Recorded } from './checker.ts'
import type { SimNode } from './node.ts'
import { Roamer } from './roamer.ts'
import { World } from './world.ts'

/** One-way delays in ms from table 5.1: Lille, Luxembourg, Lyon, Nancy, Nantes, Rennes and Sophia. */
const DELAYS = [
  [5.7, 6.6, 4.8, 13.0, 13.6, 9.7],
  [8.5, 1.2, 15.0, 15.6, 11.7],
  [7.5, 6.9, 7.4, 3.5],
  [14.0, 14.6, 10.7],
  [0.8, 10.0],
  [10.6],
]
const SAME_SITE_MS = 0.25
const latencyMs = (a: number, b: number) => (a === b ? SAME_SITE_MS : DELAYS[Math.min(a, b)]![Math.abs(a - b) - 1]!)

const KEYS = 1000
const CLIENTS_PER_SITE = 2

/**
 * Each client stays at its own site, and sends its next request as soon as it has an answer. So the time that
 * a migration spends travelling to its target is time that the session's past has to get there too.
 */
export async function measureMigrations(seed: number, seconds: number, token: 'gesto' | 'vector') {
  const world = new World(seed, { latencyMs })
  const { dice, scheduler } = world
  const nodes = await world.grow(7)
  for (let i = 0; i < KEYS; i++) void dice.pick(nodes).put(`k${i}`, 'first')
  await world.run(30_000)

  const crossings: number[] = []
  const spreading = new Map<Recorded, { since: number; left: number }>()
  world.onMade = (_node, operation) =>
    operation.writes.length > 0 && spreading.set(operation, { since: scheduler.now, left: nodes.length })
  world.onShown = (_node, operation) => {
    const spread = spreading.get(operation)
    if (spread && --spread.left === 0) crossings.push(scheduler.now - spread.since)
  }

  const waits: number[] = []
  const end = scheduler.now + seconds * 1000
  const travel = (home: SimNode, node: SimNode) =>
    new Promise<void>((resolve) => scheduler.after(latencyMs(home.site, node.site), resolve))
  async function roam(home: SimNode) {
    const client = new Roamer(world)
    for (let node = home; scheduler.now < end; ) {
      const choice = dice.next()
      const key = `k${dice.below(KEYS)}`
      if (choice >= 0.8) node = dice.pick(nodes.filter((other) => other !== node))
      await travel(home, node)
      if (choice < 0.7) await client.get(node, key)
      else if (choice < 0.8) await client.write(node, [{ op: 'put', key, value: dice.id() }])
      else if (await client.attach(node)) waits.push(client.waitedMs)
      if (token === 'vector') client.token = node.replica.store.vector.dots()
      await travel(home, node)
    }
  }
  const stampsBefore = nodes.reduce((sum, node) => sum + node.status.stamps, 0)
  await world.finish(Promise.all(nodes.flatMap((home) => Array.from({ length: CLIENTS_PER_SITE }, () => roam(home)))))
  if (token === 'gesto') world.assertSound()
  return {
    token,
    migrations: waits.length,
    percentWithoutWait: round((100 * waits.filter((ms) => ms === 0).length) / waits.length, 2),
    waitMs: {
      p50: round(percentile(waits, 0.5)),
      p99: round(percentile(waits, 0.99)),
      max: round(percentile(waits, 1)),
    },
    writeCrossesTreeMs: { p50: round(percentile(crossings, 0.5)), p99: round(percentile(crossings, 0.99)) },
    stampsPerSecond: round((nodes.reduce((sum, node) => sum + node.status.stamps, 0) - stampsBefore) / seconds),
  }
}

if (process.argv[1] === import.meta.filename) {
  for (const token of ['gesto', 'vector'] as const) console.log(JSON.stringify(await measureMigrations(1, 20, token)))
}

import { expect, test, vi } from 'vitest'
import { Layer } from '#crdt/layer'
import { long } from '../length.ts'
import { cellsOf } from '../rows.ts'
import type { SimNode } from './node.ts'
import { Roamer } from './roamer.ts'
import { World } from './world.ts'

const WINDOW_MS = 60_000
const OPTIONS = { replica: { retryWindowMs: WINDOW_MS } }
const DELETE = { op: 'delete', key: 'n' } as const
const rows = (node: SimNode) => cellsOf(node.replica.store).length
const takeBacks = (node: SimNode) => [...node.replica.store.scan('fn\x01c')].filter(([id]) => id.includes('.'))
const totals = (world: World) => world.up.map((node) => node.get('n')?.value)
const attempt = (node: SimNode, key = 'key', by = 100n) =>
  node.world.finish(new Roamer(node.world).write(node, [{ op: 'incr', key: 'n', by }], key))

async function meet(world: World, ...nodes: SimNode[]) {
  world.partition(nodes)
  await world.until('they meet', () => world.isConverged(nodes))
}

/** One attempt reaches a and c, and the retry b. Then a and b meet, and c stays alone until it has dropped its own. */
async function split(replica = {}) {
  const world = new World(1, { replica: { ...OPTIONS.replica, ...replica } })
  const [a, b, c] = (await world.grow(3)) as [SimNode, SimNode, SimNode]
  world.partition([b])
  await attempt(a)
  await meet(world, a, c)
  c.crash()
  await attempt(b)
  await meet(world, a, b)
  expect(totals(world)).toEqual([100n, 100n])
  await world.run(3 * WINDOW_MS)
  c.start()
  await world.run(3 * WINDOW_MS)
  return { world, a, b, c }
}

test.each([
  ['log', {}],
  ['diff', { logRetentionMs: 1000, tombstoneRetentionMs: 1000 }],
])('a retry counts once on a node that was away for long with one attempt, by %s', async (_by, retention) => {
  const { world } = await split(retention)
  world.heal()
  await world.settle()
  expect(totals(world)).toEqual([100n, 100n, 100n])
})

test('a take-back does not outlive a delete that never heard of it', async () => {
  const world = new World(1, { replica: { ...OPTIONS.replica, tombstoneRetentionMs: 1000 } })
  const [a, b, c, d] = (await world.grow(4)) as [SimNode, SimNode, SimNode, SimNode]
  world.partition([a, c])
  for (const node of [a, b]) await attempt(node)
  await world.until('each side agrees', () => world.isConverged([a, c]) && world.isConverged([b, d]))
  const side = (node: unknown) => (node === d ? c : node)
  world.network.isCut = (from, to) => side(from) !== side(to)
  await world.until('there is a take-back', () => takeBacks(c).length > 0)
  for (const node of [a, b]) await world.finish(node.write(DELETE))
  world.heal()
  await world.settle()
  expect(totals(world)).toEqual([undefined, undefined, undefined, undefined])
  await attempt(c, 'next', 7n)
  await world.run(5 * WINDOW_MS)
  expect(totals(world)).toEqual([7n, 7n, 7n, 7n])
  expect(takeBacks(c)).toEqual([])
})

test('a third attempt that comes after the take-back counts for nothing too', async () => {
  const world = new World(1, OPTIONS)
  const nodes = await world.grow(3)
  world.network.isCut = () => true
  for (const node of nodes) await attempt(node)
  await meet(world, nodes[0]!, nodes[1]!)
  await world.run(3000)
  world.heal()
  await world.run(5 * WINDOW_MS)
  expect(totals(world)).toEqual([100n, 100n, 100n])
})

test('once the retry window is over, keyed increments leave nothing but their tallies', async () => {
  const world = new World(1, OPTIONS)
  const nodes = await world.grow(2)
  for (let i = 0; i < 50; i++) await attempt(nodes[i % 2]!, `key-${i}`, 1n)
  await world.run(1.5 * WINDOW_MS)
  expect(nodes.map((node) => [rows(node), node.get('n')?.value])).toEqual(nodes.map(() => [3, 50n]))
})

test('deleting a counter neither reads nor changes its attempts', async () => {
  const world = new World(1, OPTIONS)
  const nodes = await world.grow(2)
  for (let i = 0; i < 200; i++) await attempt(nodes[0]!, `key-${i}`)
  await world.settle()
  const get = vi.spyOn(Layer.prototype, 'get')
  await world.finish(nodes[1]!.write(DELETE))
  await world.run(200)
  const touched = get.mock.calls.filter(([id]) => id.startsWith('fn\x01a'))
  get.mockRestore()
  expect([totals(world), touched]).toEqual([[undefined, undefined], []])
})

long('one round drops all attempts that are due, however many', async () => {
  const world = new World(1)
  const [node] = (await world.grow(1)) as [SimNode]
  const writes = Array.from({ length: 500 }, (_, i) => ({ op: 'incr', key: `n${i}`, by: 1n }) as const)
  for (let call = 0; call < 100; call++) {
    await world.finish(node.replica.write(writes, { id: `key-${call}`, requestHash: new Uint8Array(12) }))
  }
  await world.finish(node.replica.committer.checkpointer.save())
  node.crash()
  node.setClock(2 * 3_600_000)
  node.start()
  await world.run(1000)
  expect([rows(node), node.get('n0')?.value]).toEqual([1000, 100n])
})

test('a key that is used again long after its retry was taken back counts again, also by diff', async () => {
  const world = new World(1, { replica: { ...OPTIONS.replica, logRetentionMs: 1000 } })
  const [a, b, c] = (await world.grow(3)) as [SimNode, SimNode, SimNode]
  world.partition([b])
  for (const node of [a, b]) await attempt(node)
  world.heal()
  await world.run(5000)
  c.crash()
  await world.run(3 * WINDOW_MS)
  await attempt(a)
  await world.run(5000)
  c.start()
  await world.run(20_000)
  expect([c.status.diffs.merged, totals(world)]).toEqual([1, [200n, 200n, 200n]])
})

import { describe, expect, test } from 'vitest'
import { long, seeds } from '../length.ts'
import { cellsOf } from '../rows.ts'
import { Chaos } from './chaos.ts'
import { Mirror } from './mirror.ts'
import type { SimNode } from './node.ts'
import { World } from './world.ts'

const SHORT = { replica: { logRetentionMs: 1000, tombstoneRetentionMs: 1000 } }
const YEAR_MS = 365 * 86_400_000
const told = (mirror: Mirror) =>
  mirror.events
    .splice(0)
    .map(({ type, entries = [], deleted = [] }) =>
      type === 'change' ? [...entries.map(({ key }) => key), ...deleted.map((key) => `-${key}`)].join() : type,
    )

async function watch(world: World, mirror: Mirror, node: SimNode): Promise<string[]> {
  expect(await world.finish(mirror.connect(node))).toBe(true)
  await world.until('it is ready', () => mirror.isReady)
  mirror.check()
  world.assertSound()
  return told(mirror)
}

long.each(seeds(12))(
  'seed %i: mirrors equal the store through churn, failover, collection and restores',
  async (seed) => {
    const chaos = new Chaos(seed, { collection: true, watch: true, shape: seed % 2 ? 'mesh' : 'cloudlets' })
    await chaos.run()
    expect(chaos.mirrors.map(({ isReady, events }) => isReady && events.length > 10)).toEqual([true, true])
  },
)

test('a watch starts with the present state, tells each batch as one event, and resumes with no gap and no repeat', async () => {
  const world = new World(1)
  const [node] = await world.grow(2)
  await world.finish(Promise.all([node!.put('a/old', 'v'), node!.put('b/other', 'v')]))
  const mirror = new Mirror(world, 'a/')
  expect(await watch(world, mirror, node!)).toEqual(['reset', 'a/old', 'ready'])
  void node!.write(
    { op: 'put', key: 'a/1', value: 'v' },
    { op: 'put', key: 'b/1', value: 'v' },
    { op: 'delete', key: 'a/old' },
  )
  await world.finish(node!.put('a/2', 'v'))
  expect(told(mirror)).toEqual(['a/1,-a/old', 'a/2'])

  // One write commits while it is away, and the next is on its way to the disk as it resumes, after a restart.
  mirror.disconnect()
  await world.finish(node!.put('a/3', 'v'))
  node!.crash()
  node!.start().disk.syncMs = 500
  void node!.put('a/4', 'v')
  await world.run(100)
  expect(await watch(world, mirror, node!)).toEqual(['a/3', 'ready'])
  await world.run(1000)
  expect(told(mirror)).toEqual(['a/4'])
})

test('two nodes that took different diffs do not mistake each other for the node that was watched', async () => {
  const world = new World(1, SHORT)
  const [source] = await world.grow(1)
  const joinByDiff = async (key: string) => {
    await world.finish(source!.put(key, 'v'))
    await world.run(5000)
    const node = world.add({ seeds: [source!.address], patchBytes: 0 })
    await world.until('it has joined', () => node.get(key))
    expect(node.replica.mesh.diffReceiver.merged).toBe(1)
    return node
  }
  const mirror = new Mirror(world)
  const early = await joinByDiff('seen')
  await watch(world, mirror, early)
  mirror.disconnect()
  early.crash()
  const late = await joinByDiff('missed')
  expect(late.replica.store.jumps).not.toBe(early.replica.store.jumps)
  expect((await watch(world, mirror, late)).join()).toContain('missed')
})

test('another node resends only what is new, and one that lags makes the watcher wait', async () => {
  const world = new World(1)
  const [first, second, lagging] = await world.grow(3)
  for (let i = 0; i < 20; i++) void first!.put(`old/${i}`, 'v')
  await world.run(3000)
  world.partition([lagging!])
  const mirror = new Mirror(world)
  await watch(world, mirror, first!)
  await world.finish(first!.put('seen', 'v'))
  await world.run(1000)
  mirror.disconnect()
  await world.finish(second!.write({ op: 'put', key: 'missed', value: 'v' }, { op: 'delete', key: 'old/0' }))
  told(mirror)
  expect(await world.finish(mirror.connect(lagging!))).toBe(false)
  expect(await watch(world, mirror, second!)).toEqual(['missed,-old/0', 'ready'])
})

test('after collection, a missed delete gives a reset, and after a restore, the same position is not trusted', async () => {
  const world = new World(1, SHORT)
  const [node] = await world.grow(1)
  await world.finish(Promise.all([node!.put('gone', 'v'), node!.put('kept', 'v')]))
  const mirror = new Mirror(world)
  await watch(world, mirror, node!)
  mirror.disconnect()
  await world.finish(node!.write({ op: 'delete', key: 'gone' }))
  await world.run(5000)
  expect(await watch(world, mirror, node!)).toEqual(['reset', 'kept', 'ready'])

  const backup = node!.disk.clone()
  const quiet = new Mirror(world, 'q/')
  await world.finish(node!.put('elsewhere', 'v'))
  await watch(world, quiet, node!)
  node!.crash()
  node!.replaceDisk(backup)
  await world.finish(node!.start().put('q/new', 'v'))
  expect(await watch(world, quiet, node!)).toContain('q/new')
})

test.each([
  ['diff', 0],
  ['patch', 4096],
])('changes that arrive by %s are reported', async (_, patchBytes) => {
  const world = new World(1, { replica: { logRetentionMs: 1000, patchBytes } })
  const [source, node] = await world.grow(2)
  await world.finish(Promise.all([source!.put('same', 'v'), source!.put('gone', 'v')]))
  await world.run(2000)
  const mirror = new Mirror(world)
  await watch(world, mirror, node!)
  world.partition([node!])
  await world.run(10_000)
  await world.finish(source!.write({ op: 'put', key: 'new', value: 'v' }, { op: 'delete', key: 'gone' }))
  await world.run(5000)
  world.heal()
  await world.settle()
  expect([node!.status.diffs.merged, told(mirror)]).toEqual([1, ['new,-gone', 'ready']])
})

test('a watcher that stops reading is dropped, holds up nobody, and resumes from its last event', async () => {
  const world = new World(1)
  const [node] = await world.grow(1)
  const [slow, quick] = [new Mirror(world), new Mirror(world)]
  for (const mirror of [slow, quick]) await watch(world, mirror, node!)
  slow.unsentBytes = 2 ** 30
  await world.finish(node!.put('k', 'v'))
  expect([slow.node, told(slow), told(quick), node!.watches.size]).toEqual([undefined, [], ['k'], 1])
  slow.unsentBytes = 0
  expect(await watch(world, slow, node!)).toEqual(['k', 'ready'])
})

describe('expiry', () => {
  const expiring = (node: SimNode, ttlMs: number) => node.write({ op: 'put', key: 'k', value: 'v', ttlMs })
  const stores = (node: SimNode) => node.replica.store.get('kk').cell.some(({ payload }) => payload === 'v')

  test('an expired key disappears, watchers are told, also those that were away, and its space is freed', async () => {
    const world = new World(1, SHORT)
    const nodes = await world.grow(3)
    await world.finish(expiring(nodes[0]!, 2000))
    await world.run(500)
    const [present, away] = [new Mirror(world), new Mirror(world)]
    for (const mirror of [present, away]) await watch(world, mirror, nodes[1]!)
    away.disconnect()
    await world.run(1700)
    expect([nodes.map((node) => node.get('k')), told(present)]).toEqual([[undefined, undefined, undefined], ['-k']])
    expect(await watch(world, away, nodes[2]!)).toEqual(['-k', 'ready'])
    await world.run(8000)
    expect(nodes.map((node) => cellsOf(node.replica.store))).toEqual([[], [], []])
  })

  test.each([0, 1, 2])(
    'node %i with its clock a year ahead hides a key from itself, and destroys nothing',
    async (index) => {
      const world = new World(1, SHORT)
      const nodes = await world.grow(3)
      await world.finish(expiring(nodes[(index + 1) % 3]!, 3_600_000))
      nodes[index]!.clockOffsetMs = YEAR_MS
      await world.run(30_000)
      expect(nodes.map((node) => node.get('k') === undefined)).toEqual(nodes.map((_, each) => each === index))
      expect(nodes[index]!.status.warnings.map(({ code }) => code)).toEqual(['clock_skew'])
      world.partition([nodes[index]!])
      await world.run(30_000)
      world.heal()
      nodes[index]!.clockOffsetMs = 0
      await world.run(30_000)
      expect(nodes.map((node) => node.get('k')?.value)).toEqual(['v', 'v', 'v'])
    },
  )

  test('what a writer in 1970 gave an hour is not freed before its hour, and a later write replaces it', async () => {
    const world = new World(1, SHORT)
    const [writer, other] = await world.grow(2)
    writer!.clockOffsetMs = -60 * YEAR_MS
    await world.finish(expiring(writer!, 3_600_000))
    await world.run(5000)
    writer!.crash()
    await world.grow(1, { seeds: [other!.address] })
    await world.run(30_000)
    expect(stores(other!)).toBe(true)
    await world.finish(other!.put('k', 'later'))
    writer!.start()
    await world.until('it arrives', () => writer!.get('k')?.value === 'later')
  })
})

test('a batch whose maps do not fit in one event drops the watcher, which then gets each whole', async () => {
  const world = new World(1)
  const [node] = await world.grow(1)
  const value = 'x'.repeat(3_500_000)
  for (const key of ['a', 'b']) {
    for (const field of '12345') await world.finish(node!.write({ op: 'map.put', key, field, value }))
  }
  const mirror = new Mirror(world)
  const catchUp = async () => {
    await world.finish(mirror.connect(node!))
    await world.until('it is ready', () => mirror.isReady)
    return told(mirror)
  }
  await catchUp()
  await world.finish(node!.write(...['a', 'b'].map((key) => ({ op: 'map.put', key, field: '6', value: '' }) as const)))
  expect([told(mirror), mirror.isReady]).toEqual([[], false])
  expect(await catchUp()).toEqual(['a', 'b', 'ready'])
  expect([...mirror.state.values()].map((entry) => Object.keys(entry.value).join(''))).toEqual(['123456', '123456'])
})

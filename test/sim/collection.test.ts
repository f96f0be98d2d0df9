import { expect, test } from 'vitest'
import { Vector } from '#crdt/vector'
import { FIRST_CHECKPOINT } from '#daemon/replica/formats/checkpoint'
import { KEPT } from '#daemon/replica/links/inbox'
import { long } from '../length.ts'
import { cellsOf } from '../rows.ts'
import type { SimNode } from './node.ts'
import { World } from './world.ts'

const SHORT = { replica: { logRetentionMs: 1000, tombstoneRetentionMs: 1000 } }
const storedRows = (node: SimNode) => cellsOf(node.replica.store).length
const incr = (node: SimNode, by: bigint) => node.write({ op: 'incr', key: 'n', by })

async function fill(world: World, node: SimNode, count: number, value = 'x'.repeat(100)) {
  await world.finish(
    node.write(...Array.from({ length: count }, (_, i) => ({ op: 'put', key: `k${i}`, value }) as const)),
  )
}

long('overwriting and deleting the same keys levels off', async () => {
  const world = new World(1, SHORT)
  const nodes = await world.grow(3)
  let most = { rows: 0, entries: 0 }
  for (let step = 0; step < 3000; step++) {
    const node = nodes[step % 3]!
    void node.write(
      { op: 'set.add', key: 'set', member: `m${step}` },
      { op: 'set.remove', key: 'set', member: `m${step - 30}` },
    )
    void node.write(step % 2 ? { op: 'put', key: `k${step % 7}`, value: 'v' } : { op: 'delete', key: `k${step % 7}` })
    await world.run(20)
    most = { rows: Math.max(most.rows, storedRows(node)), entries: Math.max(most.entries, node.status.log.entries) }
  }
  expect(most.rows).toBeLessThan(200)
  expect(most.entries).toBeLessThan(250)
  await world.run(3000)
  expect(nodes.map((node) => node.status.log)).toEqual(nodes.map(() => ({ entries: 0, bytes: 0 })))
  expect(storedRows(nodes[0]!)).toBeLessThanOrEqual(30 + 1 + 7)
})

test('the log keeps to its size, even while a frozen peer still needs it', async () => {
  const world = new World(1, { replica: { logMaxBytes: 200_000 } })
  const [writer, frozen] = await world.grow(2)
  frozen!.process!.freeze()
  for (let i = 0; i < 100; i++) {
    void writer!.put(`k${i}`, 'x'.repeat(10_000))
    await world.run(50)
    expect(writer!.status.log.bytes).toBeLessThan(260_000)
  }
  frozen!.process!.thaw()
  await world.settle()
  expect(frozen!.status.diffs.merged).toBe(1)
})

long('a fleet that reconnects after a bulk import is served a few diffs at a time', async () => {
  const world = new World(1, SHORT)
  const [hub] = await world.grow(1)
  const fleet = await world.grow(15, { addresses: [] })
  for (const node of fleet) node.crash()
  await fill(world, hub!, 2000)
  await world.run(3000)
  world.network.bytesPerMs = 10
  for (const node of fleet) node.start()
  let most = { serving: 0, waiting: 0 }
  await world.until('all have it', () => {
    const { serving, waiting } = hub!.status.diffs
    most = { serving: Math.max(most.serving, serving), waiting: Math.max(most.waiting, waiting) }
    return world.isConverged()
  })
  expect(most.serving).toBe(KEPT.count)
  expect(most.waiting).toBeGreaterThan(5)
  expect(hub!.status.diffs.sent).toBe(15)
})

test('a node that is restored to an old state and writes offline keeps both histories', async () => {
  const world = new World(1, SHORT)
  const [peer, node] = await world.grow(2)
  await world.finish(incr(node!, 1n))
  const backup = node!.disk.clone()
  await world.finish(Promise.all([incr(node!, 10n), node!.put('before', 'restore')]))
  await world.settle()
  node!.crash()
  world.partition([node!])
  node!.replaceDisk(backup)
  await world.finish(Promise.all([incr(node!.start(), 100n), node!.put('after', 'restore')]))
  await world.run(5000)
  world.heal()
  await world.settle()
  expect(['n', 'before', 'after'].map((key) => peer!.get(key)?.value)).toEqual([111n, 'restore', 'restore'])
})

test('two copies of one node lose no write, and both are told', async () => {
  const world = new World(1)
  const [other, original] = await world.grow(2)
  await world.finish(incr(original!, 1n))
  const clone = world.create({ id: original!.replica.self.id })
  clone.replaceDisk(original!.disk.clone())
  await world.finish(Promise.all([incr(original!, 1n), incr(clone.start(), 1n)]))
  await world.run(6000)
  await world.settle()
  expect(other!.get('n')?.value).toBe(3n)
  expect(world.up.map((node) => node.status.warnings.map(({ code }) => code))).toEqual([
    [],
    ['shared_identity'],
    ['shared_identity'],
  ])
})

test('nothing is acknowledged, shown or sent before its sync, and a power cut keeps all that was', async () => {
  const world = new World(1, { latencyMs: () => 1 })
  const [node, peer] = await world.grow(2)
  node!.disk.syncMs = 1000
  let leaked = false
  world.network.tap = (frame) => {
    leaked ||= Buffer.from(frame).includes('secret')
    return frame
  }
  let acknowledged = false
  void node!.put('k', 'secret').then(() => {
    acknowledged = true
  })
  const observed = () => [acknowledged, node!.get('k') !== undefined, leaked, peer!.get('k') !== undefined]
  await world.run(990)
  expect(observed()).toEqual([false, false, false, false])
  await world.run(20)
  expect(observed()).toEqual([true, true, true, true])

  peer!.crash()
  void node!.put('unsynced', 'v')
  await world.run(10)
  node!.disk.unsynced.clear()
  node!.crash()
  expect([node!.start().get('k')?.value, node!.get('unsynced')]).toEqual(['secret', undefined])
})

test('a key that was deleted while a node was away past every retention stays deleted', async () => {
  const world = new World(1, SHORT)
  const [a, , away] = await world.grow(3)
  await world.finish(a!.write({ op: 'put', key: 'k', value: 'v' }, { op: 'set.add', key: 's', member: 'm' }))
  await world.settle()
  away!.crash()
  await world.finish(a!.write({ op: 'delete', key: 'k' }, { op: 'delete', key: 's' }))
  await world.run(10_000)
  expect(storedRows(a!)).toBe(0)
  void away!.start().put('offline', 'kept')
  await world.run(10)
  await world.settle()
  expect(world.up.map((node) => ['k', 's', 'offline'].map((key) => node.get(key)?.value))).toEqual(
    world.up.map(() => [undefined, undefined, 'kept']),
  )
})

test('a node that is cut off keeps its tombstones until a peer has them', async () => {
  const world = new World(1, SHORT)
  const [a] = await world.grow(2)
  await world.finish(a!.put('k', 'v'))
  world.partition([a!])
  await world.finish(a!.write({ op: 'delete', key: 'k' }))
  await world.run(30_000)
  expect(storedRows(a!)).toBe(1)
  world.heal()
  await world.until('it is dropped', () => storedRows(a!) === 0)
})

test('an increment counts once whether it comes by tree, catch-up or diff, and two equal ones count twice', async () => {
  const world = new World(1, SHORT)
  const [a, b, byCatchUp, byDiff] = await world.grow(4)
  byCatchUp!.crash()
  byDiff!.crash()
  await world.finish(Promise.all([incr(a!, 5n), incr(b!, 5n)]))
  await world.until('the first two agree', () => a!.get('n')?.value === 10n && b!.get('n')?.value === 10n)
  Object.assign(b!.replica.options, { logRetentionMs: 3_600_000 })
  Object.assign(a!.replica.options, { logRetentionMs: 3_600_000 })
  byCatchUp!.start()
  await world.settle()
  for (const node of [a, b]) Object.assign(node!.replica.options, SHORT.replica)
  await world.run(5000)
  byDiff!.start()
  await world.settle()
  expect([byCatchUp!.status.diffs.merged, byDiff!.status.diffs.merged]).toEqual([0, 1])
  expect(world.up.map((node) => node.get('n')?.value)).toEqual([10n, 10n, 10n, 10n])
})

test('a diff shows in status, leaves the old state whole when it breaks off, and lets local writes go on', async () => {
  const world = new World(1, { replica: { ...SHORT.replica, patchBytes: 0 } })
  const [source, node] = await world.grow(2)
  await fill(world, source!, 2000, 'old')
  await world.settle()
  node!.crash()
  await fill(world, source!, 2000)
  await world.run(3000)
  world.network.bytesPerMs = 10
  node!.disk.syncMs = 5
  node!.start()
  await world.until('half has come', () => (node!.status.catchUp?.diff?.bytes ?? 0) > 100_000)
  expect(node!.status.catchUp).toMatchObject({ diff: { phase: 'receiving', from: source!.status.id } })
  node!.crash()
  node!.start()
  expect(['k0', 'k1999'].map((key) => node!.get(key)?.value)).toEqual(['old', 'old'])

  await world.until('it merges', () => node!.status.catchUp?.diff?.phase === 'merging')
  await world.run(100)
  await world.finish(node!.put('k5', 'during the merge'))
  expect([node!.status.catchUp?.diff?.phase, node!.get('k0')?.value]).toEqual(['merging', 'old'])
  await world.settle()
  expect(source!.get('k5')).toMatchObject({ value: 'during the merge', conflicts: ['x'.repeat(100)] })
})

test('a full disk refuses writes, serves reads, and catches up once there is room', async () => {
  const world = new World(1, SHORT)
  const [a, full] = await world.grow(2)
  await world.finish(a!.put('old', 'v'))
  await world.settle()
  full!.disk.isFull = true
  await expect(world.finish(full!.replica.write([{ op: 'put', key: 'refused', value: 'v' }]))).rejects.toMatchObject({
    code: 'disk_full',
  })
  await world.finish(a!.put('new', 'v'))
  await world.run(20_000)
  expect(['old', 'new', 'refused'].map((key) => full!.get(key)?.value)).toEqual(['v', undefined, undefined])
  full!.disk.isFull = false
  await world.settle()
  expect(await world.finish(full!.put('later', 'v'))).toBeDefined()
})

test('with 10,000 dormant origins, two current nodes open a link in under 16 KiB', async () => {
  const world = new World(1)
  const vector = Vector.of(
    Array.from({ length: 10_000 }, () => ({ origin: world.dice.id(), seq: 1 + world.dice.below(1e6) })),
  )
  for (const node of [world.create(), world.create()]) {
    node.disk.checkpoint = {
      ...FIRST_CHECKPOINT,
      vector,
      logFloor: vector,
      stamps: [[{ ...vector.dots()[0]!, weight: 1, covers: vector }]],
    }
    node.start()
  }
  await world.until('the link is eager', () => world.isOneTree())
  await world.run(1000)
  expect(world.network.sentBytes).toBeLessThan(16 * 1024)
})

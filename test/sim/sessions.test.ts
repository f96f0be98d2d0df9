import { afterEach, expect, test, vi } from 'vitest'
import { formatToken } from '#crdt/token'
import { Vector } from '#crdt/vector'
import { drain, waitUntilSafe } from '#daemon/replica/handover'
import { Sessions } from '#daemon/replica/sessions/sessions'
import { long, seeds } from '../length.ts'
import { cellsOf } from '../rows.ts'
import { Chaos } from './chaos.ts'
import { measureMigrations } from './migration.ts'
import type { SimNode } from './node.ts'
import { Roamer } from './roamer.ts'
import { World } from './world.ts'

const SHORT = { replica: { logRetentionMs: 1000, tombstoneRetentionMs: 1000 } }
const ROAMING = { collection: true, sessions: true }
const brokersOf = (nodes: SimNode[]) => [...new Set(nodes.map((node) => node.status.broker))]
const INCREMENT = [{ op: 'incr', key: 'n', by: 5n } as const]

afterEach(() => vi.restoreAllMocks())

long.each(seeds(12))(
  'seed %i: roaming clients keep all four guarantees through faults and collection',
  async (seed) => {
    const chaos = new Chaos(seed, ROAMING)
    await chaos.run()
    expect(chaos.roamers.reduce((sum, { served }) => sum + served, 0)).toBeGreaterThan(20)
  },
)

test('the checker fails when the token is not checked', async () => {
  vi.spyOn(Sessions.prototype, 'attach').mockResolvedValue(0)
  await expect(new Chaos(1, ROAMING).run()).rejects.toThrow(/session: /)
})

test.each([true, false])(
  '"not found" is not undone by moving once the tombstone is collected (floor in the token: %s)',
  async (withFloor) => {
    const world = new World(1, SHORT)
    const [a, , stale] = await world.grow(3)
    await world.finish(a!.put('k', 'v'))
    await world.settle()
    world.partition([stale!])
    await world.finish(a!.write({ op: 'delete', key: 'k' }))
    await world.until('the tombstone is gone', () => a!.status.collected.tombstones > 0)
    if (!withFloor) Object.assign(a!.replica.store, { tombstoneFloor: new Vector(), floorVersion: -1 })
    const client = new Roamer(world)
    await world.finish(client.get(a!, 'k'))
    expect(await world.finish(client.get(stale!, 'k'))).toBe(!withFloor)
    expect(world.checker.violations.map(({ fault }) => fault)).toEqual(withFloor ? [] : ['session'])
  },
)

test('a session that read only old data attaches elsewhere at once, though its node was cut off and has died', async () => {
  const world = new World(1, SHORT)
  const nodes = await world.grow(12)
  for (const node of nodes) {
    void node.write({ op: 'put', key: `old/${node.name}`, value: 'v' }, { op: 'incr', key: 'old/n', by: 1n })
  }
  await world.run(5000)
  const doomed = nodes.find(({ status }) => status.broker === status.id)!
  world.partition([doomed])
  for (let i = 0; i < 200; i++) {
    void doomed.write(i % 2 ? { op: 'put', key: 'new', value: 'v' } : { op: 'delete', key: 'new' })
    await world.run(100)
  }
  const client = new Roamer(world)
  expect(await world.finish(client.list(doomed, 'old/'))).toBe(true)
  doomed.crash()
  expect([await world.finish(client.attach(world.up[0]!)), client.waitedMs]).toEqual([true, 0])
})

long('tokens stay within 160 characters with 1,000 writers', async () => {
  const world = new World(1)
  const [reader, writer] = await world.grow(2)
  const client = new Roamer(world)
  for (let i = 0; i < 1000; i++) {
    // Each start is a new origin.
    writer!.crash()
    await world.finish(writer!.start().write({ op: 'put', key: `k${i}`, value: 'v' }, { op: 'incr', key: 'n', by: 1n }))
    if (i % 20 === 0) await world.finish(writer!.replica.committer.checkpointer.save())
    if (i % 100 !== 99) continue
    await world.until('it arrives', () => reader!.get(`k${i}`))
    client.reset()
    expect(await world.finish(client.list(reader!, 'k'))).toBe(true)
    expect(formatToken({ cluster: 'AAAAAAAA', dots: client.token }).length).toBeLessThanOrEqual(160)
    await world.run(2000)
  }
  await world.finish(writer!.write(...INCREMENT))
  await world.settle()
  expect(reader!.replica.store.get('kn').summary!.frontier.length).toBeLessThanOrEqual(16)
})

test('each region elects one broker, replaces it when it dies, and keeps it when others join', async () => {
  const world = new World(1)
  const [east, west] = [await world.grow(5, { region: 'east' }), await world.grow(5, { region: 'west' })]
  await world.run(5000)
  const [first] = brokersOf(east)
  for (const region of [east, west]) {
    expect(region.filter(({ status }) => brokersOf(region).includes(status.id))).toHaveLength(1)
  }

  east.push(...(await world.grow(10, { region: 'east' })))
  await world.run(5000)
  expect(brokersOf(east)).toEqual([first])

  east.find(({ status }) => status.id === first)!.crash()
  const left = east.filter((node) => node.isUp)
  const tookMs = await world.until(
    'there is a new one',
    () => brokersOf(left).length === 1 && brokersOf(left)[0] !== first,
  )
  expect(tookMs).toBeLessThan(3000)

  const client = new Roamer(world)
  expect([
    await world.finish(client.write(left[0]!, INCREMENT)),
    await world.finish(client.get(west[0]!, 'n')),
  ]).toEqual([true, true])
  world.assertSound()
})

test('an idle cluster sends no stamps, also with two regions', async () => {
  const world = new World(1, SHORT)
  const nodes = [...(await world.grow(3, { region: 'east' })), ...(await world.grow(3, { region: 'west' }))]
  for (const node of nodes) void node.put(node.name, 'v')
  await world.run(10_000)
  const stamps = () => nodes.reduce((sum, node) => sum + node.status.stamps, 0)
  const before = stamps()
  await world.run(600_000)
  expect([before > 0, stamps()]).toEqual([true, before])
})

test('without a broker, reads that need a stamp share one', async () => {
  const world = new World(1)
  const [node] = await world.grow(1)
  for (let i = 0; i < 6; i++) {
    node!.crash()
    await world.finish(node!.start().put(`k${i}`, 'v'))
  }
  const clients = Array.from({ length: 20 }, () => new Roamer(world))
  await world.finish(Promise.all(clients.map((client) => client.list(node!, ''))))
  await world.finish(new Roamer(world).list(node!, ''))
  expect(node!.status.stamps).toBe(1)
})

test('under W2 the median migration waits nothing, and the 99th percentile no longer than a write takes', async () => {
  const { waitMs, writeCrossesTreeMs } = await measureMigrations(1, 3, 'gesto')
  expect(waitMs.p50).toBe(0)
  expect(waitMs.p99).toBeLessThanOrEqual(writeCrossesTreeMs.p99)
})

test.each(seeds(5))(
  'seed %i: after a write with three copies, destroying its node and one more loses nothing',
  async (seed) => {
    const world = new World(seed)
    const nodes = await world.grow(8)
    for (const node of nodes) node.disk.syncMs = world.dice.pick([1, 100, 400])
    const [writer] = world.dice.shuffled(nodes)
    const operation = (await world.finish(writer!.put('k', 'v')))!
    expect(
      await world.finish(writer!.replica.mesh.copies.gather({ dots: Vector.of([operation]), buckets: ['k'] }, 3, 5000)),
    ).toBe(3)
    const holders = nodes.filter((node) => operation.isIn(node.applied))
    expect(holders.length).toBeGreaterThanOrEqual(3)
    for (const node of [writer, holders.find((other) => other !== writer)]) node!.crash()
    await world.settle()
    expect(world.up[0]!.get('k')?.value).toBe('v')
  },
)

test('copies are counted through a relay, and never beyond the nodes there are', async () => {
  const world = new World(1)
  await world.grow(1)
  const [edge] = await world.grow(3, { addresses: [] })
  const operation = (await world.finish(edge!.put('k', 'v')))!
  const gather = (wanted: number) =>
    world.finish(edge!.replica.mesh.copies.gather({ dots: Vector.of([operation]), buckets: ['k'] }, wanted, 5000))
  expect([await gather(4), await gather(5)]).toEqual([4, 4])
})

test('an increment retried on both sides of a partition counts once, also after a restart and a diff', async () => {
  const world = new World(1, SHORT)
  const [a, b, c] = await world.grow(3)
  world.partition([a!])
  for (const node of [a, b, b, c]) await world.finish(new Roamer(world).write(node!, INCREMENT, 'same-key'))
  for (const node of [a!, b!]) {
    node.crash()
    node.start()
  }
  await world.run(15_000)
  world.heal()
  await world.settle()
  const late = world.add()
  await world.settle()
  await world.finish(new Roamer(world).write(late, INCREMENT, 'same-key'))
  await world.settle()
  expect(late.status.diffs.merged).toBeGreaterThan(0)
  expect(world.up.map((node) => node.get('n')?.value)).toEqual([5n, 5n, 5n, 5n])
})

test('after the retry window, receipts and attempts are gone and the total stays', async () => {
  const world = new World(1, { replica: { ...SHORT.replica, retryWindowMs: 1000 } })
  const nodes = await world.grow(3)
  for (let i = 0; i < 30; i++) await world.finish(new Roamer(world).write(nodes[i % 3]!, INCREMENT, `key-${i}`))
  await world.run(10_000)
  const rows = (node: SimNode) => cellsOf(node.replica.store).length
  expect(nodes.map((node) => [rows(node), node.get('n')?.value])).toEqual(nodes.map(() => [4, 150n]))

  await world.finish(nodes[0]!.write({ op: 'delete', key: 'n' }))
  await world.run(10_000)
  expect(nodes.map(rows)).toEqual([0, 0, 0])
})

test('a node that is cut off is neither safe nor caught up, and does not drain', async () => {
  const world = new World(1)
  const [node, peer] = await world.grow(2)
  world.partition([node!])
  await world.finish(Promise.all([node!.put('mine', 'v'), peer!.put('theirs', 'v')]))
  expect(await world.finish(waitUntilSafe(node!.replica, undefined, 1000))).toMatchObject({
    copies: 1,
    wanted: 2,
    caughtUp: false,
  })
  await expect(world.finish(drain(node!.replica, 1000))).rejects.toThrow(/goes on serving/)
  expect(await world.finish(node!.put('still', 'serving'))).toBeDefined()

  world.heal()
  expect(await world.finish(waitUntilSafe(node!.replica, undefined, 30_000))).toMatchObject({
    copies: 2,
    caughtUp: true,
  })
  expect(node!.get('theirs')).toBeDefined()
  void node!.put('last', 'v')
  await world.finish(drain(node!.replica, 5000))
  expect(peer!.get('last')).toBeDefined()
})

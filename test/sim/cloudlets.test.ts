import { afterEach, describe, expect, test, vi } from 'vitest'
import { Release } from '#daemon/replica/mesh/release'
import { Directory } from '#overlay/directory'
import { long, seeds } from '../length.ts'
import { Chaos } from './chaos.ts'
import type { SimNode } from './node.ts'
import { Roamer } from './roamer.ts'
import { World } from './world.ts'

const SHORT = { replica: { logRetentionMs: 1000, tombstoneRetentionMs: 1000 } }
const MIXED = { collection: true, sessions: true, shape: 'cloudlets' } as const
const warnings = (node: SimNode) => node.status.warnings.map(({ code }) => code)
const uplinkOf = (world: World, node: SimNode) => world.up.find(({ status }) => status.id === node.status.uplink?.node)

afterEach(() => vi.restoreAllMocks())

long.each(seeds(24))(
  'seed %i: mixed scopes stay causal through faults, scope changes and the loss of a full node',
  async (seed) => {
    const world = await new Chaos(seed, MIXED).run()
    expect(world.nodes.some((node) => node.replica.store.inherited.size > 0)).toBe(true)
  },
)

test('without the release rule, destroying one of two full nodes strands a cloudlet', async () => {
  const strand = async () => {
    const world = new World(1)
    const [first, second] = await world.grow(2)
    const [cloudlet] = await world.grow(1, { scope: ['a'] })
    await world.run(3000)
    const uplink = uplinkOf(world, cloudlet!)!
    const other = uplink === first ? second! : first!
    other.disk.syncMs = 2000
    void uplink.write({ op: 'put', key: 'a/1', value: 'v' }, { op: 'put', key: 'b/1', value: 'v' })
    await world.run(300)
    other.disk.unsynced.clear()
    for (const node of [uplink, other]) node.crash()
    other.disk.syncMs = 1
    other.start()
    void cloudlet!.put('a/2', 'v')
    await world.run(60_000)
    return other.get('a/2') === undefined
  }
  expect(await strand()).toBe(false)
  vi.spyOn(Release.prototype, 'allows').mockReturnValue(true)
  expect(await strand()).toBe(true)
})

test.each([
  ['in bulk', 5],
  ['one at a time', 40],
])('a cloudlet with a tenth of the data, written %s, receives at most 15%% of the bytes', async (_name, gapMs) => {
  const world = new World(1)
  const [writer, full] = await world.grow(2)
  const [cloudlet] = await world.grow(1, { scope: ['b0'] })
  await world.run(5000)
  const received = () => [cloudlet!, full!].map((node) => node.status.traffic.receivedBytes)
  const before = received()
  for (let i = 0; i < 2000; i++) {
    void writer!.put(`b${i % 10}/${i}`, 'x'.repeat(500))
    await world.run(gapMs)
  }
  await world.settle()
  const [own, all] = received().map((bytes, index) => bytes - before[index]!)
  expect(own! / all!).toBeLessThan(0.15)
})

test('a batch over several buckets shows its held part at once, and a session waits for one vouch', async () => {
  const world = new World(1, { latencyMs: () => 5 })
  const [full] = await world.grow(2)
  const site = await world.grow(3, { scope: ['a'] })
  await world.run(5000)
  void full!.write(
    { op: 'put', key: 'a/1', value: 'v' },
    { op: 'put', key: 'b/1', value: 'v' },
    { op: 'put', key: 'a/2', value: 'v' },
  )
  expect(
    await world.until('it arrives', () => site.every((node) => node.get('a/1') && node.get('a/2')), 5000, 5),
  ).toBeLessThan(100)

  await world.run(5000)
  for (const node of world.up) vi.spyOn(node.replica.stamper, 'tick').mockImplementation(() => {})
  const client = new Roamer(world)
  await world.finish(client.write(full!, [{ op: 'put', key: 'b/2', value: 'v' }]))
  await world.finish(client.attach(site.find((node) => !node.replica.mesh.cloudlet!.carries)!))
  expect([client.served, client.waitedMs < 100]).toEqual([2, true])
  await world.settle()
})

test('a site goes on by itself for longer than all retentions, says so, and merges afterwards', async () => {
  const world = new World(1, SHORT)
  const [full] = await world.grow(2)
  const site = await world.grow(3, { scope: ['a'] })
  await world.finish(
    full!.write(
      { op: 'put', key: 'a/old', value: 'v' },
      { op: 'put', key: 'a/stale', value: 'v' },
      { op: 'put', key: 'b/x', value: 'v' },
    ),
  )
  await world.run(3000)
  world.partition(site)
  for (let i = 0; i < 300; i++) {
    void site[i % 3]!.write({ op: 'incr', key: 'a/n', by: 1n }, { op: 'delete', key: 'a/old' })
    void full!.write(
      { op: 'incr', key: 'a/n', by: 1000n },
      { op: 'delete', key: 'a/stale' },
      { op: 'put', key: 'b/x', value: `${i}` },
    )
    await world.run(100)
  }
  await world.run(3000)
  for (const node of site) {
    expect([node.get('a/n')?.value, warnings(node), node.status.uplink!.connected]).toEqual([
      300n,
      ['no_uplink'],
      false,
    ])
    expect(node.status.uplink!.undelivered).toBeGreaterThanOrEqual(300)
  }
  world.heal()
  await world.settle()
  await world.run(5000)
  expect(world.up.map((node) => ['a/n', 'a/old', 'a/stale'].map((key) => node.get(key)?.value))).toEqual(
    world.up.map(() => [300_300n, undefined, undefined]),
  )
  expect(site.map((node) => [warnings(node), node.status.uplink!.undelivered])).toEqual(site.map(() => [[], 0]))
})

test('an invite from any node lets a node of any scope find its group and an uplink', async () => {
  const world = new World(1)
  const scopes = [['a'], ['b'], undefined, ['a'], undefined, ['b'], ['a', 'b'], ['a'], undefined, ['a', 'b']]
  for (const scope of scopes) {
    const seeds = world.nodes.slice(-1).map(({ address }) => address)
    void world.add({ scope, seeds }).put(`${scope?.[0] ?? 'c'}/${world.nodes.length}`, 'v')
    await world.run(1000)
  }
  await world.settle()
  for (const { status } of world.up) {
    const others = status.neighbours.map(({ name }) => scopes[Number(name.slice(1))])
    expect(others.every((scope) => !scope || !status.buckets || String(scope) === String(status.buckets))).toBe(true)
  }
  await world.run(3000)
  const brokers = world.up.filter(({ status }) => status.id === status.broker)
  expect(brokers.map(({ status }) => String(status.buckets)).sort()).toEqual(['a', 'a,b', 'b', 'null'])
})

describe('changing buckets', () => {
  test('old and new news of a cloudlet do not chase each other round the full nodes', async () => {
    const world = new World(1)
    const nodes = await world.grow(3)
    await world.run(5000)
    const { self, mesh } = nodes[0]!.replica
    for (const scope of [['a'], ['a', 'b']]) {
      mesh.neighbourhood.introductions.heard(undefined, [{ ...self, id: 'f'.repeat(16), scope }])
    }
    await world.run(1000)
    const learn = vi.spyOn(Directory.prototype, 'learn')
    await world.run(1000)
    expect(nodes.map(({ replica }) => replica.mesh.neighbourhood.introductions.directory.latest(9).length)).toEqual([
      1, 1, 1,
    ])
    expect(learn.mock.calls.length).toBe(0)
  })

  test('every full node learns that a cloudlet has gone back to the scope that it had a moment ago', async () => {
    const world = new World(1)
    const nodes = await world.grow(4)
    const [cloudlet] = await world.grow(1, { scope: ['a'] })
    for (const scope of [['a', 'b'], ['a']]) {
      await world.finish(cloudlet!.host.setScope(scope, 10_000))
      await world.run(5000)
      const known = nodes.map(({ replica }) => replica.mesh.neighbourhood.introductions.directory.latest(1)[0]?.scope)
      expect(known).toEqual(nodes.map(() => scope))
    }
  })

  test('adding one brings its state, and keeps the writes made meanwhile', async () => {
    const world = new World(1, SHORT)
    const [full] = await world.grow(1)
    const [cloudlet] = await world.grow(1, { scope: ['a'] })
    await world.finish(full!.write({ op: 'incr', key: 'b/n', by: 3n }, { op: 'put', key: 'c/x', value: 'v' }))
    await world.settle()
    const change = cloudlet!.host.setScope(['a', 'b'], 5000)
    await world.until('it is forking', () => cloudlet!.replica.options.forkTo)
    await world.finish(Promise.all([cloudlet!.put('a/meanwhile', 'v'), change]))
    await world.finish(cloudlet!.write({ op: 'incr', key: 'b/n', by: 1n }))
    await world.settle()
    expect([cloudlet!.status.buckets, full!.get('b/n')?.value, full!.get('a/meanwhile')?.value]).toEqual([
      ['a', 'b'],
      4n,
      'v',
    ])
  })

  test('a full disk refuses the change, and the node goes on with its old buckets', async () => {
    const world = new World(1)
    const [full] = await world.grow(1)
    const [cloudlet] = await world.grow(1, { scope: ['a'] })
    await world.finish(cloudlet!.put('a/unsaved', 'v'))
    cloudlet!.disk.isFull = true
    await expect(world.finish(cloudlet!.host.setScope(['a', 'b'], 5000))).rejects.toThrow(/full/)
    cloudlet!.disk.isFull = false
    await world.finish(full!.put('a/later', 'v'))
    await world.settle()
    expect([cloudlet!.status.buckets, cloudlet!.get('a/later')?.value]).toEqual([['a'], 'v'])
  })

  test('removing one never drops a write that no other node has', async () => {
    const world = new World(1)
    const [full] = await world.grow(1)
    const [cloudlet] = await world.grow(1, { scope: ['a', 'b'] })
    world.partition([cloudlet!])
    await world.finish(cloudlet!.put('b/only-here', 'v'))
    await expect(world.finish(cloudlet!.host.setScope(['a'], 3000))).rejects.toThrow(/Nothing was changed/)
    expect(cloudlet!.get('b/only-here')).toBeDefined()
    world.heal()
    await world.finish(cloudlet!.host.setScope(['a'], 30_000))
    expect([cloudlet!.get('b/only-here'), full!.get('b/only-here')?.value]).toEqual([undefined, 'v'])
    await world.settle()
  })
})

test.each([false, true])(
  'rejoin frees a whole site from a lost uplink, and each write counts once (lost node returns: %s)',
  async (returns) => {
    const world = new World(1, SHORT)
    const [lost] = await world.grow(1)
    const site = await world.grow(3, { scope: ['a'] })
    await world.finish(
      lost!.write(
        { op: 'incr', key: 'a/n', by: 100n },
        { op: 'put', key: 'a/k', value: 'first' },
        { op: 'put', key: 'b/x', value: 'v' },
      ),
    )
    await world.settle()
    lost!.crash()
    for (const node of site) {
      await world.finish(
        node.write({ op: 'incr', key: 'a/n', by: 1n }, { op: 'set.add', key: 'a/s', member: node.name }),
      )
    }
    await world.run(3000)
    // One member is away through it all, with a write of its own.
    const [first, , away] = site
    await world.finish(away!.write({ op: 'incr', key: 'a/n', by: 10n }, { op: 'put', key: 'a/k', value: 'second' }))
    for (const end of world.network.ends) if (end.host === away) end.reset()
    away!.crash()

    const fresh = world.add({ seeds: [first!.address] })
    await world.until('status names the origin', () => first!.status.uplink!.blockedBy.length > 0)
    expect([first!.status.uplink!.blockedBy, warnings(first!)]).toEqual([
      [lost!.replica.writer.origin],
      ['uplink_blocked'],
    ])
    expect(fresh.get('a/n')).toBeUndefined()

    await world.finish(first!.host.rejoin(5000))
    await world.until('it has gone up', () => fresh.get('a/n')?.value === 103n)
    away!.start()
    if (returns) lost!.start()
    await world.run(120_000)
    for (const node of world.up) {
      expect([node.get('a/n')?.value, node.get('a/s')?.value, node.get('a/k')?.value]).toEqual([
        113n,
        site.map(({ name }) => name),
        'second',
      ])
      expect([node.get('a/k'), warnings(node)]).toEqual([fresh.get('a/k'), []])
    }
    await world.finish(away!.put('a/after', 'v'))
    await world.until('later writes go up too', () => fresh.get('a/after'), 5000)
  },
)

test('a second rejoin keeps what the first had delivered, and an absent member brings no deleted key back', async () => {
  const world = new World(1, SHORT)
  let [full] = await world.grow(1)
  const [first, absent] = await world.grow(2, { scope: ['a'] })
  await world.finish(first!.put('a/early', 'v'))
  for (const round of [1, 2]) {
    await world.finish(full!.put('b/x', 'v'))
    await world.run(5000)
    full!.crash()
    if (round === 1) await world.finish(absent!.put('a/deleted', 'v'))
    await world.run(1000)
    absent!.crash()
    await world.finish(
      first!.write({ op: 'put', key: `a/late${round}`, value: 'v' }, { op: 'delete', key: 'a/deleted' }),
    )
    full = world.add({ seeds: [first!.address] })
    await world.finish(first!.host.rejoin(30_000))
    await world.until('it has gone up', () => full!.get(`a/late${round}`))
    absent!.start()
    await world.run(30_000)
  }
  const shown = (node: SimNode) => ['early', 'late1', 'late2', 'deleted'].map((name) => node.get(`a/${name}`)?.value)
  expect(world.up.map(shown)).toEqual(world.up.map(() => ['v', 'v', 'v', undefined]))
})

test('a member that has yet to miss the lost node follows a rejoin like the others', async () => {
  const world = new World(1)
  const [lost] = (await world.grow(1)) as [SimNode]
  const group = await world.grow(2, { scope: ['a'] })
  await world.finish(lost.put('a/k', 'once'))
  await world.run(5000)
  const [first, late] = group.sort((node) => (node.replica.mesh.cloudlet!.carries ? -1 : 1)) as [SimNode, SimNode]
  const isLinked = () => late.status.neighbours.some(({ name }) => name === lost.name)
  world.network.isCut = (...ends) => ends.includes(late) && !ends.includes(first)
  lost.crash()
  const fresh = world.add({ seeds: [first.address] })
  await world.finish(first.put('a/later', 'v'))
  await world.until('it is blocked', () => first.status.uplink!.blockedBy.length > 0)
  await world.finish(first.host.rejoin(5000))
  expect(isLinked()).toBe(true)
  await world.run(30_000)
  world.heal()
  await world.run(30_000)
  for (const node of [fresh, ...group]) expect(node.get('a/k')).toMatchObject({ value: 'once', conflicts: [] })
})

import { expect, test } from 'vitest'
import { Disk } from './disk.ts'
import type { SimNode } from './node.ts'
import { World } from './world.ts'

const SHORT = { replica: { logRetentionMs: 1000, tombstoneRetentionMs: 1000 } }

test.each([
  ['listens', {}, {}],
  ['only dials out', { addresses: [] }, {}],
  ['listens, while that full node only dials out,', {}, { addresses: [] }],
])('a cloudlet that %s fails over within seconds to a full node that joined after it', async (_name, own, late) => {
  const world = new World(1)
  const [first] = await world.grow(1)
  const [cloudlet] = await world.grow(1, { scope: ['a'], ...own })
  const [second] = await world.grow(1, late)
  await world.run(600_000)
  first!.crash()
  void cloudlet!.put('a/k', 'v')
  expect(await world.until('it goes up', () => second!.get('a/k'), 60_000)).toBeLessThan(5000)
})

test('cloudlets follow a whole line of full nodes, each of which replaces the last', async () => {
  const world = new World(1)
  let [full] = (await world.grow(1)) as [SimNode]
  const cloudlets = await world.grow(2, { scope: ['a'], addresses: [] })
  for (let round = 0; round < 6; round++) {
    const next = world.add({ seeds: [full.address] })
    await world.run(20_000)
    full.crash({ silent: true })
    full = next
    for (const node of cloudlets) void node.put(`a/${node.name}`, `${round}`)
    const arrived = () => cloudlets.every(({ name }) => next.get(`a/${name}`)?.value === `${round}`)
    expect(await world.until('they go up', arrived, 60_000)).toBeLessThan(20_000)
  }
})

test.each([
  [1, 'a member'],
  [1, 'the full node'],
  [2, 'the full node'],
])(
  'a key that the full node wrote stays deleted when a member that missed %i rejoins meets %s',
  async (rejoins, met) => {
    const world = new World(1, SHORT)
    const [full] = (await world.grow(1)) as [SimNode]
    const [first, absent] = (await world.grow(2, { scope: ['a'] })) as [SimNode, SimNode]
    await world.finish(full.write({ op: 'put', key: 'a/deleted', value: 'v' }, { op: 'incr', key: 'a/n', by: 1n }))
    await world.finish(absent.put('a/kept', 'v'))
    await world.run(3000)
    absent.crash()
    await world.finish(first.write({ op: 'delete', key: 'a/deleted' }))
    for (let round = 0; round < rejoins; round++) {
      await world.finish(full.put('b/x', 'v'))
      await world.run(5000)
      full.crash()
      full.replaceDisk(new Disk())
      world.checker.forgetAllBut(['a'])
      full.start()
      await world.run(1000)
      await world.finish(first.host.rejoin(30_000))
      await world.until('it has gone up', () => full.get('a/kept'))
    }
    const away = met === 'a member' ? full : first
    for (const node of [first, full]) node.crash()
    for (const node of world.nodes) if (node !== away) node.start()
    await world.finish(absent.write({ op: 'incr', key: 'a/n', by: 10n }))
    await world.run(30_000)
    away.start()
    await world.settle()
    const shown = (node: SimNode) => ['deleted', 'kept', 'n'].map((name) => node.get(`a/${name}`)?.value)
    expect(world.up.map(shown)).toEqual(world.up.map(() => [undefined, 'v', 11n]))
  },
)

test('a cloudlet gets the last write although the other full node was too slow to confirm it', async () => {
  const world = new World(1)
  const [hub, other] = (await world.grow(2)) as [SimNode, SimNode]
  const [cloudlet] = (await world.grow(1, { scope: ['a'] })) as [SimNode]
  await world.finish(hub.put('a/k', 'first'))
  await world.run(20_000)
  const [uplink, slow] = hub.replica.mesh.links.below.size > 0 ? [hub, other] : [other, hub]
  slow.process!.freeze()
  await world.finish(uplink.put('a/k', 'last'))
  await world.run(2500)
  slow.process!.thaw()
  expect(await world.until('it comes down', () => cloudlet.get('a/k')?.value === 'last', 60_000)).toBeLessThan(3000)
})

test('a write goes up once a patch has shown that the uplink has its past, although the patch brings nothing new', async () => {
  const world = new World(1, { replica: { logRetentionMs: 1000 } })
  const [lost, other] = (await world.grow(2)) as [SimNode, SimNode]
  world.partition([other])
  const till = world.add({ scope: ['a'] })
  await world.finish(Promise.all([lost.put('a/1', 'v'), lost.put('b/1', 'v')]))
  await world.until('the till has the write', () => till.get('a/1'))
  await world.until('the log has dropped it', () => lost.replica.store.log.size.entries === 0)

  world.partition([lost])
  await world.until('the till is at the other hub', () => till.status.uplink?.node === other.replica.self.id)
  await world.finish(till.put('a/2', 'v'))
  await world.run(10_000)
  expect(other.get('a/2')).toBeUndefined()
  world.network.isCut = (from, to) => [from, to].includes(lost) && [from, to].includes(till)
  await world.until('its write has gone up', () => other.get('a/2'))
  expect(other.status.diffs.merged).toBe(1)
})

test('a cloudlet that a hub calls hears of its group, although the hub knew of both already', async () => {
  const world = new World(1)
  const [hub] = (await world.grow(1)) as [SimNode]
  const tills = [0, 1].map(() => world.add({ scope: ['a'], seeds: [] }))
  const { introductions } = hub.replica.mesh.neighbourhood
  introductions.learn(tills.map(({ replica }) => replica.self))
  introductions.visitCloudlets()
  await world.until('they have found each other', () => world.isOneTree())
  expect(tills.map(({ replica }) => replica.mesh.links.peers.length)).toEqual([1, 1])
})

import { expect, test } from 'vitest'
import { long } from '../length.ts'
import { Disk } from './disk.ts'
import type { SimNode } from './node.ts'
import { Roamer } from './roamer.ts'
import { World } from './world.ts'

const SHORT = { logRetentionMs: 1000, tombstoneRetentionMs: 1000, retryWindowMs: 1000 }
const [CLOUD, SHOP, ELSEWHERE] = [0, 1, 2]
const warnings = (node: SimNode) => node.status.warnings.map(({ code }) => code)
const isUnder = (node: SimNode, uplink: SimNode) => node.status.uplink?.node === uplink.status.id

/** A hub 80 ms away, and a gateway with two tills that share the bucket `stock`. */
async function shop(replica = {}) {
  const world = new World(1, { replica, latencyMs: (from, to) => (from === to ? 1 : 80) })
  const hub = world.add({}, CLOUD)
  const gateway = world.add({ scope: ['a', 'b', 'stock'], gateway: true }, SHOP)
  await world.run(3000)
  const tills = ['a', 'b'].map((own) => world.add({ scope: [own, 'stock'] }, SHOP)) as [SimNode, SimNode]
  await world.until('the tills are under the gateway', () => tills.every((till) => isUnder(till, gateway)), 10_000)
  return { world, hub, gateway, tills }
}

test('tills with different buckets share through their gateway past all retentions, and merge afterwards', async () => {
  const { world, hub, tills } = await shop(SHORT)
  await world.finish(hub.put('stock/old', 'v'))
  await world.settle()
  world.partition([hub])
  for (let i = 0; i < 60; i++) {
    for (const node of [...tills, hub]) void node.write({ op: 'incr', key: 'stock/n', by: 1n })
    await world.run(500)
  }
  await world.finish(tills[0].write({ op: 'delete', key: 'stock/old' }, { op: 'put', key: 'a/x', value: 'v' }))
  await world.run(5000)
  const seenBy = (node: SimNode) => ['stock/n', 'stock/old', 'a/x'].map((key) => node.get(key)?.value)
  expect(seenBy(tills[1])).toEqual([120n, undefined, undefined])
  expect(tills[0].status.uplink).toMatchObject({ connected: true, gateway: true })
  expect(tills[0].status.uplink!.undelivered).toBeGreaterThan(60)

  world.heal()
  await world.settle()
  expect([seenBy(hub), seenBy(tills[1])[0]]).toEqual([[180n, undefined, 'v'], 180n])
  await world.until('the tills know it', () => tills.every(({ status }) => status.uplink!.undelivered === 0), 10_000)
})

test('a session that stays at a site never needs the WAN', async () => {
  const { world, hub, gateway, tills } = await shop()
  for (let i = 0; i < 30; i++) {
    void hub.put(`other/${i}`, 'v')
    void hub.put(`stock/${i}`, 'v')
    await world.run(100)
  }
  await world.settle()
  const client = new Roamer(world)
  await world.finish(client.list(tills[0], 'stock/'))
  world.partition([hub])
  await world.run(20_000)
  for (const [node, key] of [
    [tills[0], 'a/1'],
    [tills[1], 'b/1'],
    [gateway, 'a/2'],
    [tills[0], 'stock/1'],
  ] as const) {
    expect(await world.finish(client.write(node, [{ op: 'put', key, value: 'v' }]))).toBe(true)
    expect(client.waitedMs).toBeLessThan(50)
  }
  world.assertSound()
})

test("a till that came by the hub's diff does not depend on what the hub wrote elsewhere", async () => {
  const { world, hub, gateway } = await shop(SHORT)
  await world.finish(hub.put('stock/old', 'v'))
  await world.run(10_000)
  await world.finish(hub.put('other/x', 'v'))
  await world.run(10_000)
  const till = world.create({ scope: ['stock'] }, SHOP)
  world.network.isCut = (from, to) => [from, to].includes(gateway)
  till.start()
  await world.until('it has the diff', () => till.get('stock/old'))
  world.partition([hub])
  await world.finish(till.put('stock/new', 'v'))
  await world.until('the gateway has its write', () => gateway.get('stock/new'), 60_000)
  expect(till.status.diffs.merged).toBe(1)
})

test('a till moves to the hub while its gateway is down, and back', async () => {
  const { world, hub, gateway, tills } = await shop()
  await world.settle()
  gateway.crash({ silent: true })
  void tills[0].put('stock/x', 'by the hub')
  await world.until('it arrives', () => tills[1].get('stock/x'), 20_000)
  expect(tills.map((till) => isUnder(till, hub))).toEqual([true, true])
  await world.run(600_000)
  gateway.start()
  await world.until('they are back', () => tills.every((till) => isUnder(till, gateway)), 20_000)
  await world.settle()
})

test("a cloudlet stays with its full node rather than take another site's gateway", async () => {
  const world = new World(1, { latencyMs: (from, to) => (from + to === SHOP + ELSEWHERE ? 150 : 30) })
  const hub = world.add({}, CLOUD)
  world.add({ scope: ['a', 'b'], gateway: true }, ELSEWHERE)
  await world.run(3000)
  const till = world.add({ scope: ['a'] }, SHOP)
  await world.run(60_000)
  const dials = till.dials
  await world.run(300_000)
  expect(isUnder(till, hub)).toBe(true)
  expect(till.dials - dials).toBeLessThanOrEqual(3)
})

test('a gateway that is switched off blocks only what follows its own undelivered writes', async () => {
  const { world, hub, gateway, tills } = await shop()
  world.partition([hub])
  await world.run(15_000)
  await world.finish(tills[1].put('stock/shared', 'seen by both'))
  await world.until('it is shared', () => tills[0].get('stock/shared'))
  await world.finish(gateway.put('a/price', 'only the gateway can deliver this'))
  await world.until('the first till has it', () => tills[0].get('a/price'))
  gateway.crash()
  await world.finish(Promise.all([tills[0].put('a/sale', 'v'), tills[1].put('b/sale', 'v')]))
  world.heal()
  await world.run(30_000)
  expect(['stock/shared', 'b/sale', 'a/sale'].map((key) => hub.get(key) !== undefined)).toEqual([true, true, false])
  expect(tills.map(warnings)).toEqual([['uplink_blocked'], []])

  gateway.start()
  await world.settle()
  expect(hub.get('a/sale')?.value).toBe('v')
})

long("two tills that have seen each other's writes deliver them without the gateway, past all retentions", async () => {
  const { world, hub, gateway, tills } = await shop(SHORT)
  world.partition([hub])
  for (let i = 0; i < 20; i++) {
    void tills[i % 2]!.write({ op: 'incr', key: 'stock/n', by: 1n })
    await world.run(500)
  }
  gateway.crash()
  await world.run(60_000)
  world.heal()
  await world.until('all has gone up', () => hub.get('stock/n')?.value === 20n, 60_000)
  await world.settle()
})

test('rejoin is the way out when a gateway is lost with writes of its own', async () => {
  const { world, hub, gateway, tills } = await shop()
  world.partition([hub])
  await world.run(15_000)
  await world.finish(gateway.write({ op: 'incr', key: 'a/n', by: 10n }))
  await world.until('the till has it', () => tills[0].get('a/n'))
  await world.finish(tills[0].write({ op: 'incr', key: 'a/n', by: 1n }))
  gateway.crash()
  world.heal()
  await world.until('it is blocked', () => warnings(tills[0]).includes('uplink_blocked'))
  await world.finish(tills[0].host.rejoin(10_000))
  await world.until('both increments count, once', () => hub.get('a/n')?.value === 11n, 10_000)
  await world.run(10_000)
  expect([hub.get('a/n')?.value, tills[0].get('a/n')?.value, warnings(tills[0])]).toEqual([11n, 11n, []])
})

test("a till with its gateway's invite finds the hub again after both were down", async () => {
  const { world, hub, gateway } = await shop()
  const till = world.add({ scope: ['a'], addresses: [], seeds: [gateway.address] }, SHOP)
  await world.run(5000)
  for (const node of [hub, gateway]) node.crash()
  await world.run(3000)
  hub.start()
  await world.until('it is under the hub', () => isUnder(till, hub), 20_000)
})

/** The hub loses a write of its own that the gateway has seen. */
async function blockGateway(world: World, hub: SimNode, gateway: SimNode) {
  await world.finish(hub.put('b/price', 'v'))
  await world.until('the gateway has it', () => gateway.get('b/price'))
  hub.crash()
  hub.replaceDisk(new Disk())
  hub.start()
  await world.until('the gateway is blocked', () => warnings(gateway).includes('uplink_blocked'))
}

long("a gateway's rejoin does not bring back what its till has deleted", async () => {
  const { world, hub, gateway, tills } = await shop()
  const [till] = tills
  await blockGateway(world, hub, gateway)
  await world.finish(till.put('a/order', 'open'))
  await world.until('the gateway has it', () => gateway.get('a/order'))
  world.partition([till])
  await world.finish(till.write({ op: 'delete', key: 'a/order' }))
  await world.finish(gateway.host.rejoin(10_000))
  world.heal()
  await world.run(60_000)
  expect([hub, gateway, till].map((node) => node.get('a/order')?.value)).toEqual([undefined, undefined, undefined])
})

long("after a gateway's rejoin, a sensor's put still replaces its earlier one", async () => {
  const { world, hub, gateway } = await shop()
  const sensor = world.add({ scope: [], sendOnly: ['a'], keepMs: 10_000 }, SHOP)
  await world.until('it is under the gateway', () => isUnder(sensor, gateway))
  await blockGateway(world, hub, gateway)
  await world.finish(sensor.put('a/last', 'old'))
  await world.until('the gateway has it', () => gateway.get('a/last'))
  await world.finish(gateway.host.rejoin(10_000))
  await world.run(60_000)
  await world.finish(sensor.put('a/last', 'new'))
  await world.run(60_000)
  expect([hub.get('a/last')?.value, hub.get('a/last')?.conflicts ?? []]).toEqual(['new', []])
})

long('a gateway that nobody wrote to does not block its tills because a key expired', async () => {
  const { world, hub, gateway, tills } = await shop(SHORT)
  await world.finish(hub.write({ op: 'put', key: 'stock/offer', value: 'v', ttlMs: 10_000 }))
  await world.run(2000)
  world.partition([hub])
  await world.run(120_000)
  gateway.crash()
  await world.finish(tills[0].put('a/sale', 'v'))
  world.heal()
  await world.run(60_000)
  expect([hub.get('a/sale')?.value, tills.map(warnings)]).toEqual(['v', [[], []]])
})

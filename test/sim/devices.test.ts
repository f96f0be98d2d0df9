import { expect, test } from 'vitest'
import { long } from '../length.ts'
import { measureFleet } from './fleet-size.ts'
import type { SimNode } from './node.ts'
import { Roamer } from './roamer.ts'
import { World } from './world.ts'

const cloudletsOf = ({ replica }: SimNode) => replica.mesh.links.below.size
const addDevices = (world: World, count: number) =>
  Array.from({ length: count }, (_, i) => world.add({ scope: [`d${i}`], addresses: [] }))

async function entryOn(world: World, node: SimNode, device: SimNode) {
  const { devices } = await world.finish(node.replica.mesh.devices.list())
  return devices.find(({ name }) => name === device.name)
}

long('a device in a fleet pays what a lone one does', async () => {
  const options = { hubCount: 3, settleMs: 20_000, seconds: 30 }
  const [lone, fleet] = [await measureFleet(1, options), await measureFleet(60, options)]
  expect(fleet).toMatchObject({ stale: 0, online: 63 })
  for (const measure of ['bytesPerSecond', 'syncsPerMinute', 'metadataBytes', 'origins'] as const) {
    expect(fleet.device.most[measure], measure).toBeLessThanOrEqual(1.2 * lone.device.most[measure])
  }
})

test("a device that was away needs no diff for the sake of other devices' writes", async () => {
  const world = new World(1, { replica: { logRetentionMs: 1000 } })
  const [hub] = await world.grow(1)
  const [away, busy] = addDevices(world, 2) as [SimNode, SimNode]
  await world.finish(hub!.put('d0/setting', 'v'))
  await world.settle()
  away.crash()
  for (let i = 0; i < 30; i++) {
    for (const node of [busy, hub!]) void node.put(`d1/${i}`, 'v')
    await world.run(1000)
  }
  away.start()
  await world.finish(hub!.put('d0/setting', 'w'))
  await world.settle()
  expect([away.get('d0/setting')?.value, away.status.diffs.merged, away.replica.store.vector.size]).toEqual(['w', 0, 1])
})

test('a device that is cut off cannot serve a session that has seen other buckets, and can once it is back', async () => {
  const world = new World(1)
  await world.grow(1)
  const [here, there] = addDevices(world, 2) as [SimNode, SimNode]
  const client = new Roamer(world)
  await world.finish(client.write(there, [{ op: 'put', key: 'd1/x', value: 'v' }]))
  await world.settle()
  world.partition([here])
  expect(await world.finish(client.attach(here))).toBe(false)
  world.heal()
  await world.settle()
  expect(await world.finish(client.attach(here))).toBe(true)
})

long('cloudlets spread over the full nodes, also over one that comes later', async () => {
  const world = new World(1)
  const hubs = await world.grow(2)
  addDevices(world, 60)
  await world.run(30_000)
  hubs.push(world.add())
  await world.run(30_000)
  expect(Math.max(...hubs.map(cloudletsOf))).toBeLessThanOrEqual(26)
  const dials = () => world.nodes.reduce((sum, node) => sum + (node.options.scope ? node.dials : 0), 0)
  const settled = dials()
  await world.run(30_000)
  expect(dials()).toBe(settled)
})

long('a large fleet that has lost its hub does not call all at once', async () => {
  const world = new World(1, { latencyMs: () => 5 })
  const [hub] = await world.grow(1)
  addDevices(world, 300)
  await world.run(40_000)
  hub!.crash()
  hub!.start()
  await world.run(500)
  expect(cloudletsOf(hub!)).toBeLessThan(150)
  await world.until('all are back', () => cloudletsOf(hub!) === 300, 5000)
})

test('every full node lists a dead device, with when it was last seen, also after a restart, until it is forgotten', async () => {
  const world = new World(1)
  const hubs = await world.grow(3)
  const [device] = addDevices(world, 1) as [SimNode]
  await world.run(10_000)
  for (const hub of hubs) expect(await entryOn(world, hub, device)).toMatchObject({ online: true, buckets: ['d0'] })
  await expect(world.finish(hubs[0]!.replica.mesh.devices.forget(device.name))).rejects.toThrow(/is online/)

  const diedMs = world.timeMs
  device.crash({ silent: true })
  await world.run(60_000)
  hubs[1]!.crash()
  hubs[1]!.start()
  hubs.push(world.add())
  await world.run(10_000)
  for (const hub of hubs) {
    const { online, lastSeen } = (await entryOn(world, hub, device))!
    expect([online, Math.abs(Date.parse(lastSeen) - diedMs) < 5000]).toEqual([false, true])
  }

  hubs[2]!.crash()
  await world.finish(hubs[3]!.replica.mesh.devices.forget(device.name))
  hubs[2]!.start()
  await world.run(10_000)
  for (const hub of hubs) expect(await entryOn(world, hub, device)).toBeUndefined()
  device.start()
  await world.run(10_000)
  for (const hub of hubs) expect((await entryOn(world, hub, device))?.online).toBe(true)
})

test('a device behind a gateway is listed through it, with its warnings, and is offline once the gateway is', async () => {
  const world = new World(1, { latencyMs: () => 5 })
  const [hub] = (await world.grow(1)) as [SimNode]
  const gateway = world.add({ scope: ['a', 'b'], gateway: true })
  const till = world.add({ scope: ['a'], addresses: [], seeds: [gateway.address] })
  till.replica.warnings.raise('disk_low', 'The disk is nearly full.')
  await world.run(10_000)
  expect(await entryOn(world, hub, till)).toMatchObject({ online: true, via: gateway.name, warnings: ['disk_low'] })
  world.partition([gateway, till])
  await world.run(30_000)
  expect(await entryOn(world, hub, till)).toMatchObject({ online: false, warnings: ['disk_low'] })
})

long("one expired key in a shared bucket does not put the whole fleet in each device's vector", async () => {
  const world = new World(1, { replica: { tombstoneRetentionMs: 1000 } })
  const hub = world.add()
  const vans = Array.from({ length: 5 }, (_, i) => world.add({ scope: ['prices', `van-${i}`], addresses: [] }))
  await world.run(5000)
  await world.finish(hub.write({ op: 'put', key: 'prices/offer', value: 'v', ttlMs: 5000 }))
  await world.run(20_000)
  expect([vans[0]!.replica.store.vector.size, vans[0]!.replica.store.get('kprices/offer').cell]).toEqual([1, []])
})

long("one sensor whose clock is behind does not keep the hub from freeing other buckets' expired keys", async () => {
  const world = new World(1, { replica: { tombstoneRetentionMs: 1000 } })
  const hub = world.add()
  const sensors = [0, 1, 2].map(() => world.add({ scope: [], sendOnly: ['r'], keepMs: 1000 }))
  sensors[0]!.setClock(-1e11)
  await world.run(15_000)
  await world.finish(hub.write({ op: 'put', key: 'x/1', value: 'v', ttlMs: 1000 }))
  await world.run(30_000)
  expect(hub.replica.store.get('kx/1').cell).toEqual([])
})

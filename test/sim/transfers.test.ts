import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { KEPT } from '#daemon/replica/links/inbox'
import { Link } from '#daemon/replica/links/link'
import { long } from '../length.ts'
import { ignoreRefusal } from './fleet.ts'
import { cut, every, fill, MEGABIT, noise, SHORT, staged } from './lines.ts'
import type { SimNode } from './node.ts'
import { World } from './world.ts'

/** Hubs with 1 MB that is in no log, and a device that has begun to fetch it. */
async function joining(hubCount = 1, options = {}) {
  const world = new World(1, SHORT)
  const hubs = await world.grow(hubCount)
  const dataBytes = await fill(world, hubs[0]!, 1000)
  await world.run(5000)
  const before = world.network.sentBytes
  const device = world.create({ addresses: [], ...options })
  device.line = MEGABIT
  device.start()
  await world.until('a part has come', () => staged(device) > 200_000)
  return { world, hub: hubs[0]!, hubs, device, overData: () => (world.network.sentBytes - before) / dataBytes }
}

/** Unlike a power cut, a kill leaves what was written. */
function restart(node: SimNode): void {
  const { parcels } = node.disk.clone()
  node.crash()
  node.disk.parcels = parcels
  node.start()
}

describe('a diff', () => {
  test('goes on where it broke off', async () => {
    const { world, device, overData } = await joining()
    every(world, 3000, () => cut(device))
    await world.until('it has all', () => device.get('a/999'))
    expect(overData()).toBeLessThan(1.15)
  })

  test('goes on after its receiver has restarted', async () => {
    const { world, hub, device, overData } = await joining()
    for (const bytes of [400_000, 700_000]) {
      await world.until('more has come', () => staged(device) > bytes)
      restart(device)
    }
    await world.settle()
    expect([overData() < 1.15, hub.status.diffs.sent]).toEqual([true, 1])
  })

  test.each([{}, { scope: ['a'] }])('stays with its sender where there are others: %j', async (options) => {
    const { world, device, overData } = await joining(4, options)
    every(world, 3000, () => cut(device))
    await world.until('it has all', () => device.get('a/999'))
    expect(overData()).toBeLessThan(1.2)
  })

  long('stays with its sender through outages', async () => {
    const { world, device, overData } = await joining(4, { scope: ['a'] })
    while (!device.get('a/999')) {
      cut(device)
      world.partition([device])
      await world.run(6000)
      world.heal()
      await world.run(world.dice.between(1000, 9000))
    }
    expect(overData()).toBeLessThan(1.3)
  })

  long('reaches each of a crowd whose links keep breaking', async () => {
    const world = new World(1, SHORT)
    const [hub] = (await world.grow(1)) as [SimNode]
    const dataBytes = await fill(world, hub, 600)
    await world.run(5000)
    const crowd = Array.from({ length: 3 * KEPT.count }, () => world.add({ addresses: [], scope: ['a'] }))
    for (const device of crowd) {
      device.line = MEGABIT
      every(world, world.dice.between(2000, 4000), () => cut(device))
    }
    await world.until('all have it', () => crowd.every((device) => device.get('a/599')))
    expect(hub.sentBytes / dataBytes / crowd.length).toBeLessThan(1.3)
  })

  test('starts again with another node if its sender is gone', async () => {
    const { world, hubs, device } = await joining(2, { scope: ['a'] })
    hubs.find(({ status }) => status.diffs.serving > 0)!.crash()
    await world.settle()
    expect([device.get('a/999') !== undefined, device.disk.parcels.size]).toEqual([true, 0])
  })

  long('starts again if a power cut has spoilt what was kept', async () => {
    const { world, device } = await joining()
    for (const { chunks } of device.disk.parcels) chunks[0] = new Uint8Array(chunks[0]!.length)
    restart(device)
    await world.settle()
    expect(device.get('a/999')).toBeDefined()
  })

  long('is dropped at both ends once it has lain for long, and so is the log that was kept for it', async () => {
    const { world, hub, device } = await joining()
    world.partition([device])
    await world.finish(hub.put('later', 'v'))
    await world.run(KEPT.ms - 60_000)
    expect([device.disk.parcels.size, hub.status.log.entries > 0]).toEqual([1, true])
    await world.run(120_000)
    expect([device.disk.parcels.size, hub.status.log.entries]).toEqual([0, 0])
  })

  test('is followed by the log, though it takes far longer than the retention and both ends keep writing', async () => {
    const { world, hub, device } = await joining()
    const stops = [
      every(world, 4000, () => cut(device)),
      every(world, 100, (turn) =>
        hub.write({ op: 'put', key: `b/${turn}`, value: 'v' }, { op: 'delete', key: `b/${turn - 1}` }),
      ),
      every(world, 100, (turn) => device.put('c/own', String(turn))),
    ]
    await world.until('it has merged', () => device.get('a/999'))
    stops[0]!()
    await world.run(10_000)
    for (const stop of stops) stop()
    await world.settle()
    expect([device.status.diffs.merged, hub.status.diffs.merged]).toEqual([1, 0])
    await world.run(5000)
    expect([hub.status.log.entries, device.status.log.entries]).toEqual([0, 0])
  })
})

test('a fork goes on across breaks, and by itself after a restart', async () => {
  const world = new World(1)
  const [hub] = (await world.grow(1)) as [SimNode]
  const dataBytes = await fill(world, hub, 1000, 'b/')
  const [device] = (await world.grow(1, { scope: ['a'], addresses: [] })) as [SimNode]
  await world.settle()
  const before = world.network.sentBytes
  device.line = MEGABIT
  const stops = [every(world, 3000, () => cut(device)), every(world, 200, (turn) => hub.put('b/news', String(turn)))]
  void device.host.setScope(['a', 'b'], 2000).catch(ignoreRefusal)
  await world.until('half has come', () => staged(device) > 500_000)
  restart(device)
  world.partition([device])
  await world.run(70_000)
  world.heal()
  await world.finish(device.host.setScope(['a', 'b'], 2000))
  expect((world.network.sentBytes - before) / dataBytes).toBeLessThan(1.15)
  for (const stop of stops) stop()
  await world.settle()
  expect(device.replica.self.scope).toEqual(['a', 'b'])
})

long("a fork that was broken off gives way to its group's rejoin", async () => {
  const world = new World(1)
  const [lost] = (await world.grow(1)) as [SimNode]
  const group = await world.grow(2, { scope: ['a'] })
  await fill(world, lost, 1000, 'b/')
  await world.finish(lost.put('a/cause', 'of all that the group writes'))
  await world.run(5000)
  const [first, away] = group.sort((node) => (node.replica.mesh.cloudlet!.carries ? -1 : 1)) as [SimNode, SimNode]
  world.network.isCut = (...ends) => ends.includes(first) && ends.includes(lost)
  await world.finish(away.put('a/k', 'old'))
  await world.until('the group has it', () => first.get('a/k'))
  away.line = MEGABIT
  void away.host.setScope(['a', 'b'], 2000).catch(ignoreRefusal)
  await world.until('a part has come', () => staged(away) > 200_000)
  const { parcels } = away.disk.clone()
  for (const node of [away, lost]) node.crash()
  away.disk.parcels = parcels
  const fresh = world.add({ seeds: [first.address] })
  await world.until('it is blocked', () => first.status.uplink!.blockedBy.length > 0)
  await world.finish(first.host.rejoin(5000))
  await world.until('it is delivered', () => fresh.get('a/k'))
  await world.finish(first.write({ op: 'delete', key: 'a/k' }))
  world.heal()
  lost.start()
  await world.run(60_000)
  away.start()
  await world.run(200_000)
  expect(world.up.map((node) => node.get('a/k'))).toEqual(world.up.map(() => undefined))
})

long('a peer of format 1 that has all of a patch, partly from us, is sent what follows it', async () => {
  const isCurrent = vi.spyOn(Link.prototype, 'isCurrent', 'get').mockImplementation(function (this: Link) {
    return this.member.name !== 'n2'
  })
  onTestFinished(() => isCurrent.mockRestore())
  const world = new World(1)
  const seeds = [0, 1, 2, 3, 4].map((index) => `n${index}:7420`)
  const [hub, writer, old, forgetful, carrier] = [{}, {}, {}, { logRetentionMs: 1000 }, {}].map((options) =>
    world.add({ seeds, ...options }),
  )
  const meet = async (...pair: unknown[]) => {
    world.network.isCut = (...ends) => !ends.every((end) => pair.includes(end))
    await world.run(40_000)
    world.network.isCut = () => true
    await world.run(20_000)
  }
  world.network.isCut = () => true
  await world.finish(Promise.all([writer!.put('x', 'v'), old!.put('y', 'v')]))
  for (const pair of [
    [writer, hub],
    [old, forgetful],
    [forgetful, writer],
    [forgetful, carrier],
    [carrier, hub],
  ])
    await meet(...pair)
  await world.finish(hub!.put('later', 'v'))
  await meet(hub, old)
  expect(old!.get('later')?.value).toBe('v')
})

describe('a large operation', () => {
  async function arriving(hubCount: number) {
    const world = new World(1)
    const hubs = await world.grow(hubCount)
    const [device] = (await world.grow(1, { scope: ['a'], addresses: [] })) as [SimNode]
    device.line = MEGABIT
    await world.finish(hubs[0]!.write({ op: 'put', key: 'a/large', value: noise(1_000_000) }))
    await world.until('half has come', () => staged(device) > 500_000)
    const before = world.network.sentBytes
    const arrived = async () => {
      await world.until('it has come', () => device.get('a/large'))
      world.assertSound()
      expect(Buffer.compare(device.get('a/large')!.value as Uint8Array, noise(1_000_000))).toBe(0)
      expect(device.disk.parcels.size).toBe(0)
      return world.network.sentBytes - before
    }
    return { world, hubs, device, arrived }
  }

  test('goes on across breaks and a restart', async () => {
    const { world, device, arrived } = await arriving(1)
    restart(device)
    every(world, 2000, () => cut(device))
    expect(await arrived()).toBeLessThan(600_000)
  })

  test('goes on from another node', async () => {
    const { hubs, device, arrived } = await arriving(2)
    hubs.find(({ status }) => status.id === device.status.uplink?.node)!.crash()
    expect(await arrived()).toBeLessThan(600_000)
  })

  test('is fetched again if what was kept is spoilt', async () => {
    const { device, arrived } = await arriving(1)
    for (const { chunks } of device.disk.parcels) chunks[1] = new Uint8Array(chunks[1]!.length)
    restart(device)
    expect(await arrived()).toBeGreaterThan(1_000_000)
  })
})

describe('the neighbours of a node that takes a diff', () => {
  async function returning() {
    const world = new World(1, { replica: { logRetentionMs: 1000 } })
    const full = await world.grow(6)
    const cloudlets = [...(await world.grow(2, { scope: ['a'] })), ...(await world.grow(1, { scope: ['c'] }))]
    const [away] = (await world.grow(1, { addresses: [] })) as [SimNode]
    await world.finish(full[0]!.put('a/gone', 'v'))
    await world.settle()
    world.partition([away])
    await world.run(10_000)
    await world.finish(
      Promise.all([away.put('a/new', 'v'), away.put('b/new', 'v'), away.write({ op: 'delete', key: 'a/gone' })]),
    )
    await world.run(5000)
    const merged = (nodes: SimNode[]) => nodes.reduce((sum, { status }) => sum + status.diffs.merged, 0)
    return { world, full, cloudlets, merged }
  }

  test('get its writes by their logs', async () => {
    const { world, full, cloudlets, merged } = await returning()
    world.heal()
    await world.settle()
    expect([merged(full), merged(cloudlets)]).toEqual([1, 0])
    expect(['a/new', 'a/gone'].map((key) => cloudlets[0]!.get(key)?.value)).toEqual(['v', undefined])
  })

  long('get a diff in place of the patch if they are of format 1', async () => {
    const { world, full, cloudlets, merged } = await returning()
    const isCurrent = vi.spyOn(Link.prototype, 'isCurrent', 'get').mockImplementation(function (this: Link) {
      return !this.member.scope
    })
    onTestFinished(() => isCurrent.mockRestore())
    world.heal()
    await world.settle()
    expect([merged(full), merged(cloudlets.slice(0, 2)) > 0, merged(cloudlets.slice(2))]).toEqual([1, true, 0])
  })

  test('take what they lack from another log, though the tree leads through that node', async () => {
    // The middle node is the short way between the ends.
    const latencyMs = (from: number, to: number) => (from === 2 || to === 2 ? 5 : 200)
    const world = new World(1, { latencyMs, replica: { logRetentionMs: 20_000, patchBytes: 0 } })
    const ends = await world.grow(2)
    const root = ends.find(({ replica }) => replica.mesh.isRoot)!
    await fill(world, root, 100)
    await world.run(60_000)
    const stop = every(world, 50, (turn) => root.put('news', String(turn)))
    const middle = world.create({ seeds: [root.address] })
    middle.disk.syncMs = 10
    middle.start()
    await world.run(20_000)
    stop()
    await world.settle()
    expect(ends.map(({ status }) => status.neighbours.find(({ name }) => name === middle.name)?.link)).toEqual([
      'eager',
      'eager',
    ])
    expect([middle, ...ends].map(({ status }) => status.diffs.merged)).toEqual([1, 0, 0])
  })
})

import { describe, expect, test, vi } from 'vitest'
import { BrokenDial } from '#daemon/replica/ports/environment'
import { long, variants } from '../length.ts'
import { every, fill } from './lines.ts'
import type { End } from './network.ts'
import type { SimNode } from './node.ts'
import { Roamer } from './roamer.ts'
import { World } from './world.ts'

const KINDS = { cloudlet: { scope: ['a'] }, 'full node': {}, 'full node that dials out': { addresses: [] } }

/** Four hubs, and a site of metered devices that have found each other. */
async function fleet(options: object, count = 1, seed = 1) {
  const world = new World(seed)
  const hubs = await world.grow(4)
  const site = Array.from({ length: count }, () => world.add({ metered: true, ...options }))
  const discover = () => {
    for (const one of site.filter(({ isUp }) => isUp)) {
      for (const { replica } of site.filter((other) => other !== one && other.isUp)) {
        one.replica.mesh.neighbourhood.foundOnSite(replica.self.peer, replica.self.addresses[0])
      }
    }
  }
  discover()
  every(world, 10_000, discover)
  await world.run(90_000)
  const crosses = (end: End) => site.includes(end.host as SimNode) !== site.includes(end.peer.host as SimNode)
  const wan = () => [...world.network.ends].filter((end) => site.includes(end.host as SimNode) && crosses(end))
  /** What crosses between the site and the hubs while `work` runs. */
  const crossing = async (work: () => Promise<unknown>) => {
    const [moments, ends] = [new Set<number>(), new Set<End>()]
    let bytes = 0
    world.network.tap = (frame, from) => {
      if (!crosses(from)) return frame
      bytes += frame.length
      moments.add(world.scheduler.now)
      if (site.includes(from.host as SimNode)) ends.add(from)
      return frame
    }
    await work()
    return { bytes, sends: moments.size, connections: ends.size }
  }
  return { world, hubs, site, device: site[0]!, wan, crossing }
}

describe.each(variants(Object.entries(KINDS)))('a metered %s', (_, options) => {
  test('keeps one link, and says little on it', async () => {
    const { world, wan, crossing } = await fleet(options)
    const { bytes, sends, connections } = await crossing(() => world.run(600_000))
    expect([wan().length, connections]).toEqual([1, 1])
    expect([sends, bytes / sends < 20]).toEqual([12, true])
  })

  test('sends a write at once, and gets no stamp for it', async () => {
    const { world, hubs, device, crossing } = await fleet(options)
    const { sends } = await crossing(async () => {
      for (let turn = 0; turn < 40; turn++) {
        void device.put('a/reading', String(turn))
        const tookMs = await world.until('all have it', () =>
          hubs.every((hub) => hub.get('a/reading')?.value === String(turn)),
        )
        expect(tookMs).toBeLessThanOrEqual(200)
        await world.run(1000 - tookMs)
      }
    })
    expect(sends).toBeLessThanOrEqual(40 + 10 + 2)
  })

  test('notices a dead hub once it writes, and finds another', async () => {
    const { world, hubs, device, wan } = await fleet(options)
    const dead = wan()[0]!.peer.host as SimNode
    dead.crash({ silent: true })
    void device.put('a/k', 'v')
    const other = hubs.find((hub) => hub !== dead)!
    expect(await world.until('another has it', () => other.get('a/k'))).toBeLessThan(15_000)
  })

  test('notices a dead link in the end, though it has nothing to send', async () => {
    const { world, device, wan } = await fleet(options)
    world.partition([device])
    expect(await world.until('it has noticed', () => wan().length === 0)).toBeLessThan(115_000)
  })
})

test.each([{}, { scope: ['a'] }])(
  'what a site shares crosses once, also after its outlet dies: %j',
  async (options) => {
    const { world, hubs, site, wan, crossing } = await fleet(options, 3)
    for (const round of ['a/first', 'a/second']) {
      const { bytes } = await crossing(() => fill(world, hubs[0]!, 100, round).then(() => world.run(5000)))
      expect([wan().length, Math.round(bytes / 100_000)]).toEqual([1, 1])
      expect(site.filter((node) => node.isUp && !node.get(`${round}99`))).toEqual([])
      ;(wan()[0]!.host as SimNode).crash()
      await world.run(90_000)
    }
    world.assertSound()
  },
)

test('metered cloudlets at different sites keep to their own uplinks, and turn to each other only without', async () => {
  const world = new World(1)
  const [hub] = (await world.grow(1)) as [SimNode]
  const vans = Array.from({ length: 4 }, () => world.add({ metered: true, scope: ['a'] }))
  const relations = () => vans.map(({ status }) => status.neighbours.map(({ relation }) => relation).join())
  await world.run(60_000)
  expect(relations()).toEqual(vans.map(() => 'uplink'))
  world.partition([hub])
  void vans[0]!.put('a/k', 'v')
  expect(await world.until('another has it', () => vans.slice(1).some((van) => van.get('a/k')))).toBeLessThan(15_000)
  world.heal()
  await world.run(200_000)
  expect([relations(), hub.get('a/k')?.value]).toEqual([vans.map(() => 'uplink'), 'v'])
})

long(
  'a metered cloudlet with an uplink all but stops dialling a dead seed, and peers that it cannot reach',
  async () => {
    const world = new World(1)
    const [seed, hub] = (await world.grow(2)) as [SimNode, SimNode]
    const vans = Array.from({ length: 3 }, () =>
      world.add({ metered: true, scope: ['a'], seeds: [seed.address, hub.address] }),
    )
    world.network.isCut = (...ends) => ends.every((end) => vans.includes(end as SimNode))
    seed.crash()
    await world.run(3_600_000)
    for (const van of vans) van.dials = 0
    await world.run(600_000)
    expect(Math.max(...vans.map(({ dials }) => dials))).toBeLessThanOrEqual(3)
  },
)

test("a member's wait has its site's outlet find out that the uplink is dead", async () => {
  const { world, site } = await fleet({ scope: ['a'] }, 2)
  const resting = site.find(({ status }) => status.uplink?.node === null)!
  await world.run(15_000)
  world.partition(site)
  await world.finish(resting.replica.mesh.polls.catchUp(1000, undefined))
  await world.run(12_000)
  expect(await world.finish(resting.replica.mesh.polls.catchUp(1000, undefined))).toBe(false)
})

test('a metered node backs off from dials that cost bytes and fail', async () => {
  const world = new World(1)
  const van = world.create({ metered: true, scope: ['a'], seeds: ['hub:443'] })
  const dial = vi.fn(() => Promise.reject(new BrokenDial('its certificate is refused')))
  vi.spyOn(world.network, 'for').mockReturnValue({ accept() {}, dial })
  van.start()
  await world.run(3_600_000)
  expect(dial.mock.calls.length).toBeLessThan(100)
})

test('a link counts as local at both ends if either has found the other', async () => {
  const world = new World(1)
  const pair = [world.add({ metered: true }), world.add({ metered: true })] as const
  pair[0].replica.mesh.neighbourhood.foundOnSite(pair[1].replica.self.peer, undefined)
  await world.run(60_000)
  expect([world.network.dials, ...pair.map(({ status }) => status.neighbours[0]?.metered)]).toEqual([1, false, false])
})

long('a site that was cut off gives the root back', async () => {
  const { world, hubs, site } = await fleet({}, 3)
  world.partition(site)
  await world.run(200_000)
  world.heal()
  await world.run(60_000)
  expect([world.isOneTree(), hubs.some(({ replica }) => replica.mesh.isRoot)]).toEqual([true, true])
})

test('a metered gateway joins its site to the hub again after a restart, without --discover', async () => {
  const world = new World(1)
  const [hub] = (await world.grow(1)) as [SimNode]
  const [gateway] = (await world.grow(1, { metered: true })) as [SimNode]
  const till = world.add({ seeds: [gateway.address] })
  const apart = () => {
    world.network.isCut = (from, to) => from !== gateway && to !== gateway
  }
  apart()
  for (const trouble of [() => gateway.crash(), () => world.partition([hub]), () => till.crash()]) {
    await world.run(30_000)
    trouble()
    await world.run(200_000)
    apart()
    for (const node of world.nodes) if (!node.isUp) node.start()
    await world.finish(till.put('k', world.dice.id()))
    expect(await world.until('the hub has it', () => hub.get('k')?.value === till.get('k')?.value)).toBeLessThan(40_000)
  }
})

long(
  "a metered cloudlet hears little of a busy fleet, yet serves a session that has seen the fleet's writes",
  async () => {
    const { world, hubs, device, crossing } = await fleet({ scope: ['a'] })
    const stop = every(world, 100, (turn) => hubs[turn % 4]!.put('b/other', String(turn)))
    const { sends } = await crossing(() => world.run(300_000))
    expect(sends).toBeLessThanOrEqual(12)
    const client = new Roamer(world, 1000)
    expect(await world.finish(client.get(hubs[0]!, 'b/other'))).toBe(true)
    expect(await world.finish(client.get(device, 'a/k'))).toBe(true)
    stop()
    expect(await world.finish(device.replica.mesh.polls.catchUp(2000, undefined))).toBe(true)
  },
)

test('a member without an uplink of its own opens one to add a bucket', async () => {
  const { world, hubs, site } = await fleet({ scope: ['a'] }, 2)
  await world.finish(hubs[0]!.put('b/k', 'v'))
  const resting = site.find(({ status }) => status.uplink?.node === null)!
  await world.finish(resting.host.setScope(['a', 'b'], 5000))
  expect(resting.get('b/k')?.value).toBe('v')
})

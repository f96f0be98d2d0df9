import { expect, test } from 'vitest'
import { ACTIVE_SIZE } from '#overlay/active-view'
import { long } from '../length.ts'
import type { SimNode } from './node.ts'
import { World } from './world.ts'

const neighboursOf = (node: SimNode) => node.status.neighbours.map(({ name }) => name).sort()
const shapeOf = (world: World) =>
  world.up.map((node) => node.status.neighbours.filter(({ link }) => link !== 'lazy').map(({ name }) => name))

function expectSymmetricViews(world: World): void {
  for (const node of world.up) {
    const knowsIt = world.up.filter((other) => neighboursOf(other).includes(node.name))
    expect(neighboursOf(node)).toEqual(knowsIt.map(({ name }) => name).sort())
  }
}

test.each([1, 2, 3])('30 nodes that join through one seed at the same moment form one tree (seed %i)', async (seed) => {
  const world = new World(seed)
  await world.grow(31)
  await world.run(20_000)
  await world.settle()
  expectSymmetricViews(world)
  const degrees = world.up.map((node) => neighboursOf(node).length)
  expect(Math.max(...degrees)).toBeLessThanOrEqual(ACTIVE_SIZE)
  expect(Math.min(...degrees)).toBeGreaterThanOrEqual(2)
})

test('in a stable cluster each operation crosses each eager link once, and no other', async () => {
  const world = new World(1)
  await world.grow(20)
  await world.run(300_000)
  for (let round = 0; round < 20; round++) {
    for (const node of world.up) void node.put(node.name, `${round}`)
    await world.run(200)
  }
  await world.run(2000)
  await world.settle()
  const operations = world.checker.operations.length
  for (const { status } of world.up) {
    for (const { link, sent, received } of status.neighbours) {
      expect(sent + received).toBe(link === 'eager' ? operations : 0)
    }
    expect(status.operations.duplicates).toBe(0)
  }
})

long('sides that have been apart for an hour merge, and then go quiet', async () => {
  const world = new World(1, { latencyMs: () => 5 })
  const nodes = await world.grow(16)
  const [left, right] = [nodes.slice(0, 8), nodes.slice(8)]
  // Only what the nodes remember of each other can bring them together.
  nodes[0]!.crash()
  world.partition(left)
  await world.run(3_600_000)
  // Each side forgets the other, as far as HyParView's own views go.
  for (const node of world.up) {
    const { book } = node.replica.mesh.neighbourhood.membership
    const beyond = (left.includes(node) ? right : left).map(({ address }) => address)
    for (const contact of book.passive) if (beyond.includes(contact.addresses[0]!)) book.remove(contact.id)
  }
  void left[1]!.put('left', '1')
  void right[0]!.put('right', '1')
  world.heal()
  await world.run(100)
  await world.settle()

  await world.run(300_000)
  const [shape, sent] = [shapeOf(world), world.network.sentBytes]
  await world.run(300_000)
  expect(shapeOf(world)).toEqual(shape)
  expect((world.network.sentBytes - sent) / 300 / world.up.length).toBeLessThan(150)
})

test('a node that restarts while its old sockets are still open is taken back at once', async () => {
  const world = new World(1)
  const [first, , , restarted] = await world.grow(6)
  restarted!.crash({ silent: true })
  restarted!.start()
  void restarted!.put('back', 'yes')
  expect(await world.until('its write arrives', () => first!.get('back'))).toBeLessThan(3000)
  await world.settle()
  expect(world.up.flatMap((node) => node.status.warnings)).toEqual([])
})

test('the tree is repaired when the target of a graft dies', async () => {
  const world = new World(2)
  await world.grow(12)
  await world.run(10_000)
  const parentOf = (node: SimNode) =>
    world.up.find(({ replica }) => replica.self.peer === node.replica.mesh.routing.tree.parent)
  const orphan = world.up.find((node) => parentOf(node) && parentOf(parentOf(node)!))!
  parentOf(orphan)!.crash()
  await world.until('it grafts', () => parentOf(orphan), 10_000, 1)
  parentOf(orphan)!.crash({ silent: true })
  void orphan.put('k', 'v')
  await world.run(15_000)
  await world.settle()
  expectSymmetricViews(world)
})

test('nodes that announce an address nobody can dial take part, and the views come to rest', async () => {
  const world = new World(1)
  await world.grow(2)
  for (let i = 0; i < 12; i++) void world.add({ addresses: [`nowhere${i}:1`] }).put(`k${i}`, 'v')
  await world.run(300_000)
  await world.settle()
  expectSymmetricViews(world)
  const views = world.up.map(neighboursOf)
  await world.run(120_000)
  expect(world.up.map(neighboursOf)).toEqual(views)
})

test('many nodes behind NAT replicate through one that listens', async () => {
  const world = new World(1)
  await world.grow(1)
  for (const node of await world.grow(20, { addresses: [] })) void node.put(node.name, 'v')
  await world.run(100)
  await world.settle()
  expect(world.nodes[7]!.get('n19')?.value).toBe('v')
})

test('evicting a neighbour in the middle of a sync loses nothing', async () => {
  const world = new World(1)
  const [source] = await world.grow(4)
  for (let i = 0; i < 300; i++) void source!.put(`k${i}`, world.dice.id(4000))
  await world.run(1000)
  world.network.bytesPerMs = 200
  const late = world.add()
  for (const share of [50, 120, 200]) {
    await world.until('the sync is under way', () => late.status.operations.received > share)
    const syncing = [...late.replica.mesh.links].find((link) => link.intake.counts.received > 0)!
    const sender = world.up.find((node) => node.name === syncing.member.name)!
    const { peer } = late.replica.self
    sender.replica.mesh.neighbourhood.run([
      { kind: 'send', peer, message: { kind: 'disconnect' } },
      { kind: 'drop', peer },
    ])
    await world.until('the link is gone', () => !syncing.channel.isOpen)
  }
  await world.settle()
  expect(late.get('k299')).toBeDefined()
})

test('a seed name that resolves to the node itself, and later to another, is joined', async () => {
  const world = new World(1)
  const first = world.add({ seeds: [] })
  const second = world.add({ seeds: ['seed.lan:7420'] })
  world.network.addresses.set('seed.lan:7420', second)
  await world.run(60_000)
  expect(neighboursOf(second)).toEqual([])
  world.network.addresses.set('seed.lan:7420', first)
  expect(await world.until('they meet', () => world.isOneTree())).toBeLessThan(10_000)
})

test('a link that is black-holed again and again, also during the handshake, always comes back', async () => {
  const world = new World(1)
  const [a, b] = await world.grow(2)
  for (let round = 0; round < 12; round++) {
    world.partition([a!])
    await world.until('both notice', () => neighboursOf(a!).length + neighboursOf(b!).length === 0, 10_000)
    world.heal()
    // The next hole opens while the first frames are on their way.
    await world.until('a connection is made', () => world.network.ends.size > 0, 30_000, 1)
    await world.run(round * 4)
    world.partition([a!])
    await world.run(20_000)
    world.heal()
    void a!.put('round', `${round}`)
    await world.until('the write arrives', () => b!.get('round')?.value === `${round}`, 30_000)
  }
  await world.settle()
})

test('a healed partition converges although nothing more is written', async () => {
  const world = new World(1)
  const nodes = await world.grow(8)
  world.partition(nodes.slice(0, 3))
  for (const node of nodes) void node.write({ op: 'incr', key: 'n', by: 1n })
  await world.run(30_000)
  world.heal()
  await world.settle()
  expect(nodes.map((node) => node.get('n')?.value)).toEqual(nodes.map(() => 8n))
})

test('an operation that the tree fails to bring is fetched from a neighbour that announces it', async () => {
  const world = new World(1)
  await world.grow(5)
  await world.run(10_000)
  const root = world.up.find(({ status }) => status.root === status.peer)!
  const link = [...root.replica.mesh.links].find(({ member }) => root.replica.mesh.routing.tree.isChild(member.peer))!
  const starved = world.up.find((node) => node.name === link.member.name)!
  link.feed.prune()
  void root.put('k', 'v')
  expect(await world.until('it arrives', () => starved.get('k'))).toBeLessThan(7000)
})

test('a newcomer does not unseat the root', async () => {
  const world = new World(1)
  const [first] = await world.grow(4)
  await world.run(5000)
  const { root } = first!.status
  await world.grow(20)
  await world.run(5000)
  expect(first!.status.root).toBe(root)
})

test('nodes look for near neighbours, but not while they are overloaded', async () => {
  const nearLinks = async (isOverloaded: boolean) => {
    const world = new World(1)
    const nodes = Array.from({ length: 12 }, () => world.add())
    for (let second = 0; second < 30; second++) {
      for (const { process } of isOverloaded ? nodes : []) process!.freeze()
      await world.run(200)
      for (const { process } of isOverloaded ? nodes : []) process!.thaw()
      await world.run(800)
    }
    const degrees = nodes.map(({ replica }) => replica.mesh.neighbourhood.membership.degree)
    return degrees.reduce((sum, { all, random }) => sum + all - random, 0)
  }
  expect([(await nearLinks(false)) > 0, await nearLinks(true)]).toEqual([true, 0])
})

test('a neighbour that says goodbye is remembered, so a node that only dials out finds it again', async () => {
  const world = new World(1)
  const [host] = await world.grow(1)
  const guest = world.add({ addresses: [], seeds: [], contacts: [host!.replica.self] })
  await world.settle()
  await world.finish(host!.host.stop())
  await world.run(200)
  host!.crash()
  host!.start()
  await world.until('they meet again', () => guest.status.neighbours.length === 1, 30_000)
  expect(world.up.map(({ status }) => status.neighbours.length)).toEqual([1, 1])
})

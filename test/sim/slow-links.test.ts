import { expect, test } from 'vitest'
import { long, variants } from '../length.ts'
import { every, fill, noise } from './lines.ts'
import type { Line } from './network.ts'
import type { SimNode } from './node.ts'
import { World } from './world.ts'

async function pair(line: (world: World) => Line, options = {}) {
  const world = new World(1, { latencyMs: () => 1 })
  const [hub] = (await world.grow(1)) as [SimNode]
  const device = world.create(options)
  device.line = line(world)
  device.start()
  await world.until('they link', () => world.isOneTree())
  await world.run(30_000)
  device.logged.length = 0
  const [link] = device.replica.mesh.links
  return { world, hub, device, link: link! }
}

/** TCP waits a round trip and more for a lost packet, and twice as long if that is lost again. */
const awful = ({ dice }: World): Line => ({
  bytesPerMs: 1.2,
  delayMs: 1500,
  stallMs() {
    let ms = 0
    for (let waitMs = 4000; dice.chance(0.05) && waitMs < 32_000; waitMs *= 2) ms += waitMs
    return ms
  },
})

test.each(variants([{ addresses: [] }, {}, { metered: true }]))(
  'a link of 9.6 kbit/s, 3 s and one loss in 20 replicates, and stays up without a warning: %j',
  async (options) => {
    const { world, hub, device, link } = await pair(awful, options)
    await world.finish(hub.write({ op: 'put', key: 'large', value: noise(100_000) }))
    const stop = every(world, 5000, (turn) => (turn % 2 ? hub : device).put(`k${turn}`, 'v'))
    await world.run(600_000)
    stop()
    await world.settle()
    expect([link.channel.isOpen, hub.logged, device.logged]).toEqual([true, [], []])
  },
)

long('a frame that takes longer than any timeout keeps its link alive', async () => {
  const { world, hub, device, link } = await pair(() => ({ bytesPerMs: 10_000, delayMs: 10 }))
  await fill(world, hub, 3000)
  await world.settle()
  device.line = { bytesPerMs: 4, delayMs: 10 }
  await fill(world, hub, 200, 'b/')
  await world.until('it has come', () => device.get('b/199'))
  expect([link.channel.isOpen, device.logged]).toEqual([true, []])
})

test('a slow link that has died is noticed all the same', async () => {
  const { world, device, link } = await pair(awful)
  world.partition([device])
  expect(await world.until('it is closed', () => !link.channel.isOpen)).toBeLessThan(125_000)
})

test.each([
  { bytesPerMs: 6250, delayMs: 150, count: 40_000, queueMs: 450 },
  { bytesPerMs: 125, delayMs: 10, count: 2000, queueMs: 200 },
])('the window fills $bytesPerMs kB/s, and queues little', async ({ count, queueMs, ...line }) => {
  const { world, hub, device, link } = await pair(() => line)
  const value = noise(100_000)
  for (let i = 0; i < count / 100; i++) void hub.write({ op: 'put', key: `k${i}`, value }).then(() => {})
  const received = () => link.traffic.receivedBytes
  await world.until('a third has come', () => received() > count * 200)
  const [before, startedAt] = [received(), world.scheduler.now]
  await world.until('most has come', () => received() > count * 700)
  expect((received() - before) / (world.scheduler.now - startedAt)).toBeGreaterThan(0.9 * line.bytesPerMs)
  expect([...hub.replica.mesh.links][0]!.window.queueMs).toBeLessThan(queueMs)
  expect(device.logged).toEqual([])
})

test.each([
  ['a narrow link', { bytesPerMs: 100, delayMs: 0 }, true],
  ['a long link', { bytesPerMs: 100_000, delayMs: 50 }, true],
  ['a local network', { bytesPerMs: 100_000, delayMs: 0 }, false],
])('text over %s is compressed only if that pays', async (_, line, pays) => {
  const { world, hub, link } = await pair(() => line)
  for (let i = 0; i < 100; i++) void hub.put(`k${i}`, `value ${i} `.repeat(1000))
  await world.run(100)
  await world.settle()
  expect(link.traffic.receivedBytes < 200_000).toBe(pays)
})

import { describe, expect, test } from 'vitest'
import type { ReplicaOptions } from '#daemon/replica/replica'
import { long } from '../length.ts'
import { Disk } from './disk.ts'
import type { SimNode } from './node.ts'
import { World } from './world.ts'

const KEEP_MS = 10_000
const SHORT = { logRetentionMs: 1000, tombstoneRetentionMs: 1000, retryWindowMs: 1000, logMaxBytes: 2000 }
const keysOf = (node: SimNode) =>
  node.replica.read((reader) => reader.list('r/', undefined, 10_000).entries.map(({ key }) => key))
const reading = (index: number) => `r/${String(index).padStart(4, '0')}`

async function site(options: Partial<ReplicaOptions> = { keepMs: KEEP_MS }, replica = {}) {
  const world = new World(1, { replica })
  const [hub] = (await world.grow(1)) as [SimNode]
  const sensors = [0, 1].map(() => world.add({ scope: [], sendOnly: ['r'], ...options }))
  await world.until('they are linked', () => sensors.every(({ status }) => status.uplink!.connected))
  return { world, hub, sensor: sensors[0]!, other: sensors[1]! }
}

test('a sensor keeps a window of its own readings, and hears nothing of the others', async () => {
  const { world, hub, sensor, other } = await site()
  await world.run(5000)
  const before = other.status.traffic.receivedBytes
  await world.run(60_000)
  const idle = other.status.traffic.receivedBytes - before
  for (let i = 0; i < 60; i++) {
    void sensor.put(reading(i), 'x'.repeat(100))
    await world.run(1000)
  }
  expect(other.status.traffic.receivedBytes - before).toBeLessThan(2.1 * idle)
  expect([keysOf(hub).length, keysOf(other), other.replica.store.vector.size]).toEqual([60, [], 0])
  expect(keysOf(sensor).slice(-9)).toEqual(keysOf(hub).slice(-9))
  expect(keysOf(sensor).length).toBeLessThan(20)
  await world.settle()
})

test('--keep-size keeps the youngest that fit', async () => {
  const { world, hub, sensor } = await site({ keepBytes: 10_000 })
  for (let i = 0; i < 100; i++) {
    void sensor.put(reading(i), 'x'.repeat(1000))
    await world.run(1000)
  }
  await world.run(30_000)
  const kept = keysOf(sensor)
  expect([kept.length >= 8 && kept.length <= 11, kept]).toEqual([true, keysOf(hub).slice(-kept.length)])
})

test('an undelivered reading is never dropped, and a full disk refuses the next', async () => {
  const { world, hub, sensor } = await site({ keepMs: 1000, keepBytes: 100 }, SHORT)
  world.partition([sensor])
  for (let i = 0; i < 30; i++) await world.finish(sensor.put(reading(i), 'x'.repeat(200)))
  sensor.disk.isFull = true
  expect(await world.finish(sensor.put(reading(30), 'v'))).toBeUndefined()
  await world.run(300_000)
  sensor.disk.isFull = false
  sensor.crash()
  sensor.start()
  await world.run(60_000)
  expect(keysOf(sensor).length).toBe(30)

  world.heal()
  await world.until('all is delivered, and dropped', () => keysOf(hub).length === 30 && keysOf(sensor).length === 0)
  await world.settle()
})

describe.each([
  ['log', {}],
  ['diff', SHORT],
])('by %s,', (by, replica) => {
  /** Writes while cut off, with so much after it that a short log has lost it. */
  async function writeAway(world: World, hub: SimNode, sensor: SimNode, write: () => Promise<unknown>) {
    const { merged } = hub.status.diffs
    world.partition([sensor])
    await world.run(15_000)
    await world.finish(write())
    for (let i = 0; i < 20; i++) {
      void sensor.put(reading(i), 'x'.repeat(500))
      await world.run(500)
    }
    world.heal()
    await world.settle()
    expect(hub.status.diffs.merged > merged ? 'diff' : 'log').toBe(by)
  }

  test("a put replaces the device's own value, though it has dropped that, and no other", async () => {
    const { world, hub, sensor, other } = await site(undefined, replica)
    await world.finish(
      Promise.all([sensor.put('r/last', 'old'), other.put('r/last', 'theirs'), sensor.put('r/k', 'v')]),
    )
    await world.until('it is dropped', () => keysOf(sensor).length === 0)
    sensor.crash()
    sensor.start()
    await writeAway(world, hub, sensor, () => sensor.put('r/last', 'new'))
    expect(hub.get('r/last')).toMatchObject({ value: 'new', conflicts: ['theirs'] })
    expect(hub.get('r/k')?.value).toBe('v')
  })

  test('increments add up across dropping and restarts', async () => {
    const { world, hub, sensor, other } = await site(undefined, replica)
    const add = (node: SimNode, by: bigint) => node.write({ op: 'incr', key: 'r/n', by })
    await world.finish(Promise.all([add(sensor, 1n), add(other, 10n)]))
    await world.run(6 * KEEP_MS)
    await world.finish(add(sensor, 100n))
    sensor.crash()
    sensor.start()
    await world.run(6 * KEEP_MS)
    await writeAway(world, hub, sensor, () => add(sensor, 1000n))
    expect(hub.get('r/n')?.value).toBe(1111n)
  })
})

long('a sensor stops dropping readings that its only hub says it lacks', async () => {
  const world = new World(1, { replica: SHORT })
  const hub = world.add()
  const sensor = world.add({ scope: [], sendOnly: ['r'], keepMs: 120_000 })
  await world.finish(sensor.put('r/first', 'v'))
  await world.until('it is dropped', () => sensor.replica.keeper!.dropped === 1)
  for (let i = 0; i < 10; i++) await world.finish(sensor.put(`r/${i}`, 'v'))
  await world.run(30_000)
  hub.crash()
  hub.replaceDisk(new Disk())
  hub.start()
  await world.until('it is blocked', () => sensor.status.uplink!.blockedBy.length > 0)
  expect(keysOf(sensor).length).toBe(10)
  await world.run(150_000)
  await world.finish(sensor.host.rejoin(10_000))
  await world.run(30_000)
  expect(keysOf(hub).length).toBe(10)
})

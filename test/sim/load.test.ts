import { expect, test } from 'vitest'
import { Refusal } from '#crdt/errors'
import { MAX_VALUE_BYTES } from '#crdt/value'
import { WINDOW_BYTES } from '#overlay/window'
import { World } from './world.ts'

test('a frozen neighbour slows nobody else, and is sent no more than a window', async () => {
  const world = new World(1, { latencyMs: () => 5 })
  await world.grow(5)
  await world.run(5000)
  const writer = world.up.find(({ status }) => status.root === status.peer)!
  const [frozen, healthy] = world.up.filter((node) => node !== writer)
  const link = [...writer.replica.mesh.links].find(({ member }) => member.name === frozen!.name)!
  frozen!.process!.freeze()
  for (let i = 0; i < 200; i++) {
    void writer.put('k', `${i}`.padEnd(50_000))
    await world.run(25)
    expect(String(healthy!.get('k')?.value).trim()).toBe(`${i}`)
  }
  expect(link.feed.operationsSent * 50_000).toBeLessThan(WINDOW_BYTES.most)
  frozen!.process!.thaw()
  await world.settle()
})

test('writes that come faster than the disk are pushed back, and each accepted one is kept', async () => {
  const world = new World(1)
  const [node] = await world.grow(2)
  node!.disk.syncMs = 1000
  const writes = [{ op: 'incr', key: 'n', by: 1n }] as const
  const outcomes = Promise.allSettled(
    Array.from({ length: 6000 }, () => node!.submit(writes, () => node!.replica.write(writes))),
  )
  const refusals = (await world.finish(outcomes)).flatMap((outcome) =>
    outcome.status === 'rejected' ? [outcome.reason] : [],
  )
  expect(refusals.length).toBeGreaterThan(1000)
  expect(refusals.every((refusal) => refusal instanceof Refusal && refusal.code === 'overloaded')).toBe(true)
  await world.until('both agree', () => world.isConverged())
  expect(world.up.map((each) => each.get('n')?.value)).toEqual(world.up.map(() => BigInt(6000 - refusals.length)))
})

test('writes that arrive during one sync share the next', async () => {
  const world = new World(1)
  const [node] = await world.grow(1)
  node!.disk.syncMs = 50
  let groups = 0
  node!.replica.observers.add(() => groups++)
  for (let i = 0; i < 200; i++) {
    void node!.put(`k${i}`, 'v')
    await world.run(1)
  }
  await world.run(200)
  expect(node!.get('k199')).toBeDefined()
  expect(groups).toBeLessThanOrEqual(6)
})

test('a value at the limit crosses a slow link, and heartbeats get through beside it', async () => {
  const world = new World(1, { latencyMs: () => 300 })
  const [a, b] = await world.grow(2)
  await world.run(5000)
  world.network.bytesPerMs = 30
  const [link] = a!.replica.mesh.links
  void a!.put('big', 'x'.repeat(MAX_VALUE_BYTES))
  await world.until('it arrives', () => b!.applied.length > 0, 300_000)
  await world.settle()
  expect(link!.channel.isOpen).toBe(true)
})

test('a later write replaces what it saw, whatever the clocks say', async () => {
  const world = new World(1)
  const nodes = await world.grow(3)
  const year = 365 * 86_400_000
  for (const [round, offsetMs] of [year, -60 * year, 0, -1000, year, -60 * year].entries()) {
    const node = nodes[round % 3]!
    node.clockOffsetMs = offsetMs
    await world.finish(
      node.write(
        { op: 'put', key: 'k', value: `${round}` },
        { op: 'map.put', key: 'm', field: 'f', value: `${round}` },
      ),
    )
    await world.settle()
    for (const each of nodes) {
      expect(each.get('k')).toEqual({ type: 'register', value: `${round}`, conflicts: [] })
      expect(each.get('m')).toEqual({ type: 'map', value: [['f', `${round}`]], conflicts: [] })
    }
  }
})

test('a hole in a sequence resets the link, and is never skipped', async () => {
  const world = new World(1)
  const [a, b] = await world.grow(2)
  await world.finish(a!.put('k', '1'))
  await world.settle()
  const [link] = a!.replica.mesh.links
  link!.progress.confirmed.raise(a!.replica.writer.origin, a!.replica.store.vector.get(a!.replica.writer.origin) + 1)
  await world.finish(Promise.all([a!.put('skipped', '2'), a!.put('k', '3')]))
  await world.settle()
  expect(b!.logged.join()).toMatch(/a hole before/)
  expect(b!.get('skipped')?.value).toBe('2')
})

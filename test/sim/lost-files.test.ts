import { expect, test } from 'vitest'
import { Disk } from './disk.ts'
import type { SimNode } from './node.ts'
import { World } from './world.ts'

const KEYS = Array.from({ length: 20 }, (_, i) => `k${i}`)
const warnings = (node: SimNode) => node.status.warnings.map(({ code }) => code)

/** `node` has joined by diff and logged one more write. `away` has missed a delete whose tombstone is gone. */
async function afterJump(writer: 'source' | 'node') {
  const world = new World(1, { replica: { logRetentionMs: 1000, tombstoneRetentionMs: 1000 } })
  const [source, away] = (await world.grow(2)) as [SimNode, SimNode]
  await world.finish(source.write(...['gone', ...KEYS].map((key) => ({ op: 'put', key, value: 'v' }) as const)))
  await world.run(3000)
  away.crash()
  const [node] = (await world.grow(1, { logRetentionMs: 3_600_000, patchBytes: 0 })) as [SimNode]
  await world.settle()
  await world.finish({ source, node }[writer].write({ op: 'delete', key: 'gone' }))
  await world.run(3000)
  for (const each of [source, node]) each.crash()
  return { world, source, away, node }
}

test.each(['source', 'node'] as const)(
  'a node that lost its cells after a diff claims nothing, warns, and is refilled (last write by the %s)',
  async (writer) => {
    const { world, source, away, node } = await afterJump(writer)
    node.replaceDisk(node.disk.withFileOf(new Disk(), 'cells'))
    expect([node.start().replica.store.vector.size, warnings(node)]).toEqual([0, ['data_missing']])
    Object.assign(away.options, { seeds: [node.address] })
    away.start()
    await world.run(10_000)
    source.start()
    await world.settle()
    expect(world.up.map((each) => KEYS.filter((key) => each.get(key)).length)).toEqual([20, 20, 20])
  },
)

test('a log of format 1, which does not say what it was written on, is not replayed over a hole', async () => {
  const { world, node } = await afterJump('source')
  for (const segment of node.disk.segments.values()) segment.base = undefined
  node.replaceDisk(node.disk.withFileOf(new Disk(), 'cells'))
  expect(node.start().replica.store.vector.size).toBe(0)
  world.assertSound()
})

test('a node whose log reaches back to its start loses nothing with its cells', async () => {
  const world = new World(1)
  const [node] = (await world.grow(1)) as [SimNode]
  for (const key of KEYS) {
    await world.finish(node.put(key, 'v'))
    await world.finish(node.replica.committer.checkpointer.save())
  }
  node.crash()
  node.replaceDisk(node.disk.withFileOf(new Disk(), 'cells'))
  expect(KEYS.filter((key) => (node.isUp ? node : node.start()).get(key))).toEqual(KEYS)
})

test('a segment from another past is never sent in place of the one that was checkpointed', async () => {
  const world = new World(1)
  const [node] = (await world.grow(1)) as [SimNode]
  await world.finish(node.put('k', 'forgotten'))
  const other = node.disk.clone()
  node.crash()
  node.replaceDisk(new Disk())
  await world.finish(node.start().put('k', 'present'))
  await world.finish(node.replica.committer.checkpointer.save())
  node.crash()
  node.replaceDisk(node.disk.withFileOf(other, 0))
  node.start()
  const [peer] = await world.grow(1)
  await world.settle()
  expect(peer!.get('k')).toMatchObject({ value: 'present', conflicts: [] })
})

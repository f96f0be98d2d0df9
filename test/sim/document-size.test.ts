import * as Automerge from '@automerge/automerge'
import { expect, test } from 'vitest'
import { Reader } from '#crdt/read'
import type { Write } from '#crdt/write'
import { Documents } from '#daemon/documents/documents'
import { inCausalOrder } from '#daemon/documents/history'
import { long } from '../length.ts'
import type { SimNode } from './node.ts'
import { World } from './world.ts'

const create: Write = { op: 'doc.patch', key: 'd', patch: [] }

/** Changes that each build on the one before. Their messages give them a size, at no cost to Automerge. */
function padding(node: SimNode, count: number): Write {
  const doc = Automerge.load<any>(node.replica.writer.documents.save(node.replica.store, 'd') as Uint8Array)
  const backend = Automerge.getBackend(doc)
  const changes = Array.from({ length: count }, () => backend.getChangeByHash(backend.emptyChange('x'.repeat(3e6)))!)
  return { op: 'doc.apply', key: 'd', changes }
}

/** Two nodes apart, each with a document of 9 MB, and a reader on the first that has no memory to spare. */
async function apart() {
  const world = new World(1)
  const [a, b] = (await world.grow(2)) as [SimNode, SimNode]
  const write = (node: SimNode, ...writes: Write[]) => world.finish(node.replica.write(writes))
  await write(a, create)
  await world.until('both have it', () => b.get('d') !== undefined)
  world.partition([a])
  for (const node of [a, b]) await write(node, padding(node, 3))
  const documents = new Documents(undefined, 0)
  const meet = async () => {
    world.heal()
    await world.until('all agree', () => world.isConverged())
  }
  return { a, b, write, meet, documents, reader: () => new Reader(a.replica.store, 0, documents) }
}

long('an open document is closed when concurrent edits take it past what the node can open', async () => {
  const { a, write, meet, documents, reader } = await apart()
  expect(reader().get('d')).toMatchObject({ value: { text: '{}' } })
  await meet()
  expect(() => reader().get('d')).toThrow(/too large for this node to open/)
  expect(documents.openCount).toBe(0)

  const [whole, broken] = [1, 2].map(() => documents.save(a.replica.store, 'd') as any)
  const loaded = Automerge.load(Buffer.concat(await whole.toArray()))
  expect(Automerge.stats(loaded).numChanges).toBe(7)
  await write(a, { op: 'delete', key: 'd' })
  await expect(broken.toArray()).rejects.toThrow(/deleted while it was sent/)
})

long('edits that outlive a delete do not count towards the document that takes its place', async () => {
  const { a, write, meet, reader } = await apart()
  await write(a, { op: 'delete', key: 'd' }, { ...create, patch: [{ op: 'add', path: '/new', value: 1 }] })
  await write(a, padding(a, 3))
  await meet()
  expect(reader().get('d')).toMatchObject({ value: { text: '{"new":1}' } })
})

test('changes are put behind their dependencies, and those that lack one are set aside', () => {
  const given = ['d:bc', 'y:x', 'c:a', 'z:ya', 'b:a', 'a:0'].map((each) => ({
    hash: each[0]!,
    deps: [...each.slice(2)],
  }))
  const { ready, waiting } = inCausalOrder(given, (hash) => hash === '0')
  expect(ready.map(({ hash }) => hash).join('')).toMatch(/^a(bc|cb)d$/)
  expect(waiting.map(({ hash }) => hash).sort()).toEqual(['y', 'z'])
})

import * as Automerge from '@automerge/automerge'
import { describe, expect, test } from 'vitest'
import type { Write } from '#crdt/write'
import { automerge, unloadAutomerge } from '#daemon/documents/automerge'
import { measure, parseChange, stepsOf } from '#daemon/documents/change'
import { parseJson } from '#daemon/text/json'
import { long } from '../length.ts'
import { cellsOf } from '../rows.ts'
import type { SimNode } from './node.ts'
import { World } from './world.ts'

const SHORT = { replica: { logRetentionMs: 1000, tombstoneRetentionMs: 1000 } }
const patch = (...steps: object[]): Write => ({ op: 'doc.patch', key: 'a/d', patch: steps })
const add = (path: string, value: unknown) => patch({ op: 'add', path, value })
const splice = (index: number, insert: string, count = 0): Write => ({
  op: 'doc.splice',
  key: 'a/d',
  path: '/text',
  index,
  delete: count,
  insert,
})
const apply = (...changes: Uint8Array[]): Write => ({ op: 'doc.apply', key: 'a/d', changes })
const textOf = (node: SimNode) => (node.get('a/d')?.value as { text: string } | undefined)?.text
const read = (node: SimNode) => JSON.parse(textOf(node) ?? 'null')
const load = (node: SimNode) => Automerge.load<any>(node.replica.writer.documents.save(node.replica.store, 'a/d'))

async function cluster(count: number, options = {}) {
  const world = new World(1, options)
  const nodes = (await world.grow(count)) as [SimNode, SimNode, SimNode]
  const write = (node: SimNode, ...writes: Write[]) => world.finish(node.replica.write(writes))
  const agree = async () => {
    await world.run(100)
    await world.until('all agree', () => world.isConverged())
    expect(new Set(world.up.map(textOf)).size).toBe(1)
    return read(nodes[0])
  }
  return { world, nodes, write, agree }
}

test('one client that edits through two nodes, also across restarts and a diff, has its edits merged', async () => {
  const {
    world,
    nodes: [a, b],
    write,
    agree,
  } = await cluster(2, SHORT)
  world.partition([a])
  for (const node of [a, b]) await write(node, add('/text', 'Hello'), add('/list', []))
  await write(a, splice(0, '¡'))
  await write(b, splice(5, ' \u{1f30d}'))
  a.crash()
  await write(a.start(), splice(1, 'J', 1))
  await world.run(15_000)
  world.heal()
  expect((await agree()).text).toBe('¡Jello \u{1f30d}')
  expect(a.status.diffs.merged).toBeGreaterThan(0)
  await write(a, splice(9, '!'))
  expect((await agree()).text).toBe('¡Jello \u{1f30d}!')
  expect(b.get('a/d')!.conflicts).toEqual([])
})

test('concurrent values show as conflicts, and a cloudlet gets the documents of its buckets', async () => {
  const {
    world,
    nodes: [a, b],
    write,
    agree,
  } = await cluster(2)
  await write(a, add('/n', 0))
  await agree()
  await world.finish(Promise.all([a.replica.write([add('/n', 1)]), b.replica.write([add('/n', 2)])]))
  const [cloudlet] = await world.grow(1, { scope: ['a'] })
  const { n } = await agree()
  expect(cloudlet!.get('a/d')!.conflicts).toEqual([{ text: `{"path":"/n","value":${3 - n}}` }])
})

test('JSON Patch has all six steps, and keeps long numbers and __proto__', async () => {
  const {
    nodes: [node],
    write,
  } = await cluster(1)
  await write(node, add('', parseJson('{"a":{"b":[1,2]},"__proto__":{"x":null},"ns":1734567890123456789,"f":1.5}')))
  await write(
    node,
    patch(
      { op: 'test', path: '/a', value: { b: [1, 2] } },
      { op: 'add', path: '/a/b/-', value: 'end' },
      { op: 'add', path: '/a/b/0', value: true },
      { op: 'replace', path: '/a/b/1', value: {} },
      { op: 'copy', from: '/a/b', path: '/c~1d' },
      { op: 'move', from: '/f', path: '/a/f' },
      { op: 'remove', path: '/a/b' },
    ),
  )
  expect(textOf(node)).toBe('{"__proto__":{"x":null},"a":{"f":1.5},"c/d":[true,{},2,"end"],"ns":1734567890123456789}')
})

test('an edit is not shown before its sync', async () => {
  const {
    world,
    nodes: [node],
    write,
  } = await cluster(1)
  await write(node, add('/text', 'old'))
  node.disk.syncMs = 1000
  void node.replica.write([splice(0, 'new', 3)])
  await world.run(500)
  expect([read(node).text, load(node).text]).toEqual(['old', 'old'])
  await world.run(600)
  expect(read(node).text).toBe('new')
})

describe('a bad change is refused where it enters, and the document goes on', () => {
  const edited = (doc: any, value: number) =>
    Automerge.change(doc, (draft: any) => void Object.assign(draft, { value }))
  const last = (doc: any) => Automerge.getLastLocalChange(doc)!
  const forged = (doc: any, fields: object) =>
    Automerge.encodeChange({ ...Automerge.decodeChange(last(edited(doc, 1))), ...fields })

  test.each<[string, (doc: any) => Write[], RegExp]>([
    ['junk', () => [apply(Buffer.from('not a change at all'))], /not an Automerge change/],
    [
      'a flipped bit',
      (doc) => [apply(last(edited(doc, 1)).map((byte, at) => (at === 50 ? byte ^ 1 : byte)))],
      /damaged/,
    ],
    ['a missing dependency', (doc) => [apply(last(edited(edited(doc, 1), 2)))], /lacks its dependency/],
    [
      'a reused number',
      (doc) => [apply(...[1, 2].map((value) => last(edited(Automerge.clone(doc, 'aa'), value))))],
      /another change number 1/,
    ],
    ['a skipped number', (doc) => [apply(forged(doc, { seq: 5 }))], /lacks its dependency/],
    [
      'an edit of no object',
      (doc) => [
        apply(forged(doc, { ops: [{ action: 'set', obj: '99@abcd', key: 'x', value: 1, datatype: 'int', pred: [] }] })),
      ],
      /Automerge refuses/,
    ],
    [
      'a failed test',
      () => [patch({ op: 'add', path: '/x', value: 1 }, { op: 'test', path: '/text', value: 'no' })],
      /test at "\/text" failed/,
    ],
    [
      'a table',
      (doc) => [apply(forged(doc, { ops: [{ action: 'makeTable', obj: '_root', key: 't', pred: [] }] }))],
      /does not suit/,
    ],
    [
      'a name in a text',
      (doc) => [
        apply(
          forged(doc, {
            ops: [
              { action: 'set', obj: Automerge.getObjectId(doc, 'text'), key: 'x', value: 1, datatype: 'int', pred: [] },
            ],
          }),
        ),
      ],
      /does not suit/,
    ],
    ['too much text', () => [splice(0, 'x'.repeat(400_000))], /at most 400000 operations/],
    ['half an emoji', () => [splice(0, '\u{1f600}'), splice(1, '', 1)], /middle of a character/],
    ['a splice past the end', () => [splice(9, 'x')], /has 2 UTF-16 units/],
    ['a later op of the batch', () => [splice(0, 'x'), { op: 'incr', key: 'a/d', by: 1n }], /is a document/],
  ])('%s', async (_name, writes, cause) => {
    const {
      nodes: [node],
      write,
      agree,
    } = await cluster(2)
    await write(node, add('/text', 'ok'))
    await expect(write(node, ...writes(load(node)))).rejects.toThrow(cause)
    await write(node, splice(2, '!'))
    expect(await agree()).toEqual({ text: 'ok!' })
  })

  test('one actor number that two nodes accept apart wedges neither', async () => {
    const {
      world,
      nodes: [a, b],
      write,
      agree,
    } = await cluster(2)
    await write(a, add('/text', 'ok'))
    await agree()
    const base = load(a)
    world.partition([a])
    for (const [value, node] of [a, b].entries()) {
      await write(node, apply(last(edited(Automerge.clone(base, 'aa'), value))))
      await write(node, splice(0, `${value}`))
    }
    world.heal()
    await agree()
    for (const node of [a, b]) await write(node, add(`/${node.name}`, true))
    expect(await agree()).toMatchObject({ n0: true, n1: true })
    expect(Automerge.getHeads(load(a))).toEqual(Automerge.getHeads(load(b)))
  })
})

test('an edit of a document that was deleted meanwhile is deleted too, and stays so when the document is made again', async () => {
  const {
    world,
    nodes: [a, b],
    write,
    agree,
  } = await cluster(2, { replica: { ...SHORT.replica, retryWindowMs: 1000 } })
  await write(a, add('/text', 'first'))
  await agree()
  await world.finish(
    Promise.all([a.replica.write([{ op: 'delete', key: 'a/d' }]), b.replica.write([splice(0, 'late ')])]),
  )
  expect(await agree()).toBeNull()
  await world.run(10_000)
  await write(b, add('/text', 'first'))
  await write(b, splice(0, 'new '))
  expect(await agree()).toEqual({ text: 'new first' })
  expect(Automerge.getAllChanges(load(a))).toHaveLength(2)

  await write(a, { op: 'delete', key: 'a/d' })
  await world.run(10_000)
  expect(cellsOf(a.replica.store)).toEqual([])
})

test.each([
  ['makes the same skeleton', true],
  ['is left alone for longer than every retention', false],
])('edits that build on one which outlived a delete are kept when another node %s', async (_name, creates) => {
  const {
    world,
    nodes: [a, b, c],
    write,
    agree,
  } = await cluster(3, { replica: { ...SHORT.replica, retryWindowMs: 60_000 } })
  const skeleton = add('/items', [])
  const meet = async (one: SimNode, other: SimNode) => {
    world.partition([one, other])
    await world.until('two meet', () => world.isConverged([one, other]))
    world.network.isCut = () => true
  }
  await write(a, skeleton)
  await agree()
  world.network.isCut = () => true
  await write(b, add('/items/-', 'late'))
  await write(a, { op: 'delete', key: 'a/d' })
  await meet(a, c)
  await write(a, skeleton)
  await meet(b, c)
  expect(read(c)).toBeNull()
  await meet(a, b)
  for (const item of [1, 2, 3]) await write(a, add('/items/-', item))
  if (creates) await write(c, skeleton)
  else await world.run(200_000)
  expect(read(c)).toEqual(creates ? { items: [] } : null)
  world.heal()
  expect((await agree()).items).toEqual(['late', 1, 2, 3])
})

test('the operations of a change or a saved document are read as Automerge would decode them', () => {
  const first = Automerge.from<any>({ text: 'x'.repeat(5000), list: [1, 'a', {}, null], n: new Automerge.Counter(1) })
  const second = Automerge.change(Automerge.clone(first), (draft) => {
    draft.list.splice(0, 2, { '': [true] })
    draft.n.increment(2)
    Automerge.splice(draft, ['text'], 9, 3, 'é')
  })
  const changes = Automerge.getAllChanges(second)
  const decoded = changes.map((change) => Automerge.decodeChange(change).ops as any[])
  expect(changes.map((change) => [...stepsOf(parseChange(change))])).toEqual(
    decoded.map((ops) =>
      ops.map(({ action, obj, key, insert }) => ({
        action,
        object: obj,
        isNamed: key !== undefined,
        inserts: !!insert,
      })),
    ),
  )
  expect(measure(Automerge.save(second)).ops).toBe(decoded.flat().filter(({ action }) => action !== 'del').length)
  expect(measure(Buffer.concat([Automerge.save(first), changes[1]!]))).toMatchObject({
    ops: decoded.flat().length,
    changes: 2,
  })
})

long('a saved document that holds too much is refused before it is loaded, and so are too many', async () => {
  const {
    nodes: [node],
    write,
  } = await cluster(1)
  // No actors, heads or changes, and one column that repeats an action 2 ** 27 times.
  const body = [0, 0, 0, 1, 0x42, 6, 0x80, 0x80, 0x80, 0xc0, 0, 1]
  const saved = Uint8Array.of(0x85, 0x6f, 0x4a, 0x83, 0, 0, 0, 0, 0, body.length, ...body)
  await expect(write(node, apply(saved))).rejects.toThrow(/at most 400000 operations/)

  const withBytes = (count: number) => {
    let document = Automerge.init<any>()
    for (let index = 0; index < count; index++)
      document = Automerge.change(document, (draft) => Object.assign(draft, { [index]: new Uint8Array(3e6) }))
    return Automerge.save(document)
  }
  const [fits, other] = [withBytes(4), withBytes(2)]
  await expect(write(node, apply(Buffer.concat([fits, other])))).rejects.toThrow(/holds at most 16 MiB/)
  await expect(write(node, apply(fits, fits, fits))).rejects.toThrow(/One write brings at most/)
  await write(node, apply(fits))
  await expect(write(node, apply(other))).rejects.toThrow(/holds at most 16 MiB/)
})

test('documents go on after Automerge has been unloaded to free its memory', async () => {
  const {
    nodes: [node],
    write,
  } = await cluster(1)
  await write(node, add('/text', 'ok'), splice(2, '!'))
  const before = automerge()
  node.replica.writer.documents.close()
  unloadAutomerge()
  await write(node, splice(3, '?'))
  expect([read(node), automerge() === before]).toEqual([{ text: 'ok!?' }, false])
})

long('however many documents are touched, few stay open', async () => {
  const {
    nodes: [node],
    write,
  } = await cluster(1)
  const keys = Array.from({ length: 1000 }, (_, i) => `d/${i}`)
  await write(node, ...keys.flatMap((key) => [add('/text', key), splice(0, '>')].map((each) => ({ ...each, key }))))
  expect(node.replica.read((reader) => reader.list('d/', undefined, 5000)).entries).toHaveLength(1000)
  expect(node.replica.writer.documents.openCount).toBeLessThanOrEqual(64)
})

import fc from 'fast-check'
import { expect, test, vi } from 'vitest'
import { isIndexRow } from '#crdt/cell-id'
import { compareText } from '#crdt/key'
import { valueAt } from '#crdt/query/json-text'
import { canonical, rankOf } from '#crdt/query/rank'
import { Selection } from '#crdt/query/selection'
import { Reader } from '#crdt/read'
import { Json } from '#crdt/value'
import { toFilter } from '#daemon/api/filters'
import { toValue } from '#daemon/api/schemas'
import { holds } from '#daemon/replica/reading/conditions'
import { versionOf } from '#daemon/text/version'
import { long, seeds } from '../length.ts'
import { plainQuery } from '../plain-query.ts'
import { ask, shownBy } from './asking.ts'
import { Mirror } from './mirror.ts'
import type { SimNode } from './node.ts'
import { World } from './world.ts'

const number = fc.oneof(fc.integer({ min: -3, max: 3 }), fc.constantFrom(-1.2, -1.23, 0.5, 10, 1e21, -1e-7))
const text = fc.constantFrom('', 'a', 'a\0', 'a\x01', 'a\x02b', 'a"\\', 'ab', '\uffff', '\u{10000}')
const scalar = fc.oneof(number, text, fc.boolean(), fc.constant(null))
const item = fc.oneof(
  scalar,
  scalar,
  fc.array(scalar, { maxLength: 2 }),
  fc.record({ 'c/d': scalar }, { noNullPrototype: true }),
)
const pointer = fc.constantFrom('', '/a', '/a', '/a', '/b', '/b', '/a/0', '/b/c~1d')
const key = fc.tuple(fc.constantFrom('p/', 'p/q', 'r/'), fc.nat(9)).map((parts) => parts.join(''))
const write = fc.oneof(
  {
    weight: 5,
    arbitrary: fc.record({
      op: fc.constant('put'),
      key,
      value: fc.oneof(fc.record({ a: item, b: item }), fc.record({ a: item }), scalar).map(toValue),
      ttlMs: fc.constantFrom(undefined, undefined, 50),
    }),
  },
  fc.record({ op: fc.constant('map.put'), key, field: fc.constantFrom('a', 'b'), value: item.map(toValue) }),
  fc.record({ op: fc.constant('incr'), key, by: fc.bigInt(-3n, 3n) }),
  fc.record({ op: fc.constant('delete'), key }),
)
const operators = fc.oneof(
  ...[number, text].map((bound: fc.Arbitrary<unknown>) =>
    fc.dictionary(fc.constantFrom('gt', 'gte', 'lt', 'lte'), bound, { minKeys: 1, maxKeys: 2 }),
  ),
)
const wanted = fc.oneof(
  scalar,
  operators,
  fc.record({ in: fc.array(item, { maxLength: 6 }) }),
  fc.record({ exists: fc.boolean() }),
)
const query = fc.record({
  prefix: fc.constantFrom('', 'p/', 'p/q'),
  where: fc.dictionary(pointer, wanted, { maxKeys: 2 }),
  orderBy: fc.option(pointer, { nil: undefined }),
  reverse: fc.boolean(),
})
const index = fc.record({
  name: fc.constantFrom('x', 'y', 'z'),
  prefix: fc.constantFrom('', 'p/'),
  fields: fc.uniqueArray(pointer, { minLength: 1, maxLength: 3 }),
})

test.each(seeds(10))('seed %i: every query and live query equals a plain filter, with any indexes', async (seed) => {
  const round = fc.record({
    writes: fc.array(write, { minLength: 10, maxLength: 30 }),
    index,
    saves: fc.boolean(),
    queries: fc.array(query, { minLength: 10, maxLength: 10 }),
  })
  let usefulByIndex = 0
  const property = fc.asyncProperty(fc.array(round, { minLength: 3, maxLength: 5 }), query, async (rounds, live) => {
    const world = new World(1)
    const node = world.add()
    const { replica } = node
    const mirror = new Mirror(world, live.prefix, false, live.where)
    await world.finish(mirror.connect(node))
    for (const { writes, index, saves, queries } of rounds) {
      await world.finish(Promise.all([...writes.map((each) => node.write(each as any)), replica.indexer.define(index)]))
      await world.run(saves ? 150 : 20)
      if (saves) await world.finish(replica.committer.checkpointer.save())
      const entries = replica.read(shownBy)
      for (const each of queries) {
        const { keys, index } = await ask(replica, each, 3)
        expect(keys).toEqual(plainQuery(entries, structuredClone(each)).map(({ key }) => key))
        if (index && keys.length > 1) usefulByIndex++
      }
      mirror.check()
    }
    world.assertSound()
  })
  await fc.assert(property, { seed, numRuns: 40 })
  expect(usefulByIndex).toBeGreaterThan(20)
})

test('numbers rank by their value, in any spelling and at any size', () => {
  const rising = [
    '-1e400',
    '-9007199254740993',
    '-9007199254740992',
    '-10',
    '-9.5',
    '-1.23',
    '-1.2',
    '-1e-400',
    '0',
    '1e-400',
    '0.1',
    '1',
    '9007199254740993',
    '1E+400',
  ]
  const ranks = rising.map((each) => rankOf(new Json(each)))
  expect([...new Set(ranks)].sort(compareText)).toEqual(ranks)
  expect(canonical(new Json('{"b": [-0.0, 1.50e2], "a": "\\u0041"}'))).toBe(
    canonical(new Json('{"a":"A","b":[0,150]}')),
  )
})

test('a pointer finds in JSON text what it finds in the parsed value', () => {
  const name = fc.constantFrom('a', '0', '1', '01', '"', '')
  const { tree } = fc.letrec((tie) => ({
    tree: fc.oneof(
      { maxDepth: 4 },
      fc.constantFrom('1', '"a,]}"', 'null', '[]', '{ }'),
      fc.array(tie('tree'), { maxLength: 3 }).map((items) => `[ ${items.join(' ,')}]`),
      // Some have a member twice.
      fc
        .array(fc.tuple(name, tie('tree')), { maxLength: 4 })
        .map((members) => `{${members.map(([name, value]) => `${JSON.stringify(name)} : ${value} `).join()}}`),
    ),
  }))
  const step = (value: any, name: string) =>
    value instanceof Object && Object.hasOwn(value, name) ? value[name] : undefined
  const property = fc.property(tree, fc.array(name, { maxLength: 3 }), (text, path) => {
    const found = valueAt(new Json(text as string), path)
    expect(found instanceof Json ? JSON.parse(found.text) : found).toEqual(
      path.reduce(step, JSON.parse(text as string)),
    )
  })
  fc.assert(property, { seed: 1, numRuns: 3000 })
})

test('halves of surrogate pairs rank apart from each other, and from the sign that replaces them', () => {
  expect(new Set(['\ud800', '\udc00', '\ufffd'].map((each) => rankOf(toValue(each)))).size).toBe(3)
})

const putMany = (node: SimNode, count: number, value: (i: number) => string) =>
  node.write(...Array.from({ length: count }, (_, i) => ({ op: 'put' as const, key: `k/${i}`, value: value(i) })))

test('a query without an index lets writes go on, and still shows one moment', async () => {
  const world = new World(1)
  const node = world.add()
  node.disk.syncMs = 0
  await world.finish(putMany(node, 3000, () => 'old'))
  const order: string[] = []
  const query = { prefix: 'k/', filter: toFilter({ '': 'old' }) }
  const counted = node.replica.queries.select({ query, most: 0, finish: ({ count }) => order.push(`counted ${count}`) })
  void node.put('k/999', 'new').then(() => order.push('written'))
  await world.finish(counted)
  expect(order).toEqual(['written', 'counted 3000'])
})

long('an index is built under writes, and leaves nothing behind when it is dropped', async () => {
  const world = new World(1)
  const node = world.add()
  await world.finish(putMany(node, 3000, (i) => `v${i % 7}`))
  await world.finish(node.replica.indexer.define({ name: 'v', prefix: 'k/', fields: [''] }))
  await world.finish(putMany(node, 2000, (i) => `v${i % 5}`))
  node.crash()
  node.start()
  const { replica } = node
  await world.until('it is ready', () => replica.indexer.list()[0]!.ready)
  const query = { prefix: 'k/', where: { '': 'v3' } }
  const keys = plainQuery(replica.read(shownBy), query).map(({ key }) => key)
  expect(await world.finish(ask(replica, query, 100))).toEqual({ keys, index: 'v' })
  await world.finish(replica.indexer.drop('v'))
  await world.run(1000)
  expect([...replica.store.scan('')].filter(([id, row]) => isIndexRow(id) || row.indexed)).toEqual([])
})

test('building and dropping an index end no snapshot, and a query whose index is dropped goes on without it', async () => {
  const world = new World(1)
  const node = world.add()
  const { queries, indexer } = node.replica
  await world.finish(putMany(node, 2000, (i) => `${i % 2}`.padEnd(10_000, 'x')))
  const snapshot = queries.openSnapshot(300_000)
  await world.finish(indexer.define({ name: 'v', prefix: 'k/', fields: [''] }))
  await world.until('it is ready', () => indexer.list()[0]!.ready)
  const query = { prefix: 'k/', filter: toFilter({ '': { gte: '1' } }) }
  const count = (snapshot?: string) =>
    queries.select({ query, snapshot, most: 0, finish: ({ count, index }) => [count, index?.name] })
  expect(await world.finish(count())).toEqual([1000, 'v'])
  const [counted] = await world.finish(Promise.all([count(), indexer.drop('v')]))
  expect(counted).toEqual([1000, undefined])
  await world.run(5000)
  expect(await world.finish(count(snapshot))).toEqual([1000, undefined])
})

test('a commit reads a key once for all the live queries that it does not match', async () => {
  const world = new World(1)
  const node = world.add()
  const readsWith = async (watches: number) => {
    for (let i = 0; i < watches; i++)
      await world.finish(new Mirror(world, 'k/', false, { '': `${watches} ${i}` }).connect(node))
    await world.run(100)
    const get = vi.spyOn(node.replica.store, 'get')
    await world.finish(putMany(node, 100, () => 'other'))
    const reads = get.mock.calls.length
    get.mockRestore()
    return reads
  }
  const [few, many] = [await readsWith(1), await readsWith(50)]
  expect(many).toBeLessThan(2 * few)
})

test('large values that do not match end a slice, in a map as in a register', async () => {
  const world = new World(1)
  const node = world.add()
  const value = toValue({ a: 'x'.repeat(600_000) })
  for (let i = 0; i < 6; i++) await world.finish(node.write({ op: 'map.put', key: `m/${i}`, field: 'f', value }))
  const query = { prefix: 'm/', filter: toFilter({ '/f/b': 1 }) }
  const selection = new Selection(query, 0, () => new Reader(node.replica.store, 0))
  expect([...selection.run([])].length).toBe(3)
})

test('conditions may pass over only so many deleted keys', async () => {
  const world = new World(1)
  const node = world.add()
  await world.finish(putMany(node, 2000, () => 'v'))
  await world.finish(node.write(...Array.from({ length: 2000 }, (_, i) => ({ op: 'delete' as const, key: `k/${i}` }))))
  const condition = { prefix: 'k/', version: versionOf([]) }
  const allHold = (count: number) =>
    node.replica.read((reader) =>
      Array(count)
        .fill(0)
        .every(() => holds(reader, condition)),
    )
  expect(allHold(10)).toBe(true)
  expect(() => allHold(10_000)).toThrow(/more than 100000 deleted/)
})

test('writers never wait for snapshots: the largest is dropped, and their number and time are bounded', async () => {
  const world = new World(1)
  const node = world.add()
  const { queries } = node.replica
  const fill = (count: number) => world.finish(putMany(node, count, () => 'x'.repeat(1_000_000)))
  await fill(10)
  const large = queries.openSnapshot(60_000)
  await fill(10)
  const small = queries.openSnapshot(60_000)
  await fill(8)
  expect(() => queries.snapshot(large)).toThrow(/too much has been written/)
  expect(queries.snapshot(small).bytes).toBeGreaterThan(8_000_000)
  for (let i = 1; i < 64; i++) queries.openSnapshot(1000)
  expect(() => queries.openSnapshot(1000)).toThrow(/64 snapshots/)
  await world.run(61_000)
  expect(() => queries.snapshot(small)).toThrow(/is gone/)
})

import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { long } from '../length.ts'
import { Events } from './events.ts'
import { clusterForTest } from './fixtures.ts'
import { Cluster, type Node, SHORT_RETENTION, until } from './harness.ts'

const cluster = new Cluster()
let node: Node
beforeAll(async () => {
  node = await cluster.add()
})
afterAll(() => cluster.close())

const keysIn = ({ json }: { json: any }) => json.entries.map(({ key }: any) => key)
const putAll = (on: Node, values: Record<string, unknown>) =>
  on.write(...Object.entries(values).map(([key, value]) => ({ op: 'put', key, value })))
const orders = (prefix: string, count: number) =>
  Object.fromEntries(
    Array.from({ length: count }, (_, i) => [`${prefix}${i}`, { at: i, status: i % 3 ? 'paid' : 'open' }]),
  )
const LATEST_OPEN = { where: { '/status': 'open' }, orderBy: '/at', reverse: true, limit: 2 }

test('lists go backwards, between two keys, without values, and count', async () => {
  await putAll(node, { 'l/a': 1, 'l/b': 2, 'l/c': 3, 'l/d': 4, l0: 5 })
  const list = (query: string) => node.http('GET', `/v1/kv?prefix=l/&${query}`)
  const first = await list('reverse&limit=3')
  expect([keysIn(first), keysIn(await list(`reverse&before=${first.json.next}`))]).toEqual([
    ['l/d', 'l/c', 'l/b'],
    ['l/a'],
  ])
  expect((await list('after=l/a&before=l/c&keys')).json).toEqual({
    entries: [{ key: 'l/b', type: 'register' }],
    next: null,
  })
  expect([(await list('count')).json, (await list('count&after=l/a')).json]).toEqual([{ count: 4 }, { count: 3 }])
})

test('a prefix is deleted in batches, but never an empty one', async () => {
  await putAll(node, { ...orders('d/', 2500), d0: 1 })
  await node.write({ op: 'set.add', key: 'd/set', member: 'm' })
  for (const query of ['', '?prefix=']) expect((await node.http('DELETE', `/v1/kv${query}`)).status).toBe(400)
  expect((await node.http('DELETE', '/v1/kv?prefix=d/')).json).toMatchObject({ deleted: 2501 })
  expect(await node.entries('d')).toMatchObject([{ key: 'd0' }])
})

test('a query gives the same pages with and without an index, and its cursor carries over', async () => {
  await putAll(node, orders('q/', 1500))
  await node.write(
    { op: 'map.put', key: 'q/map', field: 'status', value: 'open' },
    { op: 'map.put', key: 'q/map', field: 'at', value: 2000 },
    { op: 'doc.patch', key: 'q/doc', patch: [{ op: 'add', path: '', value: { status: 'open', at: 1999 } }] },
  )
  const query = (more: object = {}) => node.http('POST', '/v1/query', { prefix: 'q/', ...LATEST_OPEN, ...more })
  const plain = await query()
  expect([keysIn(plain), plain.json.index]).toEqual([['q/map', 'q/doc'], null])
  const made = await node.http('PUT', '/v1/indexes/open?wait&timeout=60s', { prefix: 'q/', fields: ['/status', '/at'] })
  expect(made.json).toEqual({ name: 'open', prefix: 'q/', fields: ['/status', '/at'], ready: true })
  expect((await query()).json).toEqual({ ...plain.json, index: 'open' })
  expect(keysIn(await query({ cursor: plain.json.next }))).toEqual(['q/1497', 'q/1494'])
  expect((await query({ count: true })).json).toEqual({ count: 502, index: 'open' })
  expect((await query({ cursor: plain.json.next, reverse: false })).json.detail).toMatch(/^cursor in the body/)
  expect((await node.http('DELETE', '/v1/indexes/open')).status).toBe(200)
  expect([(await query()).json, (await node.http('GET', '/v1/indexes')).json]).toEqual([plain.json, { indexes: [] }])
})

test.each([
  [{ where: [] }, /^where must be an object/],
  [{ where: { status: 1 } }, /^where\["status"\] must be named by a JSON Pointer/],
  [{ where: { '/a': { like: 'x' } } }, /^where\["\/a"\] has the unknown operator "like"/],
  [{ where: { '/a': { in: 1 } } }, /^where\["\/a"\]\.in must be a list/],
  [{ where: { '/a': { gt: null } } }, /^where\["\/a"\]\.gt must be a number or text/],
  [{ where: { '/a': { exists: 1 } } }, /^where\["\/a"\]\.exists must be true or false/],
  [{ where: { '/a': { gt: 5, lt: '9' } } }, /^where\["\/a"\] has a number and text/],
  ['{"where":{"/a":{"gt":5},"/a":{"lt":9}}}', /^where\["\/a"\] is given twice/],
  [{ orderBy: '/a~' }, /^orderBy in the body must be a JSON Pointer/],
  [{ cursor: 'x' }, /^cursor in the body/],
  [{ sort: '/a' }, /"sort"/],
])('the query %j is refused by its place', async (body, detail) => {
  expect((await node.http('POST', '/v1/query', body)).json).toMatchObject({
    status: 400,
    detail: expect.stringMatching(detail),
  })
})

test("a filter's text is data, and its numbers keep every digit", async () => {
  const text = `'; DROP TABLE cells; --\u0000"`
  const body = `{"ops":[{"op":"put","key":"n/1","value":{"n":9007199254740993,${JSON.stringify(text)}:${JSON.stringify(text)}}}]}`
  await node.http('POST', '/v1/write', body)
  await node.http('PUT', '/v1/indexes/text?wait', { prefix: 'n/', fields: [`/${text}`] })
  const find = async (where: string) => keysIn(await node.http('POST', '/v1/query', `{"prefix":"n/","where":${where}}`))
  expect(await find(JSON.stringify({ [`/${text}`]: text }))).toEqual(['n/1'])
  expect([await find('{"/n":9007199254740992}'), await find('{"/n":{"gt":9007199254740992}}')]).toEqual([[], ['n/1']])
})

test.each([
  ['a member called "value"', [{ value: 1 }]],
  ['half a surrogate pair', 'Ann\ud83d'],
])('a query and a watch find the same entry by %s', async (name, v) => {
  const prefix = `same${name.length}/`
  await putAll(node, { [`${prefix}it`]: { v }, [`${prefix}zero`]: { v: 0 } })
  const where = { '/v': v }
  expect(keysIn(await node.http('POST', '/v1/query', { prefix, where }))).toEqual([`${prefix}it`])
  const events = await Events.open(node, `prefix=${prefix}&where=${encodeURIComponent(JSON.stringify(where))}`)
  await events.next('reset')
  expect(await events.next('change')).toMatchObject({ entries: [{ key: `${prefix}it` }] })
})

test('a live query from now tells of keys as they begin and cease to match, and of no others', async () => {
  await putAll(node, { 'w/old': { open: true }, 'w/other': { open: false } })
  const events = await Events.open(node, `prefix=w/&from=now&where=${encodeURIComponent('{"/open":true}')}`)
  await events.next('ready')
  await node.put('w/other', { open: false, again: true })
  await node.put('w/new', { open: true })
  await node.put('w/old', { open: false })
  expect([await events.next('change'), await events.next('change')]).toMatchObject([
    { entries: [{ key: 'w/new' }], deleted: [] },
    { entries: [], deleted: ['w/old'] },
  ])
  expect((await node.http('GET', '/v1/watch?where=open')).json.detail).toMatch(/^where in the query must be JSON/)
})

test('every read of a snapshot shows the state at its opening, until it is closed', async () => {
  await putAll(node, { 's/a': 1, 's/b': 1 })
  const { snapshot } = (await node.http('POST', '/v1/snapshots')).json
  await node.write(
    { op: 'put', key: 's/a', value: 2 },
    { op: 'delete', key: 's/b' },
    { op: 'put', key: 's/c', value: 1 },
  )
  const at = `snapshot=${snapshot}`
  const entries = [
    { key: 's/a', value: 1 },
    { key: 's/b', value: 1 },
  ]
  expect((await node.http('GET', `/v1/kv?prefix=s/&${at}`)).json).toMatchObject({ entries, snapshot })
  expect((await node.http('POST', `/v1/query?${at}`, { prefix: 's/', where: { '': 1 } })).json).toMatchObject({
    entries,
    snapshot,
  })
  expect((await node.http('POST', `/v1/read?${at}`, { keys: ['s/a', 's/b'] })).json).toMatchObject({
    entries,
    snapshot,
  })
  expect((await node.http('GET', `/v1/kv/s/b?${at}`)).json).toMatchObject({ value: 1, snapshot })
  expect((await node.http('DELETE', `/v1/snapshots/${snapshot}`)).json).toEqual({ closed: true })
  expect((await node.http('GET', `/v1/kv/s/a?${at}`)).json).toMatchObject({ status: 410, code: 'snapshot_gone' })
})

describe('versions', () => {
  test('are entity tags, for reads and for writes', async () => {
    const put = async (headers: Record<string, string>) => (await node.http('PUT', '/v1/kv/v/tag', 'x', headers)).status
    expect([
      await put({ 'If-Match': '*' }),
      await put({ 'If-None-Match': '*' }),
      await put({ 'If-None-Match': '*' }),
    ]).toEqual([412, 200, 412])
    const { headers, json } = await node.http('GET', '/v1/kv/v/tag?versions')
    expect([headers.etag, Math.abs(Date.parse(json.writtenAt) - Date.now()) < 600_000]).toEqual([
      `"${json.version}"`,
      true,
    ])
    expect((await node.http('GET', '/v1/kv/v/tag', undefined, { 'If-None-Match': headers.etag })).status).toBe(304)
    const swaps = ['a', 'b', 'c'].map((value) =>
      node.http('PUT', '/v1/kv/v/tag', value, { 'If-Match': headers.etag, 'Idempotency-Key': value }),
    )
    expect((await Promise.all(swaps)).map(({ status }) => status).sort()).toEqual([200, 412, 412])
    const won = await node.get('v/tag')
    expect(
      (await node.http('PUT', '/v1/kv/v/tag', won, { 'If-Match': headers.etag, 'Idempotency-Key': won })).status,
    ).toBe(200)
    const ops = [
      { op: 'put', key: 'v/other', value: 1, ifVersion: null },
      { op: 'delete', key: 'v/tag', ifVersion: json.version },
    ]
    expect([(await node.http('POST', '/v1/write', { ops })).status, await node.get('v/other')]).toEqual([
      412,
      undefined,
    ])
  })

  test('and other conditions tell whether earlier reads still hold', async () => {
    await node.write({ op: 'put', key: 'c/a', value: { x: 1, y: [2] } }, { op: 'incr', key: 'c/n', by: 5 })
    const { entries, version } = (await node.http('GET', '/v1/kv?prefix=c/&versions')).json
    const read = (...conditions: object[]) => node.http('POST', '/v1/read', { keys: [], if: conditions })
    const holding = [
      { prefix: 'c/', version },
      { key: 'c/a', version: entries[0].version },
      { key: 'c/a', equals: { y: [2], x: 1 } },
      { key: 'c/n', atLeast: 5 },
      { key: 'c/new', absent: true },
    ]
    expect((await read(...holding)).json).toEqual({ entries: [], if: holding })
    await node.write(
      { op: 'put', key: 'c/new', value: 1 },
      { op: 'put', key: 'c/a', value: { x: 1 } },
      { op: 'incr', key: 'c/n', by: -1 },
    )
    for (const condition of holding)
      expect((await read(condition)).json).toMatchObject({ status: 409, code: 'changed' })
    expect((await read({ key: 'c/a' })).json.detail).toMatch(/^if\[0\] must have/)
  })
})

long('an index follows a kill, a diff and a change of buckets', async () => {
  const cluster = clusterForTest(SHORT_RETENTION)
  const hub = await cluster.add()
  const till = await cluster.add('--buckets', 'a')
  await till.http('PUT', '/v1/indexes/open?wait', { fields: ['/status', '/at'] })
  const finds = (...keys: string[]) =>
    until(`the index finds ${keys}`, async () => {
      const reply = await till.http('POST', '/v1/query', LATEST_OPEN)
      return reply.json.index === 'open' && String(keysIn(reply)) === String(keys)
    })
  await putAll(hub, { ...orders('a/', 3000), 'b/1': { status: 'open', at: 1e6 } })
  await finds('a/2997', 'a/2994')
  await till.stop('SIGKILL')
  await hub.write({ op: 'delete', key: 'a/2997' }, { op: 'put', key: 'a/1', value: { status: 'open', at: 5000 } })
  await until('the log is gone', async () => (await hub.status()).log.entries === 0)
  await till.start()
  await finds('a/1', 'a/2994')
  await till.http('POST', '/v1/buckets/add?timeout=60s', { buckets: ['b'] })
  await finds('b/1', 'a/1')
  await till.http('POST', '/v1/buckets/remove?timeout=60s', { buckets: ['a'] })
  await finds('b/1')
  expect((await till.http('POST', '/v1/check')).json).toMatchObject({ ok: true, keys: 1 })
})

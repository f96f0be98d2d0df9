import { once } from 'node:events'
import { createServer, type RequestListener, request } from 'node:http'
import type { AddressInfo } from 'node:net'
import { beforeAll, expect, onTestFinished, test } from 'vitest'
import { type Client, connect, ExactNumber, type Snapshot, type WatchEvent } from '#daemon/client/index'
import { long } from '../length.ts'
import { clusterForFile, clusterForTest } from './fixtures.ts'
import { type Node, until } from './harness.ts'

const cluster = clusterForFile()
let node: Node
let client: Client
beforeAll(async () => {
  node = await cluster.add()
  client = cluster.client([node])
})

const fill = (prefix: string, values: unknown[]) =>
  client.batch(values.map((value, at) => ({ op: 'put', key: `${prefix}${at}`, value: value as never })))
const keysOf = ({ entries }: { entries: ReadonlyArray<{ key: string }> }) => entries.map(({ key }) => key)

async function all<T>(items: AsyncIterable<T>): Promise<T[]> {
  const found = []
  for await (const item of items) found.push(item)
  return found
}

/** A client of a server of our own, which can pass requests on to the node. */
async function through(handle: (pass: (without?: string) => void, ...exchange: Parameters<RequestListener>) => void) {
  const server = createServer((incoming, outgoing) => {
    const pass = (without = '') => {
      const { method, headers } = incoming
      const forwarded = request(node.api + incoming.url, { method, headers }, (reply) => {
        delete reply.headers[without]
        reply.pipe(outgoing.writeHead(reply.statusCode!, reply.headers))
      })
      incoming.pipe(forwarded)
    }
    handle(pass, incoming, outgoing)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const proxied = connect({ nodes: [`127.0.0.1:${(server.address() as AddressInfo).port}`], timeout: 0, retryFor: 0 })
  onTestFinished(() => {
    proxied.close()
    server.close().closeAllConnections()
  })
  return proxied
}

test('lists, scans, keys and counts keep to a range, in either direction', async () => {
  await fill('range/', [0, 1, 2, 3, 4])
  const range = { after: 'range/0', before: 'range/4' }
  expect(await client.list('range/', { reverse: true, limit: 1 })).toEqual({
    entries: [{ key: 'range/4', type: 'register', value: 4 }],
    next: 'range/4',
  })
  const scanned = await all(client.scan('range/', { ...range, reverse: true, limit: 2 }))
  expect(scanned.map(({ value }) => value)).toEqual([3, 2, 1])
  expect(await all(client.keys('range/', { ...range, limit: 2 }))).toEqual(
    [1, 2, 3].map((at) => ({ key: `range/${at}`, type: 'register' })),
  )
  expect([await client.count('range/'), await client.count('range/', range)]).toEqual([5, 3])
})

test('a query pages in its order, and gives the same entries with an index', async () => {
  await fill(
    'orders/',
    [5, 9, 1, 7].map((total) => ({ total, open: total !== 7 })),
  )
  const options = { where: { '/open': true }, orderBy: '/total', reverse: true, limit: 2 }
  const first = await client.query('orders/', options)
  const second = await client.query('orders/', { ...options, cursor: first.next! })
  expect([keysOf(first), first.index]).toEqual([['orders/1', 'orders/0'], null])
  expect([keysOf(second), second.next]).toEqual([['orders/2'], null])
  expect(await client.count('orders/', { where: { '/total': { gt: 1, lte: 7 } } })).toBe(2)

  const index = { name: 'open', prefix: 'orders/', fields: ['/open', '/total'], ready: true }
  const { prefix, fields } = index
  expect(await client.createIndex('open', { prefix, fields, wait: true, timeout: '1m' })).toEqual(index)
  expect(await client.indexes()).toEqual([index])
  expect(await client.query('orders/', options)).toEqual({ ...first, index: 'open' })
  expect([await client.dropIndex('open'), await client.dropIndex('open')]).toEqual([true, false])
  expect(await client.indexes()).toEqual([])
})

test('numbers that a double cannot hold stay exact in filters and conditions', async () => {
  const [big, fine] = [2n ** 70n, new ExactNumber('0.10000000000000000001')]
  await fill('exact/', [{ n: big }, { n: big + 1n }, { n: fine }, { n: 0.1 }])
  const found = await client.query('exact/', { where: { '/n': { in: [big + 1n, fine] } } })
  expect(found.entries.map(({ value }) => value)).toEqual([{ n: big + 1n }, { n: fine }])
  expect(await client.read([], { if: [{ key: 'exact/0', equals: { n: big } }] })).toEqual([])
  await expect(client.read([], { if: [{ key: 'exact/1', equals: { n: big } }] })).rejects.toMatchObject({
    code: 'changed',
  })
})

test('a filter that would not arrive as it was given is refused', async () => {
  const invalid = { name: 'CoppiceError', code: 'invalid' }
  await expect(client.query('', { where: { '/a': undefined as never } })).rejects.toMatchObject(invalid)
  await expect(client.query('', { where: { '/a': Number.NaN } })).rejects.toMatchObject(invalid)
  await expect(client.count('', { where: { '/a': 1 }, after: 'a' })).rejects.toMatchObject(invalid)
  await expect(client.query('', { where: { a: 1 } })).rejects.toMatchObject(invalid)
})

test.each<[string, (client: any) => Promise<unknown>]>([
  ['"before"', (client) => client.deletePrefix('kept/', { before: 'kept/0' })],
  ['"limit"', (client) => client.deletePrefix('kept/', { limit: 1 })],
  ['"where"', (client) => client.list('kept/', { where: { '': 2 } })],
  ['"where"', (client) => client.count('kept/', { where: () => false })],
  ['"filter"', (client) => all(client.watch('kept/', { filter: { '': 2 } }))],
  ['"/a"', (client) => client.count('kept/', { '/a': 1 })],
  ['"after"', (client) => client.query('kept/', { after: 'kept/0' })],
  ['"ifAbsent"', (client) => client.put('kept/0', 2, { ifAbsent: true })],
  ['"ifVersion"', (client) => client.batch([{ op: 'delete', key: 'kept/0' }], { ifVersion: 'v' })],
  ['"ifVersion"', async (client) => client.delete('kept/0', { ifVersion: (await client.get('kept/0')).version })],
])('the option %s is refused where it would be ignored (%#)', async (name, call) => {
  await fill('kept/', [1])
  await expect(call(client)).rejects.toMatchObject({ code: 'invalid', message: expect.stringContaining(name) })
  expect(await client.get('kept/0')).toMatchObject({ value: 1 })
})

test('a filter that is too long for the URL of a watch is refused as that', async () => {
  const where = { '/id': { in: Array.from({ length: 1000 }, (_, n) => `a-rather-long-id-${n}`) } }
  await expect(all(client.watch('', { where }))).rejects.toMatchObject({ code: 'too_large' })
  expect(await client.count('', { where })).toBe(0)
})

test('deletePrefix takes the keys under a prefix, and refuses to take all', async () => {
  await Promise.all([fill('gone/', [1, 2, 3]), client.put('gone', 'stays')])
  expect(await client.deletePrefix('gone/', { copies: 2, timeout: 0 })).toEqual({
    deleted: 3,
    copies: 1,
    pending: true,
  })
  await expect(client.deletePrefix('')).rejects.toMatchObject({ code: 'invalid', mayHaveApplied: false })
  expect(keysOf(await client.list('gone'))).toEqual(['gone'])
})

test('a deletePrefix that was refused halfway says that it has changed something', async () => {
  const proxied = await through((_pass, _incoming, outgoing) => {
    outgoing.writeHead(507).end(JSON.stringify({ code: 'disk_full', detail: 'The disk is full.', deleted: 1000 }))
  })
  await expect(proxied.deletePrefix('a/')).rejects.toMatchObject({ code: 'disk_full', mayHaveApplied: true })
})

test('of concurrent writes that name one version, one succeeds, and others are not disturbed', async () => {
  const outcomes = await Promise.allSettled([
    client.put('seat/1', 'a', { ifVersion: null }),
    client.batch([{ op: 'put', key: 'seat/1', value: 'b', ifVersion: null }]),
    client.put('seat/1', 'c', { ifVersion: null }),
    client.put('seat/2', 'plain'),
  ])
  const codes = outcomes.map((outcome) => (outcome.status === 'rejected' ? outcome.reason.code : 'ok'))
  expect(codes.sort()).toEqual(['ok', 'ok', 'precondition_failed', 'precondition_failed'])

  const { version, writtenAt } = (await client.get('seat/1', { versions: true }))!
  expect(Date.parse(writtenAt!)).toBeGreaterThan(0)
  await expect(client.delete('seat/2', { ifVersion: version })).rejects.toMatchObject({ code: 'precondition_failed' })
  await client.delete('seat/1', { ifVersion: version })
  expect(keysOf(await client.list('seat/'))).toEqual(['seat/2'])
})

test("a page's version holds until a key appears under its prefix", async () => {
  await fill('phantom/', [1])
  const { version, entries } = await client.list('phantom/', { versions: true })
  const options = { versions: true, if: [{ prefix: 'phantom/', version: version! }] }
  expect(await client.read(['phantom/0'], options)).toEqual(entries)
  await client.put('phantom/new', 2)
  await expect(client.read(['phantom/0'], options)).rejects.toMatchObject({ code: 'changed' })
})

test('a watch from now leaves out the present, and reports what stops matching as deleted', async () => {
  await fill('live/', [{ on: true }, { on: true }])
  const events: WatchEvent[] = []
  for await (const event of client.watch('live/', { from: 'now', where: { '/on': true } })) {
    events.push(event)
    if (event.type === 'ready') await fill('live/', [{ on: false }, { on: true, n: 2 }])
    if (event.type === 'change') break
  }
  expect(events).toMatchObject([{ type: 'ready' }, { entries: [{ key: 'live/1' }], deleted: ['live/0'] }])
})

test('every read of a snapshot sees its moment, and the session keeps what it wrote meanwhile', async () => {
  await fill('still/', [{ n: 1 }])
  await client.snapshot(async (then) => {
    await fill('still/', [{ n: 2 }, { n: 1 }])
    await client.docPatch('still/document', [{ op: 'add', path: '/a', value: 1 }])
    const { session } = client
    const entry = { key: 'still/0', type: 'register', value: { n: 1 } }
    expect(await then.get('still/0')).toEqual(entry)
    expect(await then.read(['still/0', 'still/1'])).toEqual([entry, undefined])
    expect(await all(then.scan('still/'))).toEqual([entry])
    expect(await all(then.keys('still/'))).toHaveLength(1)
    expect((await then.query('still/', { where: { '/n': 1 } })).entries).toEqual([entry])
    expect(await then.count('still/')).toBe(1)
    expect(await then.docLoad('still/document')).toBeUndefined()
    expect(client.session).toBe(session)
  })
})

test('a snapshot is released when its work returns, and when it throws', async () => {
  let thrown: Snapshot | undefined
  const returned = await client.snapshot((snapshot) => snapshot, { ttl: '5m' })
  const failing = client.snapshot((snapshot) => {
    thrown = snapshot
    throw new Error('mine')
  })
  await expect(failing).rejects.toThrow('mine')
  for (const snapshot of [returned, thrown!]) {
    await expect(snapshot.get('a')).rejects.toMatchObject({ code: 'snapshot_gone' })
  }
  await expect(client.snapshot(() => {}, { ttl: 301_000 })).rejects.toMatchObject({ code: 'invalid' })
})

test('a reply that does not echo its snapshot is not believed', async () => {
  const proxied = await through((pass) => pass('coppice-snapshot'))
  await expect(proxied.snapshot((snapshot) => snapshot.count())).rejects.toMatchObject({ code: 'outdated' })
})

long('a snapshot stays with its node, while the client fails over', async () => {
  const pair = clusterForTest()
  const [first, second] = await pair.grow(2)
  const roaming = pair.client([first!, second!], { retryFor: 0, timeout: '1m' })
  await roaming.put('a/k', 1, { copies: 2 })
  const value = await roaming.snapshot(async (then) => {
    await roaming.migrate(second!.api)
    await roaming.put('a/k', 2)
    expect([(await then.get('a/k'))?.value, roaming.node]).toEqual([1, second!.api])
    await first!.stop('SIGKILL')
    await expect(then.get('a/k')).rejects.toMatchObject({ code: 'unreachable' })
    return (await roaming.get('a/k'))?.value
  })
  expect(value).toBe(2)
})

long('a query outlasts the limit on silence while its node is alive, and no longer', async () => {
  await fill('slow/', [1])
  let probes = 0
  const slow = await through(async (pass, { url }) => {
    if (url === '/healthz') probes++
    else await until('the client has asked twice whether the node lives', () => probes >= 2)
    pass()
  })
  const frozen = await through(() => {})
  const [page, refusal] = await Promise.all([slow.query('slow/'), frozen.deletePrefix('slow/').catch((error) => error)])
  expect(keysOf(page)).toEqual(['slow/0'])
  expect(refusal).toMatchObject({ code: 'unreachable', mayHaveApplied: true })
})

test('a signal ends a query that has no answer', async () => {
  const stop = new AbortController()
  const held = await through(() => stop.abort(new Error('enough')))
  await expect(held.query('', { signal: stop.signal })).rejects.toThrow('enough')
})

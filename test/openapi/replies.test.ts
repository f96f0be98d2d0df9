/** These tests share their nodes and run in order. The last fails if a route or one of its replies has been left out. */

import { beforeAll, expect, test } from 'vitest'
import { routes } from '#daemon/api/router'
import { clusterForFile } from '../cluster/fixtures.ts'
import { type Node, until } from '../cluster/harness.ts'
import { long } from '../length.ts'
import { type Answer, type Call, Contract } from './contract.ts'

const cluster = clusterForFile()
/** More copies than there are nodes. */
const TOO_MANY = { copies: 5, timeout: '10ms' }
let hub: Node
let till: Node
let contract: Contract

const call = (id: string, status = 200, given?: Call): Promise<Answer> => contract.call(hub, id, status, given)
const schema = (name: string): object => ({ $ref: `#/components/schemas/${name}` })

beforeAll(async () => {
  hub = await cluster.add('--api-token', 'secret')
  hub.headers = { Authorization: 'Bearer secret' }
  till = await cluster.add('--buckets', 'shop', '--send-only', 'readings')
  contract = new Contract((await hub.http('GET', '/v1/openapi.json')).json)
})

test('every route has an id of its own, and every reference leads somewhere', () => {
  expect([...contract.operations.keys()].sort()).toEqual(routes.map(({ id }) => id).sort())
  for (const id of contract.operations.keys()) expect(id).toMatch(/^[a-z][A-Za-z]+$/)
  const references = JSON.stringify(contract.document).match(/"#\/[^"]*"/g) ?? []
  expect(references.length).toBeGreaterThan(100)
  for (const reference of new Set(references))
    expect(contract.document).toHaveProperty(reference.slice(3, -1).split('/'))
})

test('a member that is undeclared, missing or of another type is a fault, at any depth', async () => {
  const status = await hub.status()
  const faultsWith = (change: object): string => contract.faultsOf(schema('Status'), { ...status, ...change })
  expect(faultsWith({})).toBe('')
  expect(faultsWith({ mood: 'good' })).toMatch(/mood/)
  expect(faultsWith({ log: { ...status.log, pages: 1 } })).toMatch(/pages/)
  expect(faultsWith({ pid: undefined })).toMatch(/pid/)
  expect(faultsWith({ watchers: '0' })).toMatch(/watchers/)
})

test('writes are as described', async () => {
  const ops = [
    { op: 'put', key: 'shop/order', value: { status: 'open', total: 7 }, ttl: '1h', ifVersion: null },
    { op: 'put', key: 'shop/logo', value: 'AAE=', encoding: 'base64', expiresAt: '2999-01-01T00:00:00+01:00' },
    { op: 'delete', key: 'shop/absent' },
    { op: 'incr', key: 'shop/stock', by: 3 },
    { op: 'set.add', key: 'shop/tills', member: 'a' },
    { op: 'set.add', key: 'shop/tills', member: 'b' },
    { op: 'set.remove', key: 'shop/tills', member: 'c' },
    { op: 'map.put', key: 'shop/prices', field: 'tea', value: 2 },
    { op: 'map.delete', key: 'shop/prices', field: 'milk' },
    { op: 'doc.patch', key: 'shop/menu', patch: [{ op: 'add', path: '/title', value: 'Tea' }] },
    { op: 'doc.splice', key: 'shop/menu', path: '/title', index: 3, insert: 's' },
  ]
  const headers = { 'Idempotency-Key': 'first' }
  expect((await call('write', 200, { body: { ops }, headers })).body).toEqual({ copies: 1 })
  await call('write', 422, { body: { ops: ops.slice(1) }, headers })
  await call('write', 412, { body: { ops } })
  await call('write', 409, { body: { ops: [{ op: 'incr', key: 'shop/tills' }] } })
  await call('write', 404, { body: { ops: [{ op: 'doc.splice', key: 'shop/none', path: '/a', index: 0 }] } })
  await call('write', 400, { body: { ops: [{ op: 'nothing' }] } })
  await call('write', 415, { body: { ops }, headers: { 'Content-Encoding': 'zip' } })
  await call('write', 202, { body: { ops: [{ op: 'incr', key: 'old/n' }] }, query: TOO_MANY })

  await call('putKey', 200, { at: 'shop/hours', body: '9 to 5', query: { ttl: '1h' } })
  await call('putKey', 202, { at: 'old/a', body: { a: 1 }, query: TOO_MANY })
  const bytes = { 'Content-Type': 'application/octet-stream' }
  await call('putKey', 200, { at: 'old/b', body: Uint8Array.of(1), headers: { ...bytes, 'If-None-Match': '*' } })
  await call('putKey', 412, { at: 'old/b', body: '', headers: { 'If-None-Match': '*' } })
  await call('putKey', 409, { at: 'shop/stock', body: '' })
  await call('putKey', 413, { at: 'old/b', body: new Uint8Array(4 * 2 ** 20 + 1), headers: bytes })
  await call('deleteKey', 412, { at: 'old/b', headers: { 'If-Match': '"other"' } })
  await call('deleteKey', 200, { at: 'old/b', headers: { 'If-Match': '*' } })
  await call('deleteKey', 202, { at: 'old/a', query: TOO_MANY })
  expect((await call('deletePrefix', 202, { query: { prefix: 'old/', ...TOO_MANY } })).body.deleted).toBe(1)
  await call('deletePrefix', 200, { query: { prefix: 'old/' } })
})

test('reads are as described', async () => {
  const { body: page } = await call('listKeys', 200, { query: { prefix: 'shop/', versions: true } })
  expect(new Set(page.entries.map(({ type }: any) => type)).size).toBe(5)
  expect(contract.faultsOf(schema('Page'), page)).toBe('')
  const { body: keys } = await call('listKeys', 200, { query: { keys: true, reverse: true, limit: 1 } })
  expect(contract.faultsOf(schema('KeyPage'), keys)).toBe('')
  expect((await call('listKeys', 200, { query: { count: true } })).body).toEqual({ count: 7 })

  const tag = (await call('getKey', 200, { at: 'shop/hours' })).headers.get('ETag')!
  await call('getKey', 304, { at: 'shop/hours', headers: { 'If-None-Match': tag } })
  await call('getKey', 200, { at: 'shop/tills', query: { limit: 1 } })
  await call('getKey', 200, { at: 'shop/prices', query: { field: 'tea', versions: true } })
  await call('getKey', 200, { at: 'shop/hours', query: { raw: true } })
  await call('getKey', 200, { at: 'shop/logo', query: { raw: true } })
  await call('getKey', 404, { at: 'shop/absent' })
  const changes = [(await call('getDocument', 200, { at: 'shop/menu' })).body.toString('base64')]
  await call('write', 200, { body: { ops: [{ op: 'doc.apply', key: 'copies/menu', changes }] } })
  await call('getDocument', 409, { at: 'shop/hours' })
  await call('getDocument', 404, { at: 'shop/absent' })

  const holding = [
    { key: 'shop/stock', atLeast: 1 },
    { key: 'shop/absent', absent: true },
    { key: 'shop/hours', equals: '9 to 5' },
    { key: 'shop/hours', version: tag.slice(1, -1) },
    { prefix: 'shop/', version: page.version },
  ]
  await call('readKeys', 200, { body: { keys: ['shop/stock', 'shop/absent'], if: holding } })
  await call('readKeys', 409, { body: { keys: [], if: [{ key: 'shop/stock', absent: true }] } })
  expect((await call('watch', 200, { query: { prefix: 'shop/', deltas: true } })).body[1].entries).toHaveLength(7)
})

test('a key or a prefix that is too long is refused as described', async () => {
  const name = 'k'.repeat(5000)
  for (const id of ['getKey', 'deleteKey', 'getDocument', 'getDashboardFile']) await call(id, 413, { at: name })
  for (const id of ['listKeys', 'deletePrefix', 'watch']) await call(id, 413, { query: { prefix: name } })
})

test('the deltas of a watch are as described', async () => {
  const ops = [
    { op: 'set.add', key: 'shop/tills', member: 'c' },
    { op: 'set.remove', key: 'shop/tills', member: 'a' },
  ]
  const whenReady = (): Promise<Answer> => call('write', 200, { body: { ops } })
  const { body } = await call('watch', 200, { query: { prefix: 'shop/tills', deltas: true }, whenReady })
  expect(body.at(-1).entries).toMatchObject([{ value: ['c'], delta: true, removed: ['a'] }])
})

test('queries, indexes and snapshots are as described', async () => {
  await call('putIndex', 200, { at: 'open', body: { prefix: 'shop/', fields: ['/status'] }, query: { wait: true } })
  expect((await call('listIndexes')).body.indexes).toHaveLength(1)
  const body = { prefix: 'shop/', where: { '/status': 'open', '/total': { gt: 1, exists: true } } }
  expect((await call('query', 200, { body })).body).toMatchObject({ index: 'open', entries: [{ key: 'shop/order' }] })
  await call('dropIndex', 200, { at: 'open' })
  await call('dropIndex', 404, { at: 'open' })

  const { snapshot } = (await call('openSnapshot', 200, { query: { ttl: '1m' } })).body
  const query = { snapshot }
  await call('query', 200, { body: { ...body, count: true }, query })
  await call('query', 200, { body, query })
  await call('listKeys', 200, { query })
  await call('readKeys', 200, { body: { keys: ['shop/hours'] }, query })
  await call('getKey', 200, { at: 'shop/hours', query })
  await call('getKey', 404, { at: 'shop/absent', query })
  await call('closeSnapshot', 200, { at: snapshot })
  await call('listKeys', 410, { query })
})

test('tokens, and the refusals of access, are as described', async () => {
  const { token } = (await call('addToken', 200, { body: { name: 'kiosk', read: ['shop/'] } })).body
  expect((await call('listTokens')).body.tokens).toHaveLength(1)
  await call('getStatus', 403, { headers: { Authorization: `Bearer ${token}` } })
  await call('removeToken', 200, { at: 'kiosk' })
  await call('removeToken', 404, { at: 'kiosk' })
  for (const [id, { security }] of contract.operations) {
    await call(id, security?.length === 0 ? 200 : 401, {
      at: 'style.css',
      headers: { Authorization: 'Bearer wrong' },
    })
  }
  await call('getStatus', 503, { headers: { 'Coppice-Node': 'another' } })
})

test('what a node says of itself and serves to pages is as described', async () => {
  await till.shows('shop/stock', 3)
  for (const node of [hub, till]) {
    expect((await contract.call(node, 'getStatus', 200)).body.neighbours).toHaveLength(1)
    for (const id of ['getCluster', 'listDevices', 'getMetrics', 'createInvite', 'check', 'backup']) {
      await contract.call(node, id, 200)
    }
  }
  await call('backup', 200, { body: {} })
  for (const id of ['getOpenApi', 'getDashboard']) await call(id)
  await call('getDashboardFile', 200, { at: 'main.js' })
  await call('getDashboardFile', 404, { at: 'absent.js' })
})

test('sessions and cloudlets are as described', async () => {
  const session = (await call('waitForCopies', 200, { query: { copies: 1, timeout: '1m' } })).headers
  await call('attachSession', 200, { headers: { 'Coppice-Session': session.get('Coppice-Session')! } })
  await call('waitForCopies', 202, { query: TOO_MANY })

  const { headers } = await contract.call(till, 'listKeys', 200)
  expect([headers.get('Coppice-Buckets'), headers.get('Coppice-Window')]).toEqual(['shop,readings', 'readings'])
  await contract.call(till, 'watch', 200)
  expect((await contract.call(till, 'getKey', 421, { at: 'depot/a' })).body).toHaveProperty('holders')
  const buckets = { body: { buckets: ['depot'] }, query: { timeout: '1m' } }
  await contract.call(till, 'addBuckets', 200, buckets)
  await contract.call(till, 'removeBuckets', 200, buckets)
  await contract.call(till, 'rejoin', 200, { query: { timeout: '1m' } })

  await contract.call(till, 'drain', 200)
  await until('the till is offline', async () =>
    (await call('listDevices')).body.devices.some(({ online }: any) => !online),
  )
  await call('forgetDevice', 200, { body: { name: till.name } })
  await call('forgetDevice', 404, { body: { name: 'nobody' } })
})

test('guards, transactions and shares are as described', async () => {
  const home = await cluster.add()
  await home.write({ op: 'incr', key: 'bank/n', by: 9 })
  await contract.call(home, 'guard', 200, { at: 'bank', body: { force: true, with: ['vault'] } })
  await contract.call(home, 'guard', 200, { at: 'brief', body: { force: true, strict: true, keepHome: true } })
  await until('the hub knows the guards', async () => (await call('listGuards')).body.guards.length === 3)
  await call('guard', 409, { at: 'bank', body: { keepHome: true, force: true } })
  await call('unguard', 200, { at: 'brief' })
  for (const id of ['unguard', 'getGuard']) await call(id, 404, { at: 'brief' })

  const share = { op: 'share', key: 'bank/n', amount: 3 }
  const body = {
    id: 'first',
    if: [{ key: 'bank/n', atLeast: 3 }],
    ops: [share, { op: 'put', key: 'bank/a', value: 1 }],
  }
  await call('submitTransaction', 200, { body, query: { copies: 2 } })
  await call('submitTransaction', 202, { body, query: TOO_MANY })
  await call('submitTransaction', 422, { body: { ...body, if: [] } })
  await call('submitTransaction', 409, { body: { id: 'much', ops: [{ ...share, amount: 7 }] }, query: { copies: 1 } })
  await call('submitTransaction', 409, { body: { ops: [{ op: 'delete', key: 'shop/hours' }] } })
  const several = [body, { ...body, if: [] }, { id: 'much', ops: [{ ...share, amount: 7 }] }]
  await call('submitTransactions', 200, { body: { transactions: several } })
  await call('getVerdict', 200, { at: ['bank', 'first'] })
  await call('getVerdict', 409, { at: ['bank', 'much'] })
  await call('getVerdict', 404, { at: ['bank', 'none'] })
  await call('write', 200, { body: { ops: ['take', 'share.return'].map((op) => ({ ...share, op, amount: 1 })) } })
  expect((await call('write', 409, { body: { ops: [{ ...share, op: 'take' }] } })).body.share).toBe(1)
  await call('putKey', 409, { at: 'bank/a', body: '' })
  await call('unguard', 409, { at: 'bank', body: { force: true } })

  await home.stop()
  const query = { timeout: '10ms' }
  const revoke = { op: 'share.revoke', key: 'bank/n', holder: hub.name }
  await call('submitTransaction', 202, { body: { id: 'waits', ops: [revoke], after: ['first'] }, query })
  await call('getVerdict', 202, { at: ['bank', 'waits'], query: { wait: true, ...query } })
  await call('guard', 202, { at: 'vault', query })
  await call('unguard', 202, { at: 'vault', query })
  const details = (await call('getGuard', 200, { at: 'bank', query: { prefix: 'bank/n' } })).body
  expect(details).toMatchObject({ shares: [{ amount: 1 }], asks: [{ id: 'waits' }] })
  expect((await call('getStatus')).body.transactions).toMatchObject({ guarded: 2, shares: [{ own: true }] })
})

long('a node that is behind a session, and then has a conflict, answers as described', async () => {
  const other = await cluster.add()
  await other.shows('shop/stock', 3)
  await other.stop()
  const { headers } = await call('putKey', 200, { at: 'shop/late', body: '' })
  await hub.stop()
  const given = { headers: { 'Coppice-Session': headers.get('Coppice-Session')! }, query: { timeout: '10ms' } }
  expect((await contract.call(await other.start(), 'attachSession', 503, given)).body.missing).toHaveLength(1)

  await contract.call(other, 'putKey', 200, { at: 'shop/late', body: 'concurrent' })
  await hub.start('--join', await other.invite())
  await until('the writes have met', async () => {
    const { body } = await contract.call(other, 'getKey', 200, { at: 'shop/late' })
    return body.conflicts?.length === 1
  })
})

test('every route has been called, and has given each reply that is no refusal', () => {
  expect(contract.unseen).toEqual([])
})

import { readdirSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest'
import { routes } from '#daemon/api/router'
import { Events } from './events.ts'
import { Cluster, type Node, until } from './harness.ts'

const PAGE = 'https://kiosk.example'
const cluster = new Cluster()
let node: Node
let token: string
const bearing = (text: string) => ({ Authorization: `Bearer ${text}` })
const add = async (grant: object) => (await node.http('POST', '/v1/tokens', grant)).json.token

beforeAll(async () => {
  node = await cluster.create(['--api-token', 'full', '--allow-origin', `${PAGE}/`]).start()
  node.headers = bearing('full')
  await node.write(...['menu/1', 'cart/1', 'menus', 'pay/1'].map((key) => ({ op: 'put', key, value: 1 })))
  token = await add({ name: 'kiosk', read: ['menu/'], write: ['cart/'] })
})
afterAll(() => cluster.close())

const READS = (key: string): Array<[string, string, object?]> => [
  ['GET', `/v1/kv/${key}1`],
  ['GET', `/v1/docs/${key}1`],
  ['GET', `/v1/kv?prefix=${key}`],
  ['GET', `/v1/kv?prefix=${key}&keys&reverse`],
  ['GET', `/v1/kv?prefix=${key}&count`],
  ['POST', '/v1/query', { prefix: key }],
  ['POST', '/v1/query', { prefix: key, count: true }],
  ['POST', '/v1/read', { keys: ['menu/1', `${key}1`] }],
  ['POST', '/v1/read', { keys: [], if: [{ key: `${key}1`, equals: 1 }] }],
  ['POST', '/v1/read', { keys: [], if: [{ prefix: key, version: 'x' }] }],
]
const WRITES = (key: string): Array<[string, string, object?]> => [
  ['PUT', `/v1/kv/${key}2`, {}],
  ['DELETE', `/v1/kv/${key}2`],
  ['DELETE', `/v1/kv?prefix=${key}none`],
  ['POST', '/v1/write', { ops: ['cart/3', `${key}3`].map((each) => ({ op: 'incr', key: each })) }],
]
const forbidden = async (calls: Array<[string, string, object?]>) =>
  new Set(
    await Promise.all(
      calls.map(async ([method, path, body]) => (await node.http(method, path, body, bearing(token))).status === 403),
    ),
  )

test('a scoped token reads and writes under its prefixes, and nowhere else', async () => {
  expect(await forbidden([...READS('menu/'), ...READS('cart/'), ...WRITES('cart/')])).toEqual(new Set([false]))
  const before = await node.entries()
  for (const prefix of ['pay/', 'menu', '', '/menu/', 'men']) {
    expect(await forbidden([...READS(prefix), ...WRITES(prefix), ['GET', `/v1/watch?prefix=${prefix}`]])).toEqual(
      new Set([true]),
    )
  }
  expect(await forbidden(WRITES('menu/'))).toEqual(new Set([true]))
  expect(await node.entries()).toEqual(before)
  const { json } = await node.http('GET', '/v1/kv?prefix=menu/&after=a&before=z', undefined, bearing(token))
  expect(json.entries).toMatchObject([{ key: 'menu/1' }])
})

test('a forbidden call does not fail those that share its request', async () => {
  const client = cluster.client([node], { token })
  const calls = [client.put('cart/2', 2), client.put('menu/2', 2), client.get('menu/1'), client.get('pay/1')]
  expect((await Promise.allSettled(calls)).map(({ status }) => status === 'fulfilled')).toEqual([
    true,
    false,
    true,
    false,
  ])
})

test('the same token can be added again, but not with other rights', async () => {
  const again = (write: string[]) => node.http('POST', '/v1/tokens', { name: 'kiosk', read: ['menu/'], write, token })
  expect([(await again(['cart/'])).status, (await again(['pay/'])).status]).toEqual([200, 400])
})

test("a token's idempotency keys are its own, and one that only reads cannot write even nothing", async () => {
  const write = async (by: string, ...ops: object[]) =>
    (await node.http('POST', '/v1/write', { ops }, { ...bearing(by), 'Idempotency-Key': 'sale-17' })).status
  const sale = (key: string) => ({ op: 'incr', key })
  const reader = await add({ name: 'reader', read: ['menu/'] })
  expect(await write(reader)).toBe(403)
  await node.http('DELETE', '/v1/tokens/reader')
  expect([await write(token, sale('cart/n')), await write(token, sale('cart/n'))]).toEqual([200, 200])
  expect(await write('full', sale('pay/n'))).toBe(200)
  expect([await node.get('cart/n'), await node.get('pay/n')]).toEqual([1, 1])
})

test('it can use no other route', async () => {
  const tried = [...READS('{key}'), ...WRITES('{key}')].map(
    ([method, path]) => `${method} ${path.replace(/\d$|\?.*/, '')}`,
  )
  const harmless = /^\w+ \/v1\/(watch|wait|session\/attach|snapshots)/
  const withTestsOfTheirOwn = ['submitTransaction', 'submitTransactions', 'getVerdict', 'getGuard']
  const others = routes.filter(
    ({ id, method, path, open }) =>
      !open &&
      !withTestsOfTheirOwn.includes(id) &&
      !tried.includes(`${method} ${path}`) &&
      !harmless.test(`${method} ${path}`),
  )
  expect(others.length).toBeGreaterThan(15)
  expect(await forbidden(others.map(({ method, path }) => [method, path]))).toEqual(new Set([true]))
})

test('a transaction needs the right to read its conditions and to write its ops, and a guard the full token', async () => {
  await node.write(...['bank/own/n', 'bank/rates/n'].map((key) => ({ op: 'incr', key, by: 9 })))
  for (const bucket of ['bank', 'vault']) await node.http('POST', `/v1/guards/${bucket}`)
  const teller = bearing(await add({ name: 'teller', read: ['bank/rates/'], write: ['bank/own/'] }))
  onTestFinished(async () => void (await node.http('DELETE', '/v1/tokens/teller')))
  const put = (key: string) => ({ op: 'put', key, value: 1 })
  const one = (op: string, key: string) => ({ ops: [{ op, key, amount: 1 }] })
  await node.http('POST', '/v1/tx', one('share', 'bank/rates/n'))
  const calls: Array<[number, string, object?]> = [
    [200, 'POST /v1/tx', { id: 'mine', if: [{ key: 'bank/rates/a', absent: true }], ops: [put('bank/own/a')] }],
    [200, 'POST /v1/tx', { if: [{ key: 'bank/rates/a', absent: true }] }],
    [403, 'POST /v1/tx', { if: [{ key: 'bank/other', absent: true }], ops: [put('bank/own/b')] }],
    [403, 'POST /v1/tx', { if: [{ prefix: 'bank/', version: 'x' }] }],
    [403, 'POST /v1/tx', { ops: [put('bank/own/b'), put('bank/rates/b')] }],
    [403, 'POST /v1/tx', one('share', 'bank/rates/n')],
    [200, 'POST /v1/tx', { ops: [{ op: 'share', key: 'bank/own/n', amount: 2 }] }],
    [403, 'POST /v1/tx', { ops: [{ op: 'share.revoke', key: 'bank/own/n', holder: node.name }] }],
    [200, 'POST /v1/txs', { transactions: [{ ops: [put('bank/own/a')] }] }],
    [403, 'POST /v1/txs', { transactions: [{ ops: [put('bank/own/b')] }, { ops: [put('bank/rates/b')] }] }],
    [403, 'POST /v1/txs', { transactions: [{ if: [{ key: 'bank/other', absent: true }] }] }],
    [200, 'POST /v1/write', one('take', 'bank/own/n')],
    [403, 'POST /v1/write', one('take', 'bank/rates/n')],
    [403, 'POST /v1/write', one('share.return', 'bank/rates/n')],
    [200, 'GET /v1/tx/bank/mine'],
    [403, 'GET /v1/tx/vault/mine'],
    [200, 'GET /v1/guards/bank?prefix=bank/own/'],
    [403, 'GET /v1/guards/bank'],
    [403, 'GET /v1/guards/vault?prefix=bank/own/'],
    [403, 'POST /v1/guards/bank', { force: true }],
    [403, 'DELETE /v1/guards/bank'],
  ]
  for (const [status, line, body] of calls) {
    const [method, path] = line.split(' ') as [string, string]
    expect((await node.http(method, path, body, teller)).status, `${line} ${JSON.stringify(body)}`).toBe(status)
  }
  expect((await node.entries('bank/')).map(({ key, value }) => [key, value])).toEqual([
    ['bank/own/a', 1],
    ['bank/own/n', 8],
    ['bank/rates/n', 9],
  ])
  expect((await node.http('GET', '/v1/guards/bank')).json.shares).toMatchObject([{ amount: 1 }, { amount: 1 }])
})

test('only its hash is stored, it outlasts a restart, and removing it ends its watches', async () => {
  const short = await add({ name: 'short', read: ['menu/'] })
  await node.stop()
  await node.start()
  const files = readdirSync(node.dir, { recursive: true }).map((name) => join(node.dir, String(name)))
  expect(files.filter((file) => statSync(file).isFile() && readFileSync(file).includes(short))).toEqual([])
  const events = await Events.open(node, 'prefix=menu/', bearing(short))
  await events.next('reset')
  await node.http('DELETE', '/v1/tokens/short')
  await until('the watch ends', () => events.isOver)
  expect((await node.http('GET', '/v1/kv/menu/1', undefined, bearing(short))).status).toBe(401)
  expect((await node.http('GET', '/v1/tokens')).json).toEqual({
    tokens: [{ name: 'kiosk', read: ['menu/'], write: ['cart/'] }],
  })
})

test('pages of an allowed origin can call, and read refusals; others cannot', async () => {
  const asking = {
    Authorization: '',
    'Access-Control-Request-Method': 'POST',
    'Access-Control-Request-Headers': 'authorization',
  }
  expect(await node.http('OPTIONS', '/v1/query', undefined, { ...asking, Origin: PAGE })).toMatchObject({
    status: 204,
    headers: { 'access-control-allow-origin': PAGE, 'access-control-allow-headers': 'authorization' },
  })
  expect(await node.http('GET', '/v1/kv/menu/1', undefined, { Origin: PAGE, Authorization: '' })).toMatchObject({
    status: 401,
    headers: {
      'access-control-allow-origin': PAGE,
      'access-control-expose-headers': expect.stringContaining('Coppice-Session'),
    },
  })
  for (const [method, headers] of [
    ['OPTIONS', asking],
    ['GET', {}],
  ] as const) {
    const reply = await node.http(method, '/v1/kv/menu/1', undefined, { ...headers, Origin: `${PAGE}.evil.example` })
    expect([reply.status, reply.headers['access-control-allow-origin']]).toEqual([403, undefined])
  }
})

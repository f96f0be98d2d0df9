import { connect } from 'node:net'
import { beforeAll, describe, expect, test } from 'vitest'
import { clusterForFile } from './fixtures.ts'
import { type Node, until } from './harness.ts'

const cluster = clusterForFile()
const JSON_TYPE = { 'Content-Type': 'application/json' }
let node: Node

beforeAll(async () => {
  node = await cluster.add()
})

describe('values come back as they were written', () => {
  test.each([
    ['text', 'text/plain', '007 é\0\n', '"007 é\\u0000\\n"'],
    ['text that looks like JSON', 'application/x-www-form-urlencoded', '{"a":1}', '"{\\"a\\":1}"'],
    ['a long number', 'application/json', '{"ns":1734567890123456789}', '{"ns":1734567890123456789}'],
    ['__proto__', 'application/json', '{"__proto__":{"x":1}}', '{"__proto__":{"x":1}}'],
    ['null', 'application/json', 'null', 'null'],
    ['nothing', 'text/plain', '', '""'],
  ])('%s', async (key, type, body, shown) => {
    const path = `/v1/kv/${encodeURIComponent(key)}`
    expect((await node.http('PUT', path, body, { 'Content-Type': type })).json).toEqual({ copies: 1 })
    expect((await node.http('GET', path)).text).toBe(`{"key":"${key}","type":"register","value":${shown}}`)
    expect((await node.http('GET', `${path}?raw`)).text).toBe(body)
  })

  test('bytes', async () => {
    await node.write({ op: 'put', key: 'bytes', value: '/wAB', encoding: 'base64' })
    expect((await node.http('GET', '/v1/kv/bytes')).json).toEqual({
      key: 'bytes',
      type: 'register',
      value: '/wAB',
      encoding: 'base64',
    })
    expect((await node.http('GET', '/v1/kv/bytes?raw')).bytes).toEqual(Buffer.of(255, 0, 1))
  })

  test('totals beyond a double', async () => {
    const body =
      '{"ops":[{"op":"incr","key":"big","by":9007199254740993},{"op":"incr","key":"big","by":9007199254740991}]}'
    await node.http('POST', '/v1/write', body)
    expect((await node.http('GET', '/v1/kv/big?raw')).text).toBe('18014398509481984')
  })

  test.each(['a/../b', '/a//b/', 'a%2Fb?#', ' é\u{1f600} '])('the key %j', async (key) => {
    await node.http('PUT', `/v1/kv/${key.split('/').map(encodeURIComponent).join('/')}`, key)
    expect(await node.get(key)).toBe(key)
  })
})

test('a list comes in pages, in UTF-8 byte order, without deleted keys', async () => {
  const keys = ['l/', 'l/a', 'l/b', 'l/\uffff', 'l/\u{10000}']
  await node.write(...['l', ...keys, 'l/\u{10001}', 'l0'].reverse().map((key) => ({ op: 'put', key, value: 1 })))
  await node.http('DELETE', `/v1/kv/${encodeURIComponent('l/\u{10001}')}`)
  const page = async (query: string) => {
    const { entries, next } = (await node.http('GET', `/v1/kv?prefix=l/&${query}`)).json
    return [entries.map(({ key }: any) => key), next]
  }
  expect(await page('limit=3')).toEqual([keys.slice(0, 3), 'l/b'])
  expect(await page('limit=2&after=l/b')).toEqual([keys.slice(3), null])
})

test('sets and maps can be read in part', async () => {
  await node.write(
    ...['c', 'a', 'b'].map((member) => ({ op: 'set.add', key: 'set', member })),
    ...['y', '__proto__'].map((field) => ({ op: 'map.put', key: 'map', field, value: [field] })),
  )
  const get = async (path: string) => (await node.http('GET', `/v1/kv/${path}`)).json
  expect(await get('set?limit=1&after=a')).toEqual({ key: 'set', type: 'set', value: ['b'], next: 'b' })
  expect((await get('set?member=c')).value).toEqual(['c'])
  expect((await get('set?member=z')).code).toBe('not_found')
  expect((await get('map?field=y')).value).toEqual({ y: ['y'] })
  expect(Object.keys((await get('map')).value)).toEqual(['__proto__', 'y'])
  expect((await get('map?member=y')).code).toBe('wrong_type')
  expect((await node.http('POST', '/v1/read', { keys: ['absent', 'set'] })).json.entries).toEqual([
    null,
    await get('set'),
  ])
})

describe('bad input gets a problem that names the cause, and changes nothing', () => {
  const good = { op: 'put', key: 'untouched', value: 1 }
  const batch = (...ops: unknown[]) => ['POST', '/v1/write', JSON.stringify({ ops: [good, ...ops] })] as const
  test.each([
    ['the wrong type', batch({ op: 'incr', key: 'untouched', by: 1 }), 409, /is a register, and incr needs a counter/],
    ['malformed JSON', ['PUT', '/v1/kv/untouched', '{"a":'], 400, /not valid JSON/],
    ['an unknown op', batch({ op: 'push', key: 'k' }), 400, /ops\[1\].op .* one of put, delete/],
    ['a missing value', batch({ op: 'put', key: 'k' }), 400, /ops\[1\].value/],
    ['a misspelt name', batch({ op: 'incr', key: 'k', bye: 5 }), 400, /bye/],
    ['a fraction', batch({ op: 'incr', key: 'k', by: 1.5 }), 400, /integer/],
    ['bad base64', batch({ op: 'put', key: 'k', value: '*', encoding: 'base64' }), 400, /base64/],
    ['a control character', batch({ op: 'delete', key: 'a\x1bb' }), 400, /control character/],
    ['the key ..', ['PUT', '/v1/kv/..', '1'], 400, /not a key/],
    ['a long key', batch({ op: 'delete', key: 'é'.repeat(513) }), 413, /1026 bytes/],
    [
      'a deep value',
      batch({ op: 'put', key: 'k', value: JSON.parse('['.repeat(129) + ']'.repeat(129)) }),
      413,
      /128 levels/,
    ],
    ['a large value', batch({ op: 'put', key: 'k', value: 'x'.repeat(4 * 2 ** 20 + 1) }), 413, /4 MiB/],
    ['too many ops', batch(...Array(10_000).fill(good)), 413, /10000/],
    ['a large write', batch(...Array(5).fill({ op: 'put', key: 'k', value: 'x'.repeat(4e6) })), 413, /16 MiB/],
    ['a bad escape', ['GET', '/v1/kv/100%'], 400, /%25/],
    ['a large page', ['GET', '/v1/kv?limit=10001'], 400, /1 to 10000/],
    ['an unknown route', ['GET', '/v2/kv'], 404, /no GET/],
  ] as const)('%s', async (_name, [method, path, body], status, cause) => {
    const reply = await node.http(method, path, body, JSON_TYPE)
    expect([reply.status, reply.json.status, reply.headers['content-type']]).toEqual([
      status,
      status,
      'application/problem+json',
    ])
    expect(reply.json.detail).toMatch(cause)
    expect(await node.get('untouched')).toBeUndefined()
  })
})

test('watches that were queued on one connection all end with it', async () => {
  const watchers = (count: number) => until(`${count} watch`, async () => (await node.status()).watchers === count)
  const socket = connect(Number(new URL(node.api).port), '127.0.0.1').resume()
  socket.write('GET /v1/watch?prefix=none HTTP/1.1\r\nHost: localhost\r\n\r\n'.repeat(3))
  await watchers(3)
  socket.destroy()
  await expect(watchers(0)).resolves.toBeTruthy()
})

test('status and healthz have their fixed shapes', async () => {
  expect((await node.http('GET', '/healthz')).status).toBe(200)
  const status = await node.status()
  expect(status).toMatchObject({
    name: 'n0',
    region: 'default',
    broker: status.id,
    neighbours: [],
    traffic: { sentBytes: 0, receivedBytes: 0 },
  })
  expect(status.log.entries).toBeGreaterThan(0)
})

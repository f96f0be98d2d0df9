/** How a node reads a request: its method, its parameters, and its body's encoding and charset. */
import { once } from 'node:events'
import { request } from 'node:http'
import { brotliCompressSync, constants, deflateRawSync, deflateSync, gzipSync } from 'node:zlib'
import { beforeAll, describe, expect, test } from 'vitest'
import { formatToken, parseToken } from '#crdt/token'
import { routes } from '#daemon/api/router'
import { clusterForFile } from './fixtures.ts'
import type { Node } from './harness.ts'

const MIB = 2 ** 20
const cluster = clusterForFile()
let node: Node
beforeAll(async () => {
  node = await cluster.add()
})

const hex = (text: string) => Buffer.from(text.replaceAll(' ', ''), 'hex')

/** What a PUT stored, or else its refusal's status and detail. */
async function stored(body: Buffer, headers: Record<string, string>): Promise<unknown> {
  await node.http('DELETE', '/v1/kv/value')
  const { status, json } = await node.http('PUT', '/v1/kv/value', body, headers)
  return (await node.get('value')) ?? `${status} ${json.detail}`
}

describe('parameters', () => {
  const ops = [{ op: 'put', key: 'untouched', value: 1 }]
  test.each([
    ['PUT /v1/kv/untouched?tll=3s', '1', /"tll".*"ttl"/],
    ['PUT /v1/kv/untouched?copy=2', '1', /"copy".*"copies"/],
    ['PUT /v1/kv/untouched?TTL=3s', '1', /"TTL".*"ttl"/],
    ['PUT /v1/kv/untouched?ttlMs=3000', '1', /"ttlMs".*"ttl"/],
    ['PUT /v1/kv/untouched?tiemout=1s', '1', /"tiemout".*"timeout"/],
    ['PUT /v1/kv/untouched?ttl=1s&ttl=1h', '1', /"ttl" twice/],
    ['PUT /v1/kv/untouched?expires_at=2040-01-01T00:00:00Z', '1', /"expires_at".*put op/],
    ['PUT /v1/kv/untouched?encoding=base64', '1', /"encoding".*put op/],
    ['PUT /v1/kv/untouched?idempotency_key=1', '1', /"idempotency_key".*header/],
    ['POST /v1/tx?copy=2', { ops }, /"copy".*"copies"/],
    ['POST /v1/guards/untouched?force=1', {}, /"force".*body/],
    ['POST /v1/write?ttl=3s', { ops }, /"ttl".*put op/],
    ['POST /v1/write?tll=3s', { ops }, /"tll".*put op/],
    ['POST /v1/write', { ops, copies: 2 }, /"copies".*the query/],
    ['POST /v1/write', { ops, ttl: '3s' }, /"ttl".*put op/],
    ['POST /v1/write', { ops, if: [{ key: 'k', absent: true }] }, /"if".*"ifVersion"/],
    ['PUT /v1/kv/untouched?ifVersion=v', '1', /"ifVersion".*If-Match/],
    ['PUT /v1/kv/untouched?if_absent', '1', /"if_absent".*If-None-Match/],
    ['GET /v1/kv?where={}', undefined, /"where".*POST \/v1\/query/],
    ['DELETE /v1/kv?prefix=a', { before: 'ab' }, /takes no body/],
    ['POST /v1/snapshots', { ttl: '5m' }, /takes no body/],
    ['POST /v1/read?limit=1', { keys: [] }, /"limit".*the body/],
    ['POST /v1/read', { keys: [], limt: 1 }, /"limt".*"limit"/],
    ['DELETE /v1/kv/set?member=a', undefined, /"member".*GET \/v1\/kv\/\{key\}/],
    ['GET /v1/kv?prefx=a', undefined, /"prefx".*"prefix"/],
    ['GET /v1/kv/set?copies=2', undefined, /"copies"/],
    ['HEAD /v1/kv?raw', undefined, undefined],
    ['GET /v1/watch?delta', undefined, /"delta".*"deltas"/],
    ['POST /v1/invite?ttl=1h', undefined, /"ttl"/],
  ])('%s %j is refused', async (line, body, cause) => {
    const [method, path] = line.split(' ') as [string, string]
    const response = await fetch(node.api + path, { method, body: JSON.stringify(body) })
    expect(response.status).toBe(400)
    if (cause) expect(((await response.json()) as any).detail).toMatch(cause)
    expect(await node.get('untouched')).toBeUndefined()
  })

  test('those that mean nothing to a node pass on every route, and so does the timeout that clients add', async () => {
    const names = '_ t ts v r cb rand rnd time timestamp nocache cache-bust utm_source number cookies 1734567890 token'
    const query = `${names.replaceAll(' ', '=1&')}&timeout=1s`
    const bodies: Record<string, object> = {
      '/v1/write': { ops: [], note: '' },
      '/v1/read': { keys: [], id: 7 },
      '/v1/query': { prefix: '' },
      '/v1/indexes/{name}': { prefix: 'p/', fields: ['/a'] },
      '/v1/txs': { transactions: [] },
      '/v1/tx': { if: [{ key: 'guarded/a', absent: true }] },
    }
    await node.http('POST', '/v1/guards/guarded')
    for (const { method, path } of routes.filter(
      ({ path }) => !/drain|buckets|rejoin|forget|check|backup|tokens/.test(path),
    )) {
      const url = `${node.api}${path.replace(/{\w+}/g, 'style.css')}?${query}${path === '/v1/kv' ? '&prefix=p/' : ''}`
      const response = await fetch(url, { method, body: method === 'GET' ? null : JSON.stringify(bodies[path]) })
      await response.body?.cancel()
      expect([200, 404], `${method} ${path}`).toContain(response.status)
    }
  })

  test.each(['False', 'no', 'off'])('a flag that is set to %s is off', async (word) => {
    await node.put('flagged', 'v')
    expect((await node.http('GET', `/v1/kv/flagged?raw=${word}`)).json?.value).toBe('v')
  })
})

describe('charsets', () => {
  test.each([
    ['windows-1252', '80 96 92', '€–’'],
    ['"ISO-8859-1"', 'e9 80', 'é€'],
    ['windows-1251', 'd7 e0 e9', 'Чай'],
    ['iso-8859-16', 'aa a4', 'Ș€'],
    ['cp850', '82', 'é'],
    ['macintosh', 'db', '€'],
    ['shift_jis', '93 fa 1a', '日\x1a'],
    ['euc-kr', '8c 63', '똠'],
    ['UTF-16', 'feff 0068 20ac', 'h€'],
    ['UTF-16', 'fffe 6800 ac20', 'h€'],
    ['UTF-16', '6800 ac20', 'h€'],
    ['utf-16le', 'feff 0068', 'h'],
    ['utf-16be', 'fffe 6800', 'h'],
    ['utf-16be', '0068 fffd', 'h\ufffd'],
    ['utf-32', '0000feff 0001f600', '😀'],
    ['utf-32', 'fffe0000 00f60100', '😀'],
    ['iso-8859-1', 'efbbbf c3a9', 'é'],
    ['utf-8', 'efbbbf 68', '\ufeffh'],
  ])('%s reads %s', async (charset, bytes, text) => {
    expect(await stored(hex(bytes), { 'Content-Type': `text/plain; charset=${charset}` })).toBe(text)
  })

  test.each([
    ['utf-8', 'fffe 6800'],
    ['utf-16', 'feff 00'],
    ['utf-16', 'feff d800 0068'],
    ['utf-32be', '00110000'],
    ['utf-32le', '68000000 00'],
    ['shift_jis', '93'],
    ['hex', '68'],
    ['klingon', '68'],
  ])('%s refuses %s', async (charset, bytes) => {
    expect(await stored(hex(bytes), { 'Content-Type': `text/plain; charset=${charset}` })).toMatch(
      new RegExp(`^400 .*"${charset}"`),
    )
  })

  test('JSON is read by its mark, where it names no charset', async () => {
    const body = Buffer.from('\ufeff{"ops":[{"op":"put","key":"marked","value":"€"}]}', 'utf16le').swap16()
    await node.http('POST', '/v1/write', body, { 'Content-Type': 'application/json' })
    expect(await node.get('marked')).toBe('€')
  })

  test('the limit of a value holds for its size in UTF-8', async () => {
    const headers = { 'Content-Type': 'text/plain; charset=windows-1251' }
    expect(String(await stored(Buffer.alloc(3 * MIB, 0xe0), headers)).slice(0, 200)).toMatch(/^413 .*4 MiB/)
  })
})

describe('compressed bodies', () => {
  const text = Buffer.from('tea €')
  const brotli = (bytes: Buffer) => brotliCompressSync(bytes, { params: { [constants.BROTLI_PARAM_QUALITY]: 1 } })

  test.each([
    ['gzip', gzipSync(text)],
    ['X-GZIP', Buffer.concat([gzipSync('tea'), gzipSync(' €')])],
    ['deflate', deflateSync(text)],
    ['deflate', deflateRawSync(text)],
    ['br', brotli(text)],
    ['gzip, br', brotli(gzipSync(text))],
    ['identity', text],
    ['UTF-8', text],
  ])('%s is undone', async (coding, body) => {
    expect(await stored(body, { 'Content-Encoding': coding })).toBe('tea €')
  })

  test.each([
    ['one that is cut short', 'gzip', gzipSync(text).subarray(0, -3), /^400 .*gzip/],
    ['one with more after its end', 'deflate', Buffer.concat([deflateSync(text), text]), /^400 .*deflate/],
    ['one that is not compressed', 'br', text, /^400 .*br/],
    ['an unknown coding', 'compress', text, /^415 .*"compress".*gzip/],
    ['a heap of codings', 'gzip,gzip,gzip', gzipSync(gzipSync(gzipSync(text))), /^415 /],
    ['a gzip bomb', 'gzip', Buffer.concat(Array(2000).fill(gzipSync(Buffer.alloc(MIB)))), /^413 .*4 MiB/],
    ['a byte too many', 'br', brotli(Buffer.alloc(4 * MIB + 1)), /^413 .*4 MiB/],
  ])('%s is refused', async (_name, coding, body, refusal) => {
    const headers = { 'Content-Encoding': coding, 'Content-Type': 'application/octet-stream' }
    expect(String(await stored(body, headers)).slice(0, 200)).toMatch(refusal)
  })

  test('a value of the largest size may grow by compression', async () => {
    const body = gzipSync(Buffer.alloc(4 * MIB, 'x'), { level: 0 })
    expect(await stored(body, { 'Content-Encoding': 'gzip' })).toHaveLength(4 * MIB)
    await node.http('DELETE', '/v1/kv/value')
  })

  test('a batch and its compressed retry are one write', async () => {
    const [body, key] = ['{"ops":[{"op":"incr","key":"once"}]}', { 'Idempotency-Key': 'once' }]
    await node.http('POST', '/v1/write', body, key)
    const { status } = await node.http('POST', '/v1/write', gzipSync(body), { ...key, 'Content-Encoding': 'gzip' })
    expect([status, await node.get('once')]).toEqual([200, 1])
  })
})

test.each([
  ['POST', '/v1/kv/k', 'GET, HEAD, PUT, DELETE'],
  ['GET', '/v1/write', 'POST'],
  ['OPTIONS', '/healthz', 'GET, HEAD'],
  ['HEAD', '/v1/watch', 'GET'],
])('%s %s gets 405, with the methods that it has', async (method, path, allowed) => {
  const { status, headers } = await fetch(node.api + path, { method })
  expect([status, headers.get('allow')]).toEqual([405, allowed])
})

test.each([
  ['a body that fits', '/v1/kv/asked', 5, {}, [100, 200]],
  ['too large a value', '/v1/kv/asked', 5 * MIB, {}, [413]],
  ['a bad parameter', '/v1/kv/asked?ttl=soon', 5, {}, [400]],
  ['a foreign page', '/v1/kv/asked', 5, { Origin: 'null' }, [403]],
  ['an unknown coding', '/v1/kv/asked', 5, { 'Content-Encoding': 'compress' }, [415]],
])('a client that asks before it sends is answered at once: %s', async (_name, path, length, more, expected) => {
  const statuses: number[] = []
  const headers = { Expect: '100-continue', 'Content-Length': length, ...more }
  const sent = request(node.api + path, { method: 'PUT', headers }).on('continue', () => {
    statuses.push(100)
    sent.end(Buffer.alloc(length))
  })
  const [{ statusCode }] = await once(sent, 'response')
  sent.destroy()
  expect([...statuses, statusCode]).toEqual(expected)
})

test('only an EventSource is told to retry in place of a refusal, and only of one that may pass', async () => {
  const token = parseToken((await node.put('seen', 1)).headers['coppice-session'])
  const unmet = formatToken({ ...token, dots: [{ ...token.dots[0]!, seq: 2 ** 40 }] })
  const watch = (headers: Record<string, string>) => node.http('GET', '/v1/watch?timeout=1ms', undefined, headers)
  const source = { Accept: 'text/event-stream' }
  expect(await watch({ ...source, 'Last-Event-ID': `w1~${unmet}` })).toMatchObject({
    status: 200,
    headers: { 'content-type': 'text/event-stream' },
    text: expect.stringMatching(/^retry: \d+\n: .*session_behind.*\n\n$/),
  })
  expect((await watch({ 'Last-Event-ID': `w1~${unmet}` })).status).toBe(503)
  expect((await watch({ ...source, 'Coppice-Session': unmet })).status).toBe(503)
  expect((await watch({ ...source, 'Last-Event-ID': 'nonsense' })).status).toBe(400)
})

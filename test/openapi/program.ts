/** A user's program. generated-client.long.test.ts compiles it beside the `api.d.ts` that it generates, and runs it. */

import assert from 'node:assert/strict'
import createClient from 'openapi-fetch'
import type { components, operations, paths } from './api.js'

type Schemas = components['schemas']

const [baseUrl = '', token] = process.argv.slice(2)
const api = createClient<paths, `application/${string}json`>({ baseUrl, headers: { Authorization: `Bearer ${token}` } })
const at = (key: string): { path: { key: string } } => ({ path: { key } })

const ops: Schemas['Op'][] = [
  { op: 'put', key: 'orders/1', value: { status: 'open', total: 7 }, ttl: '1h' },
  { op: 'put', key: 'orders/2', value: { status: 'paid', total: 9 } },
  { op: 'incr', key: 'stock/tea', by: 5 },
  { op: 'set.add', key: 'shop/tills', member: 'till-1' },
  { op: 'doc.patch', key: 'shop/menu', patch: [{ op: 'add', path: '/title', value: 'Tea' }] },
  { op: 'doc.splice', key: 'shop/menu', path: '/title', index: 3, insert: 's' },
]
const written = await api.POST('/v1/write', {
  body: { ops },
  params: { query: { copies: 1 }, header: { 'Idempotency-Key': 'first' } },
})
assert.equal(written.data?.copies, 1)
const header = { 'Coppice-Session': written.response.headers.get('Coppice-Session') ?? '' }

const stock = await api.GET('/v1/kv/{key}', { params: { ...at('stock/tea'), header } })
assert(stock.data?.type === 'counter')
assert.equal(stock.data.value + 1, 6)

const tag = stock.response.headers.get('ETag') ?? ''
const same = await api.GET('/v1/kv/{key}', { params: { ...at('stock/tea'), header: { 'If-None-Match': tag } } })
assert.equal(same.response.status, 304)
const stale = await api.PUT('/v1/kv/{key}', { params: { ...at('orders/1'), header: { 'If-Match': tag } }, body: {} })
assert.deepEqual([stale.error?.code, stale.error?.key], ['precondition_failed', 'orders/1'])

const where: Schemas['Where'] = { '/status': 'open', '/total': { gte: 5 } }
const found = await api.POST('/v1/query', { body: { prefix: 'orders/', where } })
assert(found.data && 'entries' in found.data)
assert.deepEqual(
  found.data.entries.map(({ key }) => key),
  ['orders/1'],
)

const listed = await api.GET('/v1/kv', {
  params: { query: { prefix: 'orders/', limit: 1, reverse: true, count: false } },
})
assert(listed.data && 'entries' in listed.data)
assert.equal(listed.data.next, 'orders/2')
const [last] = listed.data.entries
assert(last && 'value' in last)
assert.deepEqual(last.value, { status: 'paid', total: 9 })

const read = await api.POST('/v1/read', {
  body: { keys: ['shop/tills', 'absent'], if: [{ key: 'stock/tea', atLeast: 5 }] },
})
const [tills, absent] = read.data?.entries ?? []
assert(tills?.type === 'set')
assert.deepEqual([tills.value.join(), absent], ['till-1', null])

const status: Schemas['Status'] | undefined = (await api.GET('/v1/status')).data
assert.equal(status?.operations.written, 1)
assert.equal((await createClient<paths>({ baseUrl }).GET('/v1/status')).error?.code, 'unauthorized')

const metrics = await api.GET('/metrics', { parseAs: 'text' })
assert.match(metrics.data ?? '', /^# HELP/)
const saved = await api.GET('/v1/docs/{key}', { params: at('shop/menu'), parseAs: 'arrayBuffer' })
assert.equal(new DataView(saved.data ?? new ArrayBuffer(4)).getUint32(0), 0x856f4a83, "Automerge's magic bytes")

const query: operations['watch']['parameters']['query'] = { prefix: 'orders/', where: JSON.stringify(where) }
const watch = await api.GET('/v1/watch', { params: { query }, parseAs: 'stream' })
assert(watch.data)
let events = ''
for await (const piece of watch.data) {
  events += Buffer.from(piece).toString()
  if (events.includes('event: ready')) break
}
const change: Schemas['Change'] = JSON.parse(/event: change\n.*\ndata: (.*)/.exec(events)?.[1] ?? '')
assert.equal(change.entries[0]?.key, 'orders/1')
console.log('done')

/** Never called. Each line fails the compilation if the types let its mistake through. */
export function mistakes(entry: Schemas['Entry'], problem: Schemas['Problem']): unknown[] {
  return [
    // @ts-expect-error There is no such route.
    api.GET('/v1/nothing'),
    // @ts-expect-error That route takes no GET.
    api.GET('/v1/write'),
    // @ts-expect-error The body is missing.
    api.POST('/v1/write', {}),
    // @ts-expect-error There is no such op.
    api.POST('/v1/write', { body: { ops: [{ op: 'add', key: 'k' }] } }),
    // @ts-expect-error The member is missing.
    api.POST('/v1/write', { body: { ops: [{ op: 'set.add', key: 'k' }] } }),
    // @ts-expect-error A move needs its "from".
    api.POST('/v1/write', { body: { ops: [{ op: 'doc.patch', key: 'k', patch: [{ op: 'move', path: '' }] }] } }),
    // @ts-expect-error There is no such operator.
    { '/total': { above: 5 } } satisfies Schemas['Where'],
    // @ts-expect-error A filter is an object.
    api.POST('/v1/query', { body: { where: 'total > 5' } }),
    // @ts-expect-error A limit is a number.
    api.GET('/v1/kv', { params: { query: { limit: 'ten' } } }),
    // @ts-expect-error The prefix is missing.
    api.DELETE('/v1/kv', { params: { query: {} } }),
    // @ts-expect-error A batch takes no If-Match.
    api.POST('/v1/write', { body: { ops }, params: { header: { 'If-Match': '*' } } }),
    // @ts-expect-error Only a counter's value is known to be a number.
    entry.value + 1,
    // @ts-expect-error There is no such code.
    problem.code === 'missing',
    // @ts-expect-error A status has no such member.
    api.GET('/v1/status').then(({ data }) => data?.uptime),
  ]
}

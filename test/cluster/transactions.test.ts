import { cpSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { afterAll, beforeAll, expect, test } from 'vitest'
import { long } from '../length.ts'
import { Events } from './events.ts'
import { Cluster, type Node, ownLoopbackHost, until } from './harness.ts'

const cluster = new Cluster()
let home: Node
let till: Node

const tx = (node: Node, body: object, query = '') => node.http('POST', `/v1/tx${query}`, body)
const guard = async (bucket: string, ...ops: object[]) => {
  if (ops.length > 0) await home.write(...ops)
  expect((await home.http('POST', `/v1/guards/${bucket}`)).status).toBe(200)
  await until('the till knows the guard', async () => (await till.http('GET', `/v1/guards/${bucket}`)).status === 200)
}
const warningsOf = async (node: Node) => (await node.status()).warnings.map(({ code }) => code)

beforeAll(async () => {
  home = await cluster.create().startAt(ownLoopbackHost())
  till = await cluster.add()
  await cluster.tree()
})
afterAll(() => cluster.close())

test('a guarded bucket takes transactions from any node, and no plain write', async () => {
  await guard('a', { op: 'put', key: 'a/x', value: 1 })
  const events = await Events.open(till, 'prefix=a/')
  await events.next('reset')
  expect((await events.next('change')).entries).toHaveLength(1)
  await events.next('ready')
  expect((await till.http('PUT', '/v1/kv/a/x', '2')).json).toMatchObject({ status: 409, code: 'guarded' })
  expect((await till.http('DELETE', '/v1/kv?prefix=a/')).json).toMatchObject({ code: 'guarded', deleted: 0 })

  const body = { id: 'first/1', if: [{ key: 'a/x', equals: 1 }], ops: [{ op: 'put', key: 'a/x', value: 2 }] }
  for (const node of [till, home, till]) {
    expect(await tx(node, body)).toMatchObject({ status: 200, json: { id: 'first/1', outcome: 'committed' } })
  }
  expect((await till.http('GET', '/v1/tx/a/first/1')).json.outcome).toBe('committed')
  expect((await tx(till, { ...body, ops: [] })).json.code).toBe('idempotency_mismatch')
  const again = await tx(till, { ...body, id: 'second' })
  expect(again).toMatchObject({ status: 409, json: { outcome: 'aborted', reason: 'condition', at: 'if[0]' } })
  expect(again.json.detail).toContain('"a/x"')
  expect((await tx(home, { after: ['second'], if: body.if })).json.reason).toBe('dependency')
  expect((await till.http('GET', '/v1/tx/a/other')).status).toBe(404)

  expect((await till.entries('a/')).map(({ key, value }) => [key, value])).toEqual([['a/x', 2]])
  expect((await till.http('GET', '/v1/kv?prefix=a/&count')).json.count).toBe(1)
  expect(await events.next('change')).toEqual({ entries: [{ key: 'a/x', type: 'register', value: 2 }], deleted: [] })
})

test('a bad transaction is refused where it enters', async () => {
  await guard('b')
  expect((await till.http('POST', '/v1/guards/elsewhere')).status).toBe(200)
  const put = { op: 'put', key: 'b/x', value: 1 }
  const refusals: Array<[object, string, RegExp]> = [
    [{}, 'not_guarded', /no key/],
    [{ ops: [{ ...put, key: 'plain/x' }] }, 'not_guarded', /"plain"/],
    [{ ops: [put], iff: [] }, 'invalid', /iff/],
    [{ ops: [put], id: 'a\nb' }, 'invalid', /id/],
    [{ ops: [{ ...put, ttl: '1s' }] }, 'invalid', /expire/],
    [{ ops: [{ ...put, key: 'b/.tx/seat' }] }, 'invalid', /for itself/],
    [{ ops: [{ op: 'doc.patch', key: 'b/x', patch: [] }] }, 'invalid', /plain write also .*doc.patch/],
    [{ ops: [{ op: 'share', key: 'b/x', amount: 0 }] }, 'invalid', /above zero/],
    [{ ops: [put, { op: 'share', key: 'plain/x', amount: 1 }] }, 'invalid', /not guarded/],
    [{ ops: [put, { op: 'share.return', key: 'b/n', amount: 1 }] }, 'invalid', /given back at once/],
    [{ ops: [put], if: [{ prefix: 'b', version: 'x' }] }, 'invalid', /beyond one bucket/],
    [{ ops: [{ ...put, value: 'x'.repeat(2 ** 20) }] }, 'too_large', /1 MiB/],
    [{ ops: [put, { ...put, key: 'elsewhere/x' }] }, 'cross_home', /one home/],
  ]
  for (const [body, code, detail] of refusals) {
    expect((await tx(till, body)).json).toMatchObject({ code, detail: expect.stringMatching(detail) })
  }
  expect((await till.http('GET', '/v1/guards/b')).json).toMatchObject({ pending: 0, decisions: 0 })
})

test('a bucket with expiry, documents or keys under .tx/ cannot be guarded, and an ordinary one keeps those', async () => {
  await home.write(
    { op: 'put', key: 'c1/x', value: 1, ttl: '1h' },
    { op: 'doc.patch', key: '//c2/x', patch: [{ op: 'add', path: '/a', value: 1 }] },
    { op: 'put', key: 'c3/.tx/seat', value: { mine: true } },
  )
  for (const [bucket, cause] of Object.entries({ c1: /expires/, c2: /document/, c3: /for itself/ })) {
    expect((await home.http('POST', `/v1/guards/${bucket}`, { force: true })).json.detail).toMatch(cause)
  }
  expect(await home.entries('c3/')).toMatchObject([{ key: 'c3/.tx/seat', value: { mine: true } }])
})

test('transact reruns until its reads hold, and reads its own writes', async () => {
  await guard('d', { op: 'put', key: 'd/n', value: 0 })
  const clients = [home, till, home, till].map((node) => cluster.client([node]))
  const seen = await Promise.all(
    Array.from({ length: 20 }, (_, index) =>
      clients[index % 4]!.transact(async (t) => {
        const next = (await t.get<number>('d/n'))!.value + 1
        t.put('d/n', next)
        if ((await t.list('d/slots/')).length < 3) t.put(`d/slots/${next}`, index)
        return (await t.get<number>('d/n'))!.value
      }),
    ),
  )
  expect(seen.sort((a, b) => a - b)).toEqual(Array.from({ length: 20 }, (_, index) => index + 1))
  expect(await clients[0]!.count('d/slots/')).toBe(3)

  let runs = 0
  const overdraw = clients[1]!.transact((t) => {
    runs++
    t.incr('d/stock', -1)
  })
  await expect(overdraw).rejects.toMatchObject({ code: 'aborted', problem: { reason: 'insufficient' } })
  expect(runs).toBe(1)
})

test('a till sells its share while the home is away, and its transactions wait on its disk', async () => {
  await guard('e', { op: 'incr', key: 'e/stock', by: 10 })
  const client = cluster.client([till], { timeout: 50 })
  const take = { ops: [{ op: 'incr', key: 'e/stock', by: -7 }] } as const
  expect((await client.share('e/stock', 4, { timeout: 5000 })).outcome).toBe('committed')
  expect((await tx(home, take)).json.reason).toBe('insufficient')
  expect((await tx(home, { if: [{ key: 'e/stock', equals: 10 }] })).json.reason).toBe('shared')
  expect((await tx(home, { if: [{ key: 'e/stock', atLeast: 7 }] })).json.reason).toBe('condition')
  expect((await home.http('DELETE', '/v1/guards/e')).json.code).toBe('still_held')
  for (const node of [home, till]) expect((await node.http('POST', '/v1/drain')).json.code).toBe('still_held')

  await home.stop()
  await client.take('e/stock', 3, { ops: [{ op: 'put', key: 'orders/1', value: 3 }] })
  await expect(client.take('e/stock', 2)).rejects.toMatchObject({ code: 'no_share', problem: { share: 1 } })
  await client.batch([{ op: 'share.return', key: 'e/stock', amount: 1 }])
  expect((await client.submit({ id: 'rest', ...take })).outcome).toBe('pending')
  await expect(client.transact((t) => t.put('e/sold-out', true), { after: ['rest'] })).rejects.toMatchObject({
    code: 'pending',
  })
  expect((await till.status()).transactions.pending).toBe(2)
  expect(await till.get('e/stock')).toBe(7)

  await home.start()
  await till.shows('e/sold-out', true)
  expect([await till.get('e/stock'), (await client.verdict('e', 'rest'))?.outcome]).toEqual([0, 'committed'])
})

test('a seat is handed over, and a guard removed', async () => {
  await guard('f')
  await guard('g')
  const client = cluster.client([till])
  const { id } = await till.status()
  expect(await client.guard('f', { with: ['g'] })).toMatchObject({ isHome: true, home: { id } })
  const both = { ops: ['f/x', 'g/x'].map((key) => ({ op: 'put', key, value: 1 })), id: 'both' }
  expect((await tx(home, both, '?copies=2')).json).toMatchObject({ outcome: 'committed', copies: 2 })
  expect((await home.http('GET', '/v1/tx/g/both')).status).toBe(200)

  expect(await cluster.client([home]).unguard('f')).toMatchObject({ removed: true })
  expect(await client.guardOf('f')).toBeUndefined()
  await till.put('f/x', 2)
  expect((await till.entries('f/')).map(({ key }) => key)).toEqual(['f/x'])
  expect((await till.http('DELETE', '/v1/guards/f')).status).toBe(404)
})

long('a copy on another device, and a node that has lost data, hold nothing', async () => {
  const own = new Cluster()
  try {
    const node = await own.add('--device-mark', 'one')
    await node.http('POST', '/v1/guards/h')
    await node.http('POST', '/v1/guards/strict', { strict: true })
    const isHome = async (each: Node, bucket = 'h') => (await each.http('GET', `/v1/guards/${bucket}`)).json.isHome
    await node.stop()
    const clone = own.create(['--device-mark', 'two'])
    cpSync(node.dir, clone.dir, { recursive: true })
    await clone.start()
    expect([await isHome(clone), await warningsOf(clone)]).toEqual([false, ['home_lost']])

    await node.start()
    expect([await isHome(node), await isHome(node, 'strict')]).toEqual([true, false])
    await node.stop()
    rmSync(join(node.dir, 'log'), { recursive: true })
    for (const start of ['the first', 'a later']) {
      await node.start()
      expect(await isHome(node), `at ${start} start`).toBe(false)
      await node.stop()
    }
  } finally {
    await own.close()
  }
})

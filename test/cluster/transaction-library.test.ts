import { beforeAll, expect, onTestFinished, test } from 'vitest'
import { ExactNumber, type Transaction } from '#daemon/client/index'
import { clusterForFile } from './fixtures.ts'
import { type Node, until } from './harness.ts'
import { CountingProxy } from './proxy.ts'

const cluster = clusterForFile()
let home: Node
let till: Node

const change = (...ops: object[]) => home.http('POST', '/v1/tx', { ops })

/** A client whose first node is the till, behind a proxy that loses the next reply. */
async function losingClient(retryFor: number) {
  const proxy = await CountingProxy.to(till.api)
  onTestFinished(() => proxy.close())
  proxy.loseNextReply = true
  return cluster.client([], { nodes: [`http://${proxy.address}`, home.api], retryFor })
}

beforeAll(async () => {
  ;[home, till] = (await cluster.grow(2)) as [Node, Node]
  await home.http('POST', '/v1/guards/b')
  await until('the till knows the guard', async () => (await till.http('GET', '/v1/guards/b')).status === 200)
})

test('after a lost reply, a take is retried on its own node or not at all', async () => {
  await change({ op: 'incr', key: 'b/stock', by: 10 })
  for (const node of [home, till]) await cluster.client([node]).share('b/stock', 5)
  const held = async () =>
    Promise.all(
      [home, till].map(async (node) => (await cluster.client([node]).shares('b/stock')).find(({ own }) => own)?.amount),
    )
  await expect((await losingClient(0)).take('b/stock')).rejects.toMatchObject({
    code: 'unreachable',
    mayHaveApplied: true,
  })
  expect(await held()).toEqual([5, 4])
  await (await losingClient(5000)).take('b/stock')
  expect([...(await held()), await till.get('b/stock')]).toEqual([5, 3, 8])
})

test('after a lost reply, a transaction moves to another node, and runs once', async () => {
  const client = await losingClient(0)
  const { id, outcome } = await client.submit({ ops: [{ op: 'incr', key: 'b/once' }] })
  expect([outcome, client.node, await home.get('b/once')]).toEqual(['committed', home.api, 1])
  expect(await cluster.client([till]).verdict('b', id)).toMatchObject({ outcome: 'committed' })
})

test('a request for a share stays with its node, and its failure names the id', async () => {
  await change({ op: 'incr', key: 'b/mine', by: 2 })
  const error = await (await losingClient(0)).share('b/mine', 1).catch((failure) => failure)
  expect(error).toMatchObject({ code: 'unreachable', mayHaveApplied: true })
  const client = cluster.client([till])
  expect(await client.verdict('b', error.problem.id)).toMatchObject({ outcome: 'committed' })
  expect(await client.shares('b/mine')).toMatchObject([{ own: true, amount: 1 }])
})

test('a function that throws writes nothing, and runs again only if its reads have changed', async () => {
  const client = cluster.client([home])
  const failure = new Error('no')
  let runs = 0
  const failing = client.transact(async (t) => {
    await t.read(['b/left', 'b/right'])
    t.put('b/thrown', 1)
    if (++runs === 1) await change({ op: 'put', key: 'b/left', value: 1 })
    throw failure
  })
  await expect(failing).rejects.toBe(failure)
  expect([runs, await client.get('b/thrown')]).toEqual([2, undefined])
})

test('bytes and large numbers stay exact, before and after the commit', async () => {
  const client = cluster.client([till])
  const large = 2n ** 70n + 1n
  const values = [Uint8Array.of(0, 255), { large, fine: new ExactNumber('0.10000000000000000001') }, large]
  const keys = ['b/bytes', 'b/json', 'b/count']
  const seen = await client.transact((t) => {
    t.put('b/bytes', values[0]!)
    t.put('b/json', values[1]!)
    t.incr('b/count', large)
    return t.read(keys)
  })
  const stored = await client.read(keys)
  expect(seen).toEqual(stored)
  expect(stored.map((entry, index) => (index ? entry?.value : Uint8Array.from(entry?.value as Uint8Array)))).toEqual(
    values,
  )
  const atLeast = (least: bigint) => client.submit({ if: [{ key: 'b/count', atLeast: least }] })
  expect([(await atLeast(large)).outcome, (await atLeast(large + 1n)).outcome]).toEqual(['committed', 'aborted'])
})

test('a required condition that fails aborts at once', async () => {
  const client = cluster.client([till])
  let runs = 0
  const book = async (t: Transaction) => {
    runs++
    t.require({ key: 'b/seat', absent: true })
    await t.get('b/unrelated')
    t.put('b/seat', runs)
  }
  await client.transact(book)
  await expect(client.transact(book)).rejects.toMatchObject({ code: 'aborted', mayHaveApplied: false })
  expect([runs, await home.get('b/seat')]).toEqual([2, 1])
})

test('a function whose reads never hold runs as often as "attempts" says', async () => {
  let runs = 0
  const spoilt = async (t: Transaction) => {
    await t.get('b/busy')
    await change({ op: 'put', key: 'b/busy', value: ++runs })
    t.put('b/never', 1)
  }
  await expect(cluster.client([home]).transact(spoilt, { attempts: 3 })).rejects.toMatchObject({
    code: 'aborted',
    problem: { reason: 'condition' },
  })
  expect([runs, await home.get('b/never')]).toEqual([3, undefined])
})

test('a transaction cannot be used after its end', async () => {
  const kept = await cluster.client([home]).transact((t) => t)
  expect(() => kept.put('b/late', 1)).toThrow(/is over/)
  expect(() => kept.require({ key: 'b/late', absent: true })).toThrow(/is over/)
  for (const read of [() => kept.get('b/late'), () => kept.read(['b/late']), () => kept.list('b/')]) {
    await expect(read()).rejects.toMatchObject({ code: 'invalid' })
  }
})

import { once } from 'node:events'
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { formatToken, parseToken } from '#crdt/token'
import { CoppiceError, connect, ExactNumber } from '#daemon/client/index'
import { long } from '../length.ts'
import { clusterForFile, clusterForTest } from './fixtures.ts'
import { type Node, until } from './harness.ts'
import { CountingProxy } from './proxy.ts'

const tokenOf = (reply: { headers: Record<string, any> }) => ({ 'Coppice-Session': reply.headers['coppice-session'] })

long('a lagging node answers session_behind, never old data, until the session is given up', async () => {
  const cluster = clusterForTest()
  const [a, b] = await cluster.grow(2)
  await a!.write({ op: 'put', key: 'k', value: 'old' }, { op: 'put', key: 'gone', value: 1 })
  await b!.shows('k', 'old')
  await b!.stop()
  await a!.http('DELETE', '/v1/kv/gone')
  const notFound = await a!.http('GET', '/v1/kv/gone')
  const written = await a!.put('k', 'new')
  expect((await cluster.cli(['get', 'k', '--dir', a!.dir])).stdout).toBe('new\n')
  await a!.stop()
  await b!.start()

  for (const reply of [notFound, written]) {
    expect((await b!.http('GET', '/v1/kv/gone?timeout=50ms', undefined, tokenOf(reply))).json).toMatchObject({
      status: 503,
      code: 'session_behind',
    })
  }
  expect((await b!.http('PUT', '/v1/kv/k?timeout=50ms', 'x', tokenOf(written))).status).toBe(503)
  const onB = (...words: string[]) => cluster.cli([...words, '--dir', b!.dir, '--timeout', '100ms'])
  expect(await onB('get', 'k')).toMatchObject({
    code: 3,
    stdout: '',
    stderr: expect.stringMatching(/missing.*session reset/),
  })
  expect((await onB('get', 'k', '--session', 'other')).stdout).toBe('old\n')
  expect((await onB('wait', '--session', 'other')).code).toBe(3)
  expect((await onB('put', 'x', '1', '--copies', '2', '--session', 'other')).code).toBe(5)
  await onB('session', 'reset')
  expect((await onB('get', 'k')).stdout).toBe('old\n')

  const waiting = b!.http('GET', '/v1/kv/k?timeout=60s', undefined, tokenOf(written))
  await a!.start('--peer', (await b!.status()).addresses[0]!)
  expect((await waiting).json.value).toBe('new')
})

long(
  'a session that read old data from many writers attaches at once after its node was cut off and died',
  async () => {
    const cluster = clusterForTest()
    const nodes = await cluster.grow(6)
    await Promise.all(nodes.map((node) => node.put(`old/${node.name}`, 1)))
    await cluster.agreed()
    const [doomed, ...others] = nodes
    const stamps = async () =>
      (await Promise.all(nodes.map((node) => node.status()))).reduce((sum, status) => sum + status.stamps, 0)
    const before = await stamps()
    await until(
      'the broker has begun a stamp since',
      async () => (await Promise.all(nodes.map((node) => node.put('tick', 1)))) && (await stamps()) >= before + 2,
    )
    await until('all have that stamp', async () =>
      (await Promise.all(nodes.map((node) => node.http('POST', '/v1/wait?copies=5')))).every(
        ({ status }) => status === 200,
      ),
    )

    await Promise.all(others.map((node) => node.stop('SIGKILL')))
    await doomed!.put('new', 'never leaves')
    const read = await doomed!.http('GET', '/v1/kv?prefix=old/')
    await doomed!.stop('SIGKILL')
    await others[0]!.start()
    expect((await others[0]!.http('POST', '/v1/session/attach', undefined, tokenOf(read))).json).toEqual({
      waitedMs: 0,
    })
  },
)

test('a write with three copies outlives its node and one more; a drained node leaves nothing behind', async () => {
  const cluster = clusterForTest()
  const [a, b, c, d] = await cluster.grow(4)
  const client = cluster.client([d!, c!])
  const increments = Array.from({ length: 50 }, () => client.incr('n'))
  const exited = once(d!.process!, 'close')
  expect((await cluster.cli(['drain', '--dir', d!.dir])).code).toBe(0)
  expect(await exited).toEqual([0, null])
  await Promise.all([...increments, client.incr('n')])
  expect([(await client.get('n'))?.value, client.node]).toEqual([51, c!.api])

  expect((await a!.http('PUT', '/v1/kv/k?copies=4&timeout=300ms', 'v')).json).toMatchObject({ code: 'copies_pending' })
  expect((await a!.http('PUT', '/v1/kv/k?copies=3', 'safe')).json).toEqual({ copies: 3 })
  await Promise.all([a!.stop('SIGKILL'), b!.stop('SIGKILL')])
  expect(await c!.get('k')).toBe('safe')
})

describe('on two nodes', () => {
  const cluster = clusterForFile()
  let a: Node
  let b: Node
  beforeAll(async () => {
    ;[a, b] = (await cluster.grow(2)) as [Node, Node]
  })

  test('a repeated request is applied once on any node, and another request with its key is refused', async () => {
    const send = (node: Node, by: number) =>
      node.http(
        'POST',
        '/v1/write?copies=2',
        { ops: [{ op: 'incr', key: 'once', by }] },
        { 'Idempotency-Key': 'order-17' },
      )
    for (const node of [a, a, b]) expect((await send(node, 1)).json).toEqual({ copies: 2 })
    expect((await send(b, 2)).json).toMatchObject({ status: 422, code: 'idempotency_mismatch' })
    expect([await a.get('once'), await b.get('once')]).toEqual([1, 1])
  })

  test('a token from another cluster, or a damaged one, is invalid at once', async () => {
    const foreign = formatToken({ cluster: 'AAAAAAAA', dots: [{ origin: 'aaaaaaaaaaa', seq: 1 }] })
    for (const [token, cause] of [
      [foreign, /another cluster/],
      [foreign.slice(0, -6), /cut short/],
    ] as const) {
      const { json } = await a.http('GET', '/v1/kv/k?timeout=1h', undefined, { 'Coppice-Session': token })
      expect(json).toMatchObject({ status: 400, detail: expect.stringMatching(cause) })
    }
  })

  long(
    'after a migration, commands that name no node go to the new one, and another cluster has its own past',
    async () => {
      await cluster.cli(['put', 'moved', 'yes', '--dir', a.dir])
      expect((await cluster.cli(['session', 'migrate', b.api])).stdout).toMatch(/waited \d+ ms/)
      expect(JSON.parse((await cluster.cli(['status', '--json'])).stdout).name).toBe(b.name)
      expect((await cluster.cli(['get', 'moved'])).stdout).toBe('yes\n')
      const { token } = JSON.parse((await cluster.cli(['session', 'show', '--json'])).stdout)

      const stranger = await cluster.create().start()
      expect((await cluster.cli(['put', 'k', 'v', '--dir', stranger.dir])).code).toBe(0)
      await stranger.stop()
      await cluster.cli(['wait'])
      expect(JSON.parse((await cluster.cli(['session', 'show', '--json'])).stdout)).toEqual({
        name: 'default',
        node: b.api,
        token,
      })
    },
  )

  test('the library gives values back as they were written', async () => {
    const client = cluster.client([a])
    const values = [
      Buffer.of(0, 255),
      'text',
      null,
      { ns: 1734567890123456789n, exact: new ExactNumber('0.10000000000000000001') },
    ]
    for (const value of values) {
      await client.put('v/../\u{1f600}', value)
      expect(await client.get('v/../\u{1f600}')).toEqual({ key: 'v/../\u{1f600}', type: 'register', value })
    }
    expect(await client.get('absent')).toBeUndefined()
    await expect(client.incr('v/../\u{1f600}')).rejects.toMatchObject({ code: 'wrong_type', mayHaveApplied: false })
    await expect(client.put('nan', Number.NaN)).rejects.toBeInstanceOf(CoppiceError)
  })

  test('the library carries one session across concurrent calls', async () => {
    const client = cluster.client([a])
    await Promise.all(Array.from({ length: 300 }, (_, i) => (i % 3 ? client.put(`many/${i}`, i) : client.get('once'))))
    const next = cluster.client([b], { session: client.session })
    expect((await next.list('many/')).entries).toHaveLength(200)
  })

  test('calls that the library combines each keep their own result and atomicity', async () => {
    const client = cluster.client([a])
    await client.put('c/text', 'v')
    const before = (await a.status()).operations.written
    const calls = Array.from({ length: 100 }, (_, i) =>
      client.batch([
        { op: 'put', key: `c/${i}`, value: i },
        { op: 'incr', key: i === 42 ? 'c/text' : 'c/n', by: 1 },
      ]),
    )
    const outcomes = await Promise.allSettled(calls)
    expect(outcomes.flatMap((outcome, i) => (outcome.status === 'rejected' ? [[i, outcome.reason.code]] : []))).toEqual(
      [[42, 'wrong_type']],
    )
    expect((await a.status()).operations.written - before).toBeLessThan(50)
    const reads = await Promise.allSettled(['c/n', 'c/42', '..'].map((key) => client.get(key)))
    expect(reads).toMatchObject([{ value: { value: 99 } }, { value: undefined }, { reason: { code: 'invalid' } }])
  })

  test('the library retries a write whose reply was lost, and it counts once', async () => {
    const proxy = await CountingProxy.to(a.api)
    onTestFinished(() => proxy.close())
    const client = cluster.client([], { nodes: [proxy.address, b.api] })
    proxy.loseNextReply = true
    await client.incr('retried', 7)
    expect(client.node).toBe(b.api)
    await cluster.agreed([a, b])
    expect(await a.get('retried')).toBe(7)
  })

  test('a signal ends a waiting call, and close ends them all', async () => {
    const { cluster: tag } = parseToken((await a.put('k', 1)).headers['coppice-session'])
    const session = formatToken({ cluster: tag, dots: [{ origin: 'aaaaaaaaaaa', seq: 1 }] })
    const client = connect({ nodes: [a.api], session, timeout: '1m' })
    await expect(client.get('k', { signal: AbortSignal.timeout(20) })).rejects.toMatchObject({ name: 'TimeoutError' })
    const waiting = client.get('k')
    client.close()
    await expect(waiting).rejects.toMatchObject({ code: 'closed' })
  })
})

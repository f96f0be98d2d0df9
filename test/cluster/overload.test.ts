/** What a node refuses, and that it then has its room back. `bench:overload` measures the memory. */
import { once } from 'node:events'
import { readdirSync } from 'node:fs'
import { connect } from 'node:net'
import { beforeAll, expect, onTestFinished, test } from 'vitest'
import { formatToken, parseToken } from '#crdt/token'
import { layoutOf } from '#daemon/storage/layout'
import { long } from '../length.ts'
import { clusterForFile } from './fixtures.ts'
import { type Node, until } from './harness.ts'

const LARGE = 'x'.repeat(4 * 2 ** 20)
const cluster = clusterForFile()
let node: Node
/** A header with a session whose past the node will never have. */
let unmet: string
beforeAll(async () => {
  node = await cluster.add()
  const token = parseToken((await node.put('small', 1)).headers['coppice-session'])
  unmet = `Coppice-Session: ${formatToken({ ...token, dots: [{ ...token.dots[0]!, seq: 2 ** 40 }] })}\r\n`
})

/** Sends `text` on a connection of its own, and gathers the statuses that come back. */
function send(text: string, to = node) {
  const socket = connect(Number(new URL(to.api).port), '127.0.0.1').on('error', () => {})
  onTestFinished(() => void socket.destroy())
  let received = ''
  socket.on('data', (chunk) => {
    received += chunk
  })
  socket.write(text)
  return { socket, statuses: () => Array.from(received.matchAll(/HTTP\/1.1 (\d+)/g), ([, status]) => Number(status)) }
}

const head = (line: string, headers = '') => `${line} HTTP/1.1\r\nHost: localhost\r\n${headers}\r\n`
const putLarge = async () => (await node.http('PUT', '/v1/kv/large', LARGE)).status

test.each([
  ['stall', '', LARGE.slice(1)],
  ['wait for a session', 'unmet', LARGE],
])('large requests that %s crowd out only large ones, until their clients go', async (_name, session, body) => {
  const request = head('PUT /v1/kv/never?timeout=1h', `${session && unmet}Content-Length: ${LARGE.length}\r\n`) + body
  const crowd = Array.from({ length: 5 }, () => send(request))
  // Without their bodies, so that they take no room from the crowd.
  const probes: typeof crowd = []
  await until('there is no room', () => {
    probes.push(send(head('PUT /v1/kv/never', `Content-Length: ${LARGE.length}\r\n`)))
    return probes.some(({ statuses }) => statuses().includes(429))
  })
  expect([(await node.put('small', 1)).status, await node.get('never')]).toEqual([200, undefined])
  for (const { socket } of crowd) socket.destroy()
  await until('there is room', async () => (await putLarge()) === 200)
})

test('a client that reads only after it has sent all, and asks to close, gets its refusal', async () => {
  const body = LARGE.repeat(4)
  const { socket, statuses } = send(head('PUT /v1/kv/never', `Connection: close\r\nContent-Length: ${body.length}\r\n`))
  socket.pause()
  expect(await new Promise((resolve) => socket.write(body, resolve))).toBeFalsy()
  await once(socket.resume(), 'close')
  expect(statuses()).toEqual([413])
})

test('of large writes that compete, one gets through', async () => {
  const ops = [0, 1, 2, 3].map((index) => ({ op: 'put', key: `large/${index}`, value: LARGE.slice(1000) }))
  const replies = await Promise.all([0, 1, 2, 3].map(() => node.http('POST', '/v1/write', { ops })))
  expect(replies.map(({ status }) => status)).toContain(200)
})

long('too many pipelined requests are refused, and far too many lose their connection', async () => {
  // On a node of its own, since the flood is not noticed to have gone for half a minute.
  const target = await cluster.add()
  onTestFinished(() => target.stop('SIGKILL'))
  const pipeline = (count: number, timeout: string) =>
    send(head(`GET /v1/kv/small?timeout=${timeout}`, unmet).repeat(count), target)
  const { statuses } = pipeline(3000, '2s')
  await until('all are answered', () => statuses().length === 3000)
  expect([...new Set(statuses())]).toEqual([503, 429])

  const flood = Array.from({ length: 30 }, () => pipeline(500, '1h'))
  const closed = await until('one is closed', () => flood.find(({ socket }) => socket.destroyed))
  expect(closed.statuses()).toEqual([])
})

long('checks and backups take turns in a short line, and a backup whose client has gone leaves nothing', async () => {
  const { statuses } = send(head('POST /v1/check').repeat(5))
  await until('all are answered', () => statuses().length === 5)
  expect(statuses()).toEqual([200, 200, 200, 200, 429])

  send(head('POST /v1/backup')).socket.end()
  expect((await node.http('POST', '/v1/backup')).status).toBe(200)
  await until('the spools are gone', () => readdirSync(layoutOf(node.dir).transfers).length === 0)
})

long('a map that is too large for one reply is read in pages, and is exported and checked whole', async () => {
  const fields = [...'abcdefghij']
  await node.put('a', 1)
  for (const field of fields) await node.write({ op: 'map.put', key: 'b', field, value: LARGE })
  const refusal = { code: 'too_large', detail: expect.stringMatching(/"b" holds more than 32 MiB. Read it in pages/) }
  expect((await node.http('GET', '/v1/kv/b')).json).toMatchObject(refusal)
  expect((await node.http('POST', '/v1/read', { keys: ['b'] })).json).toMatchObject(refusal)
  expect((await node.http('POST', '/v1/read', { keys: ['a', 'b'] })).status).toBe(413)

  const shape = ({ value, next }: any) => [Object.keys(value).join(''), next]
  expect((await node.http('GET', '/v1/kv')).json.next).toBe('a')
  expect(shape((await node.http('GET', '/v1/kv?after=a')).json.entries[0])).toEqual(['abcdefgh', 'h'])
  expect(shape((await node.http('GET', '/v1/kv/b?after=h')).json)).toEqual(['ij', null])
  for await (const event of cluster.client([node]).watch('b')) {
    if (event.type !== 'change') continue
    expect(shape(event.entries[0])).toEqual(['abcdefgh', 'h'])
    break
  }
  const exported = JSON.parse((await cluster.cli(['export', 'b', '--dir', node.dir])).stdout)
  expect(shape(exported)).toEqual([fields.join(''), undefined])

  const listed = (await cluster.cli(['list', 'b', '--dir', node.dir])).stdout
  expect(Object.keys(JSON.parse(listed.slice('b\t'.length)))).toEqual(fields)

  const digest = async () => (await node.http('POST', '/v1/check')).json.digest
  const before = await digest()
  await node.write({ op: 'map.put', key: 'b', field: 'j', value: 'changed' })
  expect(await digest()).not.toBe(before)
})

test('a member that is too long for a URL can be asked for, and paged after', async () => {
  const client = cluster.client([node])
  const [first, second] = ['a', 'b'].map((letter) => '€'.repeat(5000) + letter)
  await client.setAdd('long', [first!, second!])
  expect((await client.get('long', { member: first }))?.value).toEqual([first])
  expect(await client.get('long', { after: first })).toMatchObject({ value: [second], next: null })
})

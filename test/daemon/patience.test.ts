import { once } from 'node:events'
import { createServer, type RequestListener } from 'node:http'
import { type AddressInfo, connect as connectSocket } from 'node:net'
import { afterEach, expect, onTestFinished, test, vi } from 'vitest'
import { formatToken } from '#crdt/token'
import { readBody } from '#daemon/api/body'
import { Budget, Share } from '#daemon/api/budget'
import { connect } from '#daemon/client/index'
import type { Link } from '#daemon/replica/links/link'
import { LinkSet } from '#daemon/replica/links/link-set'
import { agreedTimeMs } from '#daemon/replica/mesh/agreed-time'
import { Liveness } from '#overlay/liveness'

afterEach(() => {
  vi.useRealTimers()
  vi.restoreAllMocks()
})

async function serve(listener: RequestListener): Promise<number> {
  const server = createServer(listener).listen(0, '127.0.0.1')
  onTestFinished(() => server.close().closeAllConnections())
  await once(server, 'listening')
  return (server.address() as AddressInfo).port
}

test('a body that stalls for ten seconds is refused, and its connection closed', async () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] })
  const port = await serve((incoming, outgoing) => {
    readBody({ incoming, share: new Share(new Budget()), headers: {} }, 100, 'value').catch((error) =>
      outgoing.writeHead(400).end(error.message),
    )
    incoming.once('data', () => vi.advanceTimersByTime(10_000))
  })
  const socket = connectSocket(port, '127.0.0.1')
  socket.write('PUT / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 10\r\n\r\nhalf')
  expect((await socket.toArray()).join('')).toMatch(/^HTTP\/1.1 400.*The body stopped coming/s)
})

test('a watch outlasts nodes that lack its past for five minutes, and no longer', async () => {
  let nowMs = 0
  vi.spyOn(performance, 'now').mockImplementation(() => nowMs)
  let requests = 0
  const port = await serve((_incoming, outgoing) => {
    if (requests++ === 0) {
      const id = `w1~${formatToken({ cluster: 'AAAAAAAA', dots: [] })}`
      outgoing.writeHead(200, { 'Content-Type': 'text/event-stream' }).end(`event: ready\nid: ${id}\ndata: {}\n\n`)
    } else {
      nowMs += 60_000
      outgoing.writeHead(503).end(JSON.stringify({ code: 'session_behind', detail: 'Behind.' }))
    }
  })
  const client = connect({ nodes: [`127.0.0.1:${port}`] })
  onTestFinished(() => client.close())
  const events = client.watch()[Symbol.asyncIterator]()
  expect((await events.next()).value.type).toBe('ready')
  await expect(events.next()).rejects.toMatchObject({ code: 'session_behind' })
  expect(nowMs).toBe(300_000)
})

function reporting(relation: string, ...times: Array<number | undefined>): LinkSet {
  const links = new LinkSet()
  for (const [n, timeMs] of times.entries()) {
    const liveness = new Liveness(0, 0, 0)
    if (timeMs) liveness.heartbeat({ kind: 'heartbeat', timeMs, degree: { all: 1, random: 1 } }, 1000, false, 0)
    links.add({ liveness, relation, member: { peer: `peer-${n}`, id: `node-${n}` } } as Link)
  }
  return links
}

test('expiry waits for the clocks that neighbours have reported, even just after our own has jumped', () => {
  expect(agreedTimeMs(9e12, reporting('peer', 1200, 1100), true)).toBe(1100)
  expect(agreedTimeMs(1000, reporting('peer', 1200), true)).toBe(1000)
  expect(agreedTimeMs(1000, reporting('peer', 1200, undefined), true)).toBe(Number.NEGATIVE_INFINITY)
  expect(agreedTimeMs(1000, new LinkSet(), true)).toBe(Number.NEGATIVE_INFINITY)
  expect(agreedTimeMs(1000, new LinkSet(), false)).toBe(1000)
})

test('one slow clock among the cloudlets does not hold up expiry at their hub', () => {
  expect(agreedTimeMs(9e12, reporting('downlink', 5, 1200, 1100), true)).toBe(1100)
})

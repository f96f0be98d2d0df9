import { once } from 'node:events'
import { createServer, type IncomingMessage, type Server, type ServerResponse, STATUS_CODES } from 'node:http'
import { createServer as createSecureServer, Server as SecureServer } from 'node:https'
import type { AddressInfo } from 'node:net'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { ERROR_STATUS, Refusal } from '#crdt/errors'
import { checkKey } from '#crdt/key'
import type { HostPort } from '../network/address.ts'
import type { Logger } from '../replica/ports/environment.ts'
import { Access, type AccessOptions, isPreflight } from './access.ts'
import { attemptOf } from './attempt.ts'
import { readJson, STALL_MS } from './body.ts'
import { Budget, Share } from './budget.ts'
import { whenOver } from './connection.ts'
import { dashboardPage } from './dashboard-routes.ts'
import { Names, namesIn } from './names.ts'
import { Pipelining } from './pipelining.ts'
import type { Exchange, Reply, Route } from './route.ts'
import { findRoute, noRoute, routes } from './router.ts'
import { validate } from './schemas.ts'
import { Seats } from './seats.ts'
import type { Services } from './services.ts'
import { closeIfUnread } from './unread.ts'
import { decodeText, parseQuery, pathOf, queryOf } from './url.ts'
import { refuseWatch, watchRoute } from './watch-route.ts'

const MAX_CONNECTIONS = 4096
/** The memory of a request beside its text, and of each name and value among its headers. */
const OVERHEAD_BYTES = { request: 4096, header: 64 }
/** No reply to a write is longer, so none is refused after the write has been made. */
const FREE_REPLY_BYTES = 4096
const CLOSE_MS = 1000

/** A certificate and its key, in PEM. */
export interface Tls {
  readonly cert: string
  readonly key: string
}

/**
 * The HTTP API, on node:http. A framework would only match paths here, and the fetch classes that it brings
 * cost every node memory. It binds its port first, so that a port in use is found before anything is written.
 */
export class ApiServer {
  readonly #server: Server
  readonly #access: Access
  readonly #budget = new Budget()
  readonly #pipelining = new Pipelining()
  readonly #names = new Names(routes)
  readonly #seats = new Seats(() => this.#server.maxConnections)
  #services: Services | undefined

  constructor(
    { tls, ...access }: AccessOptions & { readonly tls: Tls | undefined },
    private readonly logger: Logger,
  ) {
    this.#access = new Access(access)
    const limits = {
      headersTimeout: STALL_MS,
      // A body may take any time, as long as it keeps coming.
      requestTimeout: 0,
      keepAliveTimeout: 60_000,
      connectionsCheckingInterval: 1000,
    }
    const listener = (incoming: IncomingMessage, outgoing: ServerResponse): void =>
      void this.#answer(incoming, outgoing)
    this.#server = tls
      ? createSecureServer({ ...limits, cert: tls.cert, key: tls.key, handshakeTimeout: STALL_MS }, listener)
      : createServer(limits, listener)
    // Node would answer 100 by itself, and so ask for a body that is then refused.
    this.#server.on('checkContinue', (incoming, outgoing) => {
      void this.#answer(incoming, outgoing, () => outgoing.writeContinue())
    })
    this.#server.maxConnections = MAX_CONNECTIONS
  }

  /** Returns the port that was bound. */
  async listen({ host, port }: HostPort): Promise<number> {
    await once(this.#server.listen({ host, port, backlog: 2048 }), 'listening')
    return (this.#server.address() as AddressInfo).port
  }

  /** Connections beyond this are closed as they come. */
  limitConnections(most: number): void {
    this.#server.maxConnections = Math.min(MAX_CONNECTIONS, most)
  }

  /** New connections get this certificate. It throws, and keeps the old one, if the pair is unusable. */
  renewTls({ cert, key }: Tls): void {
    if (this.#server instanceof SecureServer) this.#server.setSecureContext({ cert, key })
  }

  serve(services: Services): void {
    this.#services = services
  }

  /** Lets the answers on their way go out, then closes every connection. */
  async close(): Promise<void> {
    if (!this.#server.listening) return
    const closed = once(this.#server.close(), 'close')
    const sweeper = setInterval(() => this.#server.closeIdleConnections(), 20)
    const deadline = setTimeout(() => this.#server.closeAllConnections(), CLOSE_MS)
    await closed
    clearInterval(sweeper)
    clearTimeout(deadline)
  }

  async #answer(incoming: IncomingMessage, outgoing: ServerResponse, askForBody?: () => void): Promise<void> {
    const isPipelined = outgoing.socket === null
    const headBytes = sizeOfHead(incoming)
    if (isPipelined && !this.#pipelining.admit(incoming, outgoing, headBytes)) return
    const headers: Record<string, string> = { 'X-Content-Type-Options': 'nosniff', 'Cache-Control': 'no-store' }
    const share = new Share(this.#budget)
    const request = { incoming, headers, share, askForBody }
    const route = findRoute(request)
    const mayStay = this.#seats.take(incoming.socket)
    if (!mayStay) outgoing.shouldKeepAlive = false
    let reply: Reply
    try {
      this.#access.checkOrigin(request, route)
      const rights = isPreflight(incoming) ? undefined : this.#access.check(incoming, route, this.#services?.tokens)
      if (!mayStay && route === watchRoute) throw this.#seats.refusal()
      if (isPipelined) this.#pipelining.checkRoom()
      share.take(headBytes)
      reply = isPreflight(incoming) ? { status: 204, body: '' } : await this.#dispatch(route, { ...request, rights })
      if (!(reply.body instanceof Readable) && reply.body.length > FREE_REPLY_BYTES) share.raiseTo(reply.body.length)
    } catch (error) {
      reply = this.#problem(error, headers)
      if (reply.status === 401 && route?.path === '/') reply = { ...dashboardPage(headers), status: 401 }
      if (route === watchRoute) reply = refuseWatch(incoming, reply)
    }

    if (reply.status && reply.status >= 400) share.releaseAfterTurn()
    else if (share.isSmall && !isPipelined) share.release()
    else whenOver(incoming, outgoing, () => share.releaseAfterTurn())
    const isLong = reply.body instanceof Readable ? route !== watchRoute : !share.isSmall
    if (isLong) closeIfUnread(outgoing)
    await send(incoming, outgoing, reply, headers)
  }

  async #dispatch(route: Route | undefined, request: Exchange): Promise<Reply> {
    const { incoming, headers, share, rights, askForBody } = request
    if (!route) throw noRoute(request)
    if (!this.#services) throw new Refusal('draining', 'This node is still starting. Retry shortly.')
    const meant = incoming.headers['coppice-node']
    if (meant !== undefined && meant !== this.#services.replica.self.id) {
      throw new Refusal(
        'draining',
        'The node of that directory is not running, and another has its port. Start it again.',
      )
    }

    const keyAt = route.path.indexOf('{')
    const key = keyAt === -1 ? '' : decodeText(pathOf(incoming).slice(keyAt))
    if (route.path.endsWith('{key}')) checkKey(key)
    const query = this.#readQuery(route, queryOf(incoming))
    const sent = route.body && (await readJson(request))
    if (sent?.parsed instanceof Object && !Array.isArray(sent.parsed))
      this.#names.check(route, 'body', Object.keys(sent.parsed))
    const body = route.body && validate(route.body, sent?.parsed, 'body')
    const attempt = sent && route.headers?.includes('Idempotency-Key') ? attemptOf(request, [sent.bytes]) : undefined
    return route.handle({ query, body, attempt, key, incoming, headers, share, rights, askForBody }, this.#services)
  }

  #readQuery(route: Route, text: string): unknown {
    // Monitors and links add what they like to the addresses outside /v1.
    if (text !== '' && route.path.startsWith('/v1/')) {
      this.#names.check(route, 'query', [...new URLSearchParams(text).keys()])
    }
    return route.query && validate(route.query, parseQuery(text, namesIn(route, 'query')), 'query')
  }

  /** An RFC 9457 problem. */
  #problem(error: unknown, headers: Record<string, string>): Reply {
    if (!(error instanceof Refusal)) this.logger.error({ err: error }, 'a request failed')
    const { code, message, extra } =
      error instanceof Refusal ? error : new Refusal('internal', 'The node failed to answer. Its log says why.')
    if (code === 'unauthorized') headers['WWW-Authenticate'] = 'Bearer'
    if (code === 'overloaded') headers['Retry-After'] = '1'
    const status = ERROR_STATUS[code]
    const problem = { type: 'about:blank', title: STATUS_CODES[status], status, code, detail: message, ...extra }
    return { status, type: 'application/problem+json', body: JSON.stringify(problem) }
  }
}

function sizeOfHead({ url = '', rawHeaders }: IncomingMessage): number {
  return rawHeaders.reduce(
    (sum, text) => sum + text.length + OVERHEAD_BYTES.header,
    OVERHEAD_BYTES.request + url.length,
  )
}

async function send(
  incoming: IncomingMessage,
  outgoing: ServerResponse,
  { status = 200, type = 'application/json', body }: Reply,
  headers: Record<string, string>,
): Promise<void> {
  if (status === 204 || status === 304) return void outgoing.writeHead(status, headers).end()
  headers['Content-Type'] = type
  if (body instanceof Readable) {
    // A stream that breaks ends without its last chunk, which is how the client learns of it.
    outgoing.writeHead(status, headers).flushHeaders()
    whenOver(incoming, outgoing, () => body.destroy())
    await pipeline(body, outgoing).catch(() => {})
  } else {
    headers['Content-Length'] = String(Buffer.byteLength(body))
    outgoing.writeHead(status, headers)
    if (incoming.complete || outgoing.shouldKeepAlive) return void outgoing.end(body)
    // Ending would close the connection, and a client that reads only after it has sent would never see the refusal.
    outgoing.setTimeout(STALL_MS, () => outgoing.destroy())
    // One that waits for "100 Continue" may send no more, so it is shown the end at once.
    outgoing.write(body, () => incoming.headers.expect && incoming.socket.end())
    incoming.resume().once('end', () => outgoing.end())
  }
}

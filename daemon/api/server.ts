import { once } from 'node:events'
import { createServer, type IncomingMessage, type Server, type ServerResponse, STATUS_CODES } from 'node:http'
import { createServer as createSecureServer } from 'node:https'
import type { AddressInfo } from 'node:net'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { ERROR_STATUS, quote, Refusal } from '#crdt/errors'
import { checkKey } from '#crdt/key'
import type { Config } from '../config.ts'
import type { HostPort } from '../network/address.ts'
import type { Logger } from '../replica/environment.ts'
import { Access } from './access.ts'
import { bodyJson, MAX_WRITE_BYTES, readBody } from './body.ts'
import { charge, refund, SMALL_BYTES } from './budget.ts'
import { cloudletRoutes } from './cloudlet-routes.ts'
import { dashboardPage, dashboardRoutes } from './dashboard-routes.ts'
import { dataRoutes } from './data-routes.ts'
import { nodeRoutes } from './node-routes.ts'
import { openApi } from './openapi.ts'
import { json, type Reply, type Route } from './route.ts'
import { validate } from './schemas.ts'
import type { Services } from './services.ts'
import { sessionRoutes } from './session-routes.ts'
import { decodeText, parseQuery, pathOf } from './url.ts'
import { watchRoute } from './watch-route.ts'

export const routes: readonly Route[] = [
  ...dataRoutes,
  watchRoute,
  ...sessionRoutes,
  ...cloudletRoutes,
  ...nodeRoutes,
  ...dashboardRoutes,
  { method: 'GET', path: '/v1/openapi.json', summary: 'This description', handle: () => json(openApi(routes)) },
]

/** `{"ops": [{"value":` lies above a value. */
const ENVELOPE_DEPTH = 3
const MAX_CONNECTIONS = 4096
const KEY = '{key}'
const STALL_MS = 10_000
const CLOSE_MS = 1000

/**
 * The HTTP API, on node:http. A framework would only match paths here, and the fetch classes that it brings
 * cost every node memory. It binds its port first, so that a port in use is found before anything is written.
 */
export class ApiServer {
  readonly #server: Server
  readonly #access: Access
  #services: Services | undefined

  constructor(
    { apiToken, tls }: Pick<Config, 'apiToken' | 'tls'>,
    private readonly logger: Logger,
  ) {
    this.#access = new Access(apiToken)
    const limits = {
      headersTimeout: STALL_MS,
      requestTimeout: 120_000,
      keepAliveTimeout: 60_000,
      connectionsCheckingInterval: 1000,
    }
    const listener = (incoming: IncomingMessage, outgoing: ServerResponse): void =>
      void this.#answer(incoming, outgoing)
    this.#server = tls
      ? createSecureServer({ ...limits, cert: tls.cert, key: tls.key, handshakeTimeout: STALL_MS }, listener)
      : createServer(limits, listener)
    this.#server.maxConnections = MAX_CONNECTIONS
  }

  /** Returns the port that was bound. */
  async listen({ host, port }: HostPort): Promise<number> {
    await once(this.#server.listen({ host, port, backlog: 2048 }), 'listening')
    return (this.#server.address() as AddressInfo).port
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

  async #answer(incoming: IncomingMessage, outgoing: ServerResponse): Promise<void> {
    const route = findRoute(incoming)
    const headers: Record<string, string> = { 'X-Content-Type-Options': 'nosniff', 'Cache-Control': 'no-store' }
    let reply: Reply
    try {
      this.#access.check(incoming, !route?.open)
      reply = await this.#dispatch(incoming, route, headers)
      this.#hold(incoming, outgoing, reply)
    } catch (error) {
      refund(incoming)
      reply = this.#problem(error, headers)
      if (reply.status === 401 && route?.path === '/') reply = { ...dashboardPage(headers), status: 401 }
    }

    const { status = 200, type = 'application/json', body } = reply
    headers['Content-Type'] = type
    if (typeof body === 'string' || body instanceof Uint8Array) {
      headers['Content-Length'] = String(Buffer.byteLength(body))
      outgoing.writeHead(status, headers).end(body)
    } else {
      // A stream that breaks ends without its last chunk, which is how the client learns of it.
      outgoing.writeHead(status, headers).flushHeaders()
      const source = body instanceof Readable ? body : Readable.from(body, { highWaterMark: 1 })
      whenOver(incoming, outgoing, () => source.destroy())
      await pipeline(source, outgoing).catch(() => {})
    }
  }

  /** A large reply counts against the budget until its client has read it. Writes have only small ones. */
  #hold(incoming: IncomingMessage, outgoing: ServerResponse, { body }: Reply): void {
    refund(incoming)
    const size = typeof body === 'string' || body instanceof Uint8Array ? body.length : 0
    if (size <= SMALL_BYTES || incoming.socket.destroyed) return
    charge(incoming, size)
    whenOver(incoming, outgoing, () => refund(incoming))
    outgoing.setTimeout(3 * STALL_MS, () => outgoing.destroy())
  }

  async #dispatch(
    incoming: IncomingMessage,
    route: Route | undefined,
    headers: Record<string, string>,
  ): Promise<Reply> {
    const path = pathOf(incoming)
    if (!route) {
      throw new Refusal(
        'not_found',
        `There is no ${incoming.method} ${quote(path)}. /v1/openapi.json lists the routes.`,
      )
    }
    if (!this.#services) throw new Refusal('draining', 'This node is still starting. Retry shortly.')
    const meant = incoming.headers['coppice-node']
    if (meant !== undefined && meant !== this.#services.replica.self.id) {
      throw new Refusal(
        'draining',
        'The node of that directory is not running, and another has its port. Start it again.',
      )
    }

    const keyAt = route.path.indexOf(KEY)
    const key = keyAt === -1 ? '' : decodeText(path.slice(keyAt))
    if (keyAt !== -1) checkKey(key)
    const query = route.query && validate(route.query, parseQuery(incoming.url?.slice(path.length + 1)), 'query')
    const bodyBytes = route.body ? await readBody(incoming, MAX_WRITE_BYTES, 'request') : new Uint8Array()
    const body = route.body && validate(route.body, bodyJson(incoming, bodyBytes, ENVELOPE_DEPTH), 'body')
    return route.handle({ query, body, bodyBytes, key, incoming, headers }, this.#services)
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

/** A reply that is queued behind another on its connection gets no `close` of its own when the client goes. */
function whenOver({ socket }: IncomingMessage, outgoing: ServerResponse, action: () => void): void {
  const end = (): void => {
    socket.off('close', end)
    outgoing.off('close', end)
    action()
  }
  socket.setMaxListeners(0).on('close', end)
  outgoing.on('close', end)
  if (socket.destroyed) end()
}

/** By the path as it was sent. A URL parser would resolve the dots in a key such as "a/../b". */
function findRoute(incoming: IncomingMessage): Route | undefined {
  const asked = pathOf(incoming)
  // A stream has no end to wait for, so it has no HEAD.
  const wanted = incoming.method === 'HEAD' && asked !== watchRoute.path ? 'GET' : incoming.method
  return routes.find(
    ({ method, path }) =>
      method === wanted && (path.endsWith(KEY) ? asked.startsWith(path.slice(0, -KEY.length)) : asked === path),
  )
}

import { createHash, timingSafeEqual } from 'node:crypto'
import type { IncomingHttpHeaders, IncomingMessage } from 'node:http'
import { quote, Refusal } from '#crdt/errors'
import { isLoopback } from '../network/address.ts'
import type { Exchange, Route } from './route.ts'
import { type Rights, SCOPED_TOKEN, type Tokens } from './tokens.ts'

const FOR_PAGES = {
  'Access-Control-Expose-Headers':
    'Coppice-Session, Coppice-Api, Coppice-Snapshot, Coppice-Buckets, Coppice-Window, ETag, Retry-After',
  Vary: 'Origin',
}
const FOR_PREFLIGHTS = {
  'Access-Control-Allow-Methods': 'GET, HEAD, PUT, POST, DELETE',
  'Access-Control-Allow-Private-Network': 'true',
  'Access-Control-Max-Age': '600',
}

export interface AccessOptions {
  readonly apiToken: string | undefined
  /** Those whose pages may call the API. */
  readonly allowedOrigins: readonly string[]
}

/** A browser asks this, without a token, before it lets a page of another origin make a call. */
export function isPreflight({ method, headers }: IncomingMessage): boolean {
  return method === 'OPTIONS' && headers.origin !== undefined && headers['access-control-request-method'] !== undefined
}

/** Decides who may use the API. */
export class Access {
  readonly #tokenHash: Buffer | undefined
  readonly #origins: readonly string[]
  #lastLocalHost = ''

  constructor({ apiToken, allowedOrigins }: AccessOptions) {
    this.#tokenHash = apiToken === undefined ? undefined : hash(apiToken)
    this.#origins = allowedOrigins
  }

  /** A page from another site must not reach a node on its visitor's machine, unless the operator has said so. */
  checkOrigin({ incoming, headers }: Exchange, route: Route | undefined): void {
    const { origin, 'access-control-request-headers': asked } = incoming.headers
    if (origin === undefined) return
    if (this.#origins.includes(origin)) {
      Object.assign(headers, FOR_PAGES, { 'Access-Control-Allow-Origin': origin })
      if (isPreflight(incoming)) Object.assign(headers, FOR_PREFLIGHTS, { 'Access-Control-Allow-Headers': asked ?? '' })
    } else if (!route?.anyOrigin && !isSameOrigin(incoming.headers)) {
      throw new Refusal(
        'forbidden',
        `Requests from pages of ${quote(origin)} are not allowed. Start the node with --allow-origin, or call it through a proxy that passes Host on.`,
      )
    }
  }

  /** Returns the rights of a scoped token, if that is what was sent. */
  check({ headers }: IncomingMessage, route: Route | undefined, tokens: Tokens | undefined): Rights | undefined {
    if (!this.#tokenHash) this.#checkHost(headers.host ?? '')
    if (route?.open) return undefined
    const offered = headers.authorization && /^Bearer +(.+)$/i.exec(headers.authorization)?.[1]
    if (this.#tokenHash && offered && timingSafeEqual(hash(offered), this.#tokenHash)) return undefined
    if (offered && SCOPED_TOKEN.test(offered)) return scopedRights(offered, route, tokens)
    if (!this.#tokenHash) return undefined
    throw new Refusal(
      'unauthorized',
      `This node needs its API token, and ${offered ? 'the one sent is wrong' : 'none was sent'}. ` +
        'Send "Authorization: Bearer <token>", or set COPPICE_API_TOKEN.',
    )
  }

  /** Nor may a page get in by pointing its own name at 127.0.0.1. */
  #checkHost(host: string): void {
    if (host !== this.#lastLocalHost && !isLoopback(host.replace(/:\d+$/, '').replace(/^\[(.*)\]$/, '$1'))) {
      throw new Refusal(
        'forbidden',
        `Without a token this node answers only to localhost, not to ${quote(host)}. Start it with --api-token.`,
      )
    }
    this.#lastLocalHost = host
  }
}

function scopedRights(token: string, route: Route | undefined, tokens: Tokens | undefined): Rights {
  if (!tokens) throw new Refusal('draining', 'This node is still starting. Retry shortly.')
  const rights = tokens.find(token)
  if (!rights) {
    throw new Refusal(
      'unauthorized',
      'This node does not know that token: it was removed, or made on another node. See "coppice token".',
    )
  }
  if (!route || route.headers?.includes('Coppice-Session')) return rights
  return rights.refuse('This')
}

/** A proxy may rewrite Host. The browser's own word then counts, which no page can set. */
function isSameOrigin({ host, origin, 'sec-fetch-site': site }: IncomingHttpHeaders): boolean {
  return origin === `http://${host}` || origin === `https://${host}` || site === 'same-origin'
}

function hash(token: string): Buffer {
  return createHash('sha256').update(token).digest()
}

import type { IncomingMessage } from 'node:http'
import { Readable } from 'node:stream'
import type * as z from 'zod/mini'
import type { ErrorCode } from '#crdt/errors'
import type { Attempt } from '#crdt/receipt'
import { inPieces } from '../text/entry-json.ts'
import type { Share } from './budget.ts'
import type { ReplyHeader, RequestHeader } from './headers.ts'
import type * as nodeReplies from './node-replies.ts'
import type * as replies from './replies.ts'
import type { Services } from './services.ts'
import type { Rights } from './tokens.ts'

/** A reply up to this length goes whole, and a longer one in pieces of it. */
const PIECE_LENGTH = 128 * 1024

/** A request before it has been validated. */
export interface Exchange {
  readonly incoming: IncomingMessage
  /** Of the node's memory. It lasts until the reply has been sent. */
  readonly share: Share
  /** The reply's headers. They are sent with a refusal too. */
  readonly headers: Record<string, string>
  /** Of a scoped token. Without it, the request may do everything. */
  readonly rights?: Rights | undefined
  /** Tells a client that waits for "100 Continue" to send its body. */
  readonly askForBody?: (() => void) | undefined
}

export interface Request<Query, Body> extends Exchange {
  readonly query: Query
  readonly body: Body
  /** Of a write with a JSON body and an idempotency key. */
  readonly attempt: Attempt | undefined
  /** What the path has in the place of `{key}`, `{name}` or `{id}`. */
  readonly key: string
}

export interface Reply {
  readonly status?: number
  /** JSON unless stated. */
  readonly type?: string
  readonly body: string | Uint8Array | Readable
}

type ReplyName = keyof typeof replies | keyof typeof nodeReplies

/** One route. Its schemas validate requests, type the handler and describe the API. */
export interface Route<Query = unknown, Body = unknown> {
  /** Its operationId. Generated clients name their methods by it, so it never changes. */
  readonly id: string
  readonly method: 'GET' | 'PUT' | 'POST' | 'DELETE'
  readonly path: string
  readonly summary: string
  readonly query?: z.ZodMiniType<Query>
  /** For a JSON body. A handler reads any other kind itself. */
  readonly body?: z.ZodMiniType<Body>
  readonly bodyTypes?: readonly string[]
  /** A JSON body that may be left out. The handler reads that itself too. */
  readonly optionalBody?: z.ZodMiniType
  /** The routes with `Coppice-Session` are those that a scoped token may use, and `SessionCall` checks its keys. */
  readonly headers?: readonly RequestHeader[]
  /** The schema of a 200 in JSON. It goes by name, so that it is loaded only for the description. */
  readonly reply?: ReplyName
  /** The types of a 200 that is not JSON. */
  readonly replyTypes?: readonly string[]
  /** The schema of a 202. */
  readonly pending?: ReplyName
  /** Beside `Coppice-Session`. */
  readonly replyHeaders?: readonly ReplyHeader[]
  /** Beside those of every route, and those that follow from its body, query and headers. */
  readonly refusals?: readonly ErrorCode[]
  /** Served without a token. */
  readonly open?: boolean
  /** Served to a page of any origin. */
  readonly anyOrigin?: boolean
  handle(request: Request<Query, Body>, services: Services): Reply | Promise<Reply>
}

export function route<Query, Body>(definition: Route<Query, Body>): Route {
  return definition
}

export function json(value: unknown): Reply {
  return { body: JSON.stringify(value) }
}

/** JSON that is written only as fast as the client reads it. */
export function jsonParts(parts: Iterable<string>): Reply {
  const pieces = inPieces(parts, PIECE_LENGTH)
  const first = pieces.next().value ?? ''
  if (first.length < PIECE_LENGTH) return { body: first }
  const body = Readable.from(pieces, { highWaterMark: 1 })
  body.unshift(first)
  return { body }
}

import type { IncomingMessage } from 'node:http'
import type * as z from 'zod/mini'
import type { Services } from './services.ts'

export interface Request<Query, Body> {
  readonly query: Query
  readonly body: Body
  /** The JSON body as it was sent. */
  readonly bodyBytes: Uint8Array
  /** What the path has in the place of `{key}`. */
  readonly key: string
  readonly incoming: IncomingMessage
  /** The reply's headers. They are sent with a refusal too. */
  readonly headers: Record<string, string>
}

export interface Reply {
  readonly status?: number
  /** JSON unless stated. */
  readonly type?: string
  readonly body: string | Uint8Array | AsyncIterable<string | Uint8Array>
}

/** One route. Its schemas validate requests, type the handler and describe the API. */
export interface Route<Query = unknown, Body = unknown> {
  readonly method: 'GET' | 'PUT' | 'POST' | 'DELETE'
  readonly path: string
  readonly summary: string
  readonly query?: z.ZodMiniType<Query>
  /** For a JSON body. A handler reads any other kind itself. */
  readonly body?: z.ZodMiniType<Body>
  readonly bodyTypes?: readonly string[]
  readonly headers?: ReadonlyArray<'Coppice-Session' | 'Idempotency-Key' | 'Last-Event-ID'>
  /** For the description. JSON unless stated. */
  readonly replyType?: string
  readonly reply?: () => z.ZodMiniType
  /** Served without a token. */
  readonly open?: boolean
  handle(request: Request<Query, Body>, services: Services): Reply | Promise<Reply>
}

export function route<Query, Body>(definition: Route<Query, Body>): Route {
  return definition
}

export function json(value: unknown): Reply {
  return { body: JSON.stringify(value) }
}

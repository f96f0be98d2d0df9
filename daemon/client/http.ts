import http, { type IncomingMessage } from 'node:http'
import type { AgentOptions } from 'node:https'
import { messageOf, quote } from '#crdt/errors'
import { errorCode } from '../system/failure.ts'
import { CoppiceError, type CoppiceErrorCode } from './errors.ts'

export type Trust = Pick<AgentOptions, 'ca' | 'checkServerIdentity'> & { readonly allowPartialTrustChain?: boolean }

export interface HttpRequest {
  readonly method: 'GET' | 'POST'
  /** With its query. */
  readonly path: string
  readonly headers: Readonly<Record<string, string>>
  readonly body?: string | undefined
  readonly signal?: AbortSignal | undefined
  /** How long the node may stay silent. 0 is for ever. */
  readonly silenceMs: number
}

/** How to reach one node. */
type Route = Pick<http.RequestOptions, 'protocol' | 'host' | 'port'> & {
  readonly agent: http.Agent
  readonly prefix: string
}

/**
 * Accepts `host:port` as well as a URL. Returns the origin, and the path under which a proxy serves the node, if any.
 */
export function nodeUrl(text: string): string {
  const full = text.includes('://') ? text : `http://${text}`
  const url = URL.canParse(full) ? new URL(full) : undefined
  if (url && /^https?:$/.test(url.protocol) && !url.username) return url.origin + prefixOf(url)
  throw new CoppiceError('invalid', `${quote(text)} is not a node's address. Give one such as http://127.0.0.1:7421.`)
}

function prefixOf({ pathname }: URL): string {
  return pathname.replace(/\/+$/, '')
}

/** Single requests over kept-alive connections. It is built on node:http, which is several times faster than fetch. */
export class Http {
  readonly #routes = new Map<string, Promise<Route>>()

  constructor(private readonly trust: Trust) {}

  /** Resolves when the head of the reply has come. */
  async send(node: string, { method, path, headers, body, signal, silenceMs }: HttpRequest): Promise<IncomingMessage> {
    const { protocol, host, port, agent, prefix } = await this.#routeTo(node)
    return new Promise((resolve, reject) => {
      const request = http.request(
        { protocol, host, port, method, path: prefix + path, headers, agent, signal },
        resolve,
      )
      request.setTimeout(silenceMs, () => request.destroy(new Error('no answer in time')))
      request.on('error', (error) => reject(signal?.aborted ? signal.reason : unreachable(node, error)))
      request.end(body)
    })
  }

  close(): void {
    for (const route of this.#routes.values()) void route.then(({ agent }) => agent.destroy())
  }

  #routeTo(node: string): Promise<Route> {
    const route = this.#routes.get(node) ?? this.#newRoute(new URL(node))
    this.#routes.set(node, route)
    return route
  }

  async #newRoute(url: URL): Promise<Route> {
    const { protocol, hostname, port } = url
    const options = { keepAlive: true, noDelay: true, timeout: 30_000 }
    // TLS takes a while to load, and most commands never need it.
    const agent =
      protocol === 'https:'
        ? new (await import('node:https')).Agent({ ...options, ...this.trust })
        : new http.Agent(options)
    return { protocol, host: hostname.replace(/^\[(.*)\]$/, '$1'), port, agent, prefix: prefixOf(url) }
  }
}

export function readAll(node: string, response: IncomingMessage, signal?: AbortSignal): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = []
    response.on('data', (chunk) => chunks.push(chunk))
    response.on('end', () => resolve(Buffer.concat(chunks)))
    response.on('error', (error) => reject(signal?.aborted ? signal.reason : unreachable(node, error)))
  })
}

/** The error that a reply of status 400 or more stands for. */
export function refusalOf(node: string, { statusCode = 0, headers }: IncomingMessage, body: Buffer): CoppiceError {
  const problem = problemIn(body)
  if (!problem && statusCode === 413) {
    return new CoppiceError(
      'too_large',
      `The proxy at ${node} refuses a request of this size. Raise its limit: in nginx, client_max_body_size.`,
    )
  }
  if (!problem) return notANode(node, statusCode)
  // An absent key comes with a token. This is an absent route, which must not pass for one.
  if (problem.code === 'not_found' && !headers['coppice-session'] && prefixOf(new URL(node))) {
    return new CoppiceError('invalid', `The API is not under the path of ${node}. Check the address. ${problem.detail}`)
  }
  return new CoppiceError(problem.code, problem.detail, problem)
}

function problemIn(body: Buffer): { code: CoppiceErrorCode; detail: string } | undefined {
  try {
    const problem = JSON.parse(body.toString())
    return typeof problem.code === 'string' && typeof problem.detail === 'string' ? problem : undefined
  } catch {
    return undefined
  }
}

export function notANode(node: string, status: number): CoppiceError {
  const error = new CoppiceError(
    'unreachable',
    `What answers at ${node} (HTTP ${status}) is not a Coppice node. Check the address.`,
  )
  // A proxy may have passed the request on before it gave up.
  error.mayHaveApplied = status >= 500
  return error
}

export function unreachable(node: string, cause: unknown): CoppiceError {
  const code = errorCode(cause) ?? ''
  const isUntrusted = /CERT|SIGNATURE/.test(code)
  const neverConnected = ['ECONNREFUSED', 'ENOTFOUND', 'EAI_AGAIN'].includes(code) || isUntrusted
  const advice = isUntrusted
    ? 'Use a name that its certificate has, and name a private authority with --ca.'
    : 'Check that it runs, that this is its --api address, and whether it needs https://.'
  const error = new CoppiceError(
    'unreachable',
    code === 'ECONNREFUSED'
      ? `No node is running at ${node}. Start one with "coppice start", or check the address.`
      : `Cannot reach the node at ${node}: ${messageOf(cause).trim()}. ${advice}`,
  )
  error.mayHaveApplied = !neverConnected
  return error
}

export async function readJson(node: string, response: IncomingMessage, signal?: AbortSignal): Promise<string> {
  const body = await readAll(node, response, signal)
  if (!response.headers['content-type']?.includes('json')) throw notANode(node, response.statusCode ?? 0)
  return body.toString()
}

/** What a cloudlet says of how far its reply reaches. */
export function bucketsOf({ headers }: IncomingMessage): { buckets?: string[]; window?: string[] } {
  const [buckets, window] = [headers['coppice-buckets'], headers['coppice-window']].map((listed) =>
    typeof listed === 'string' ? listed.split(',').map(decodeURIComponent) : undefined,
  )
  return { ...(buckets && { buckets }), ...(window && { window }) }
}

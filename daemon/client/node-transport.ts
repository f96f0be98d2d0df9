import http, { type IncomingMessage } from 'node:http'
import { messageOf } from '#crdt/errors'
import { errorCode } from '../system/failure.ts'
import { CoppiceError } from './errors.ts'
import type { HttpRequest, Reply, Transport, Trust } from './transport.ts'
import { prefixOf } from './url.ts'

/** How to reach one node. */
type Route = Pick<http.RequestOptions, 'protocol' | 'host' | 'port'> & {
  readonly agent: http.Agent
  readonly prefix: string
}

/** Requests over kept-alive connections. It is built on node:http, which is several times faster than fetch. */
export class NodeTransport implements Transport {
  readonly #routes = new Map<string, Promise<Route>>()

  constructor(private readonly trust: Trust) {}

  async send(node: string, { method, path, headers: given, body, signal, silenceMs }: HttpRequest): Promise<Reply> {
    // Node says nothing of a DELETE's body by itself.
    const headers = body && method === 'DELETE' ? { ...given, 'Content-Length': Buffer.byteLength(body) } : given
    const { protocol, host, port, agent, prefix } = await this.#routeTo(node)
    const failure = (error: unknown): unknown => (signal?.aborted ? signal.reason : unreachable(node, error))
    return new Promise((resolve, reject) => {
      const request = http.request(
        { protocol, host, port, method, path: prefix + path, headers, agent, signal },
        (response) => resolve(new NodeReply(response, failure)),
      )
      request.setTimeout(silenceMs, () => request.destroy(new Error('no answer in time')))
      request.on('error', (error) => reject(failure(error)))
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

class NodeReply implements Reply {
  constructor(
    private readonly response: IncomingMessage,
    private readonly failure: (error: unknown) => unknown,
  ) {}

  get status(): number {
    return this.response.statusCode ?? 0
  }

  header(name: string): string | undefined {
    return this.response.headers[name]?.toString()
  }

  bytes(): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      const chunks: Buffer[] = []
      this.response.on('data', (chunk) => chunks.push(chunk))
      this.response.on('end', () => resolve(Buffer.concat(chunks)))
      this.response.on('error', (error) => reject(this.failure(error)))
    })
  }

  async text(): Promise<string> {
    return (await this.bytes()).toString()
  }

  async *chunks(silenceMs: number): AsyncIterable<Uint8Array> {
    try {
      this.response.socket?.setTimeout(silenceMs)
      yield* this.response
    } catch (error) {
      throw this.failure(error)
    }
  }

  discard(): void {
    this.response.destroy()
  }
}

function unreachable(node: string, cause: unknown): CoppiceError {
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

import { messageOf } from '#crdt/errors'
import { CoppiceError } from './errors.ts'
import { MAX_DELAY_MS } from './sleep.ts'
import type { HttpRequest, Reply, Transport } from './transport.ts'

/** Fetch does not show how an upload is getting on, so it gets the time that a slow link would need. */
const UPLOAD_BYTES_PER_MS = 8

/** Only in a window do its events ever come. A worker has none, and some runtimes lack even the methods. */
const page = globalThis as Partial<EventTarget>

/**
 * Requests by a browser's fetch. A page that is kept for the Back button also keeps its connections, of which all pages
 * share six to a node. So watches break when it is left, and wait until it is shown. Other requests end by themselves.
 */
export class FetchTransport implements Transport {
  readonly #open = new Map<AbortController, { isWatch: boolean }>()
  readonly #closing = new AbortController()
  /** Resolves when the page is back from the last time that it was left. */
  #shown = Promise.resolve()
  #show = (): void => {}

  constructor() {
    const { signal } = this.#closing
    page.addEventListener?.('pagehide', () => this.#hide(), { signal })
    page.addEventListener?.('pageshow', () => this.#show(), { signal })
  }

  async send(node: string, request: HttpRequest): Promise<Reply> {
    if (request.path.split('?')[0] !== '/v1/watch') return this.#fetch(node, request, false)
    for (;;) {
      const shown = this.#shown
      await shown
      if (this.#closing.signal.aborted) throw unreachable(node, this.#closing.signal.reason)
      try {
        return await this.#fetch(node, request, true)
      } catch (error) {
        // If the page was left before the answer came, that is no failure of the node's.
        if (shown === this.#shown) throw error
      }
    }
  }

  close(): void {
    this.#closing.abort()
    this.#show()
    for (const controller of this.#open.keys()) controller.abort()
  }

  #hide(): void {
    this.#shown = new Promise((resolve) => {
      this.#show = resolve
    })
    for (const [controller, { isWatch }] of this.#open) if (isWatch) controller.abort()
  }

  async #fetch(node: string, request: HttpRequest, isWatch: boolean): Promise<Reply> {
    const { method, path, headers, body, signal, silenceMs } = request
    if (/\/\.\.?(\?|$)/.test(path)) {
      throw new CoppiceError('invalid', 'A browser cannot put the name "." or ".." in a URL. Use another name.')
    }
    signal?.throwIfAborted()
    const controller = new AbortController()
    const end = (): void => {
      this.#open.delete(controller)
      signal?.removeEventListener('abort', end)
      controller.abort()
    }
    this.#open.set(controller, { isWatch })
    signal?.addEventListener('abort', end)

    async function within<T>(limitMs: number, step: Promise<T>): Promise<T> {
      const giveUp = (): void => controller.abort(new Error('no answer in time'))
      const timer = limitMs > 0 ? setTimeout(giveUp, Math.min(limitMs, MAX_DELAY_MS)) : undefined
      try {
        return await step
      } catch (error) {
        const cause = controller.signal.reason ?? error
        end()
        throw signal?.aborted ? signal.reason : unreachable(node, cause)
      } finally {
        clearTimeout(timer)
      }
    }

    const response = await within(
      silenceMs && silenceMs + (body?.length ?? 0) / UPLOAD_BYTES_PER_MS,
      fetch(node + path, { method, headers, body, signal: controller.signal, redirect: 'error' }),
    )

    async function* chunks(limitMs: number): AsyncIterable<Uint8Array> {
      try {
        for (const reader = response.body?.getReader(); reader; ) {
          const { done, value } = await within(limitMs, reader.read())
          if (done) return
          yield value
        }
      } finally {
        end()
      }
    }

    return {
      status: response.status,
      header: (name) => response.headers.get(name) ?? undefined,
      bytes: () => gather(chunks(silenceMs)),
      text: async () => new TextDecoder().decode(await gather(chunks(silenceMs))),
      chunks,
      discard: end,
    }
  }
}

async function gather(chunks: AsyncIterable<Uint8Array>): Promise<Uint8Array> {
  const parts: Uint8Array[] = []
  for await (const chunk of chunks) parts.push(chunk)
  const whole = new Uint8Array(parts.reduce((sum, { length }) => sum + length, 0))
  let at = 0
  for (const part of parts) {
    whole.set(part, at)
    at += part.length
  }
  return whole
}

/** A browser tells a page neither why a request failed, nor whether it was sent. */
function unreachable(node: string, cause: unknown): CoppiceError {
  const origin = globalThis.location?.origin ?? 'ORIGIN'
  const error = new CoppiceError(
    'unreachable',
    `Cannot reach the node at ${node}: ${messageOf(cause)}. Check that it runs, and was started with --allow-origin ${origin}. ` +
      'The browser may also block a local address (Local Network Access), or plain HTTP from an HTTPS page: see its console.',
  )
  error.mayHaveApplied = true
  return error
}

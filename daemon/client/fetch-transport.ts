import { messageOf } from '#crdt/errors'
import { CoppiceError } from './errors.ts'
import { MAX_DELAY_MS } from './sleep.ts'
import type { HttpRequest, Reply, Transport } from './transport.ts'

/** Fetch does not show how an upload is getting on, so it gets the time that a slow link would need. */
const UPLOAD_BYTES_PER_MS = 8

/** Requests by a browser's fetch. */
export class FetchTransport implements Transport {
  readonly #open = new Set<AbortController>()

  async send(node: string, { method, path, headers, body, signal, silenceMs }: HttpRequest): Promise<Reply> {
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
    this.#open.add(controller)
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

  close(): void {
    for (const controller of this.#open) controller.abort()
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
    `Cannot reach the node at ${node}: ${messageOf(cause)}. Check that it runs, and was started with --allow-origin ${origin}.`,
  )
  error.mayHaveApplied = true
  return error
}

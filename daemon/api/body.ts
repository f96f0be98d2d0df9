import type { IncomingMessage } from 'node:http'
import { quote, Refusal } from '#crdt/errors'
import { formatSize } from '../units.ts'

export const MAX_WRITE_BYTES = 16 * 2 ** 20
/** The bodies of all requests in progress. Parsing one takes a few times its size again. */
const BUDGET_BYTES = 48 * 2 ** 20
/** A body that brings nothing for this long is given up. */
const STALL_MS = 10_000

let heldBytes = 0

/** Reads a request's body. It counts against one shared budget until the request has had its answer. */
export function readBody(incoming: IncomingMessage, limitBytes: number, what: 'value' | 'request'): Promise<Buffer> {
  const tooLarge = (): Refusal =>
    new Refusal(
      'too_large',
      `This ${what} is larger than the limit of ${formatSize(limitBytes)}. Split it into several.`,
    )
  if (Number(incoming.headers['content-length']) > limitBytes) return Promise.reject(tooLarge())

  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = []
    let size = 0
    const stalled = setTimeout(
      () => refuse(new Refusal('invalid', 'The body stopped coming. Send it again.')),
      STALL_MS,
    )
    const refuse = (refusal: Refusal): void => {
      clearTimeout(stalled)
      incoming.off('data', take)
      chunks.length = 0
      reject(refusal)
    }
    const take = (chunk: Buffer): void => {
      stalled.refresh()
      chunks.push(chunk)
      size += chunk.length
      heldBytes += chunk.length
      held.set(incoming, size)
      if (size > limitBytes) refuse(tooLarge())
      else if (heldBytes > BUDGET_BYTES) {
        refuse(new Refusal('overloaded', 'Too many large requests are in progress on this node. Retry shortly.'))
      }
    }
    incoming.on('data', take)
    incoming.on('error', () => refuse(new Refusal('invalid', 'The request broke off. Send it again.')))
    incoming.on('end', () => {
      clearTimeout(stalled)
      resolve(chunks.length === 1 ? (chunks[0] as Buffer) : Buffer.concat(chunks))
    })
  })
}

const held = new WeakMap<IncomingMessage, number>()

/** The request has had its answer. */
export function releaseBody(incoming: IncomingMessage): void {
  heldBytes -= held.get(incoming) ?? 0
  held.delete(incoming)
}

const utf8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true })

export function bodyText(body: Uint8Array, contentType = ''): string {
  const charset = /;\s*charset="?([^";\s]+)/i.exec(contentType)?.[1]?.toLowerCase() ?? 'utf-8'
  try {
    return (charset === 'utf-8' ? utf8 : new TextDecoder(charset, { fatal: true })).decode(body)
  } catch {
    throw new Refusal(
      'invalid',
      `The body is not text in ${quote(charset)}. Send UTF-8, or send bytes as application/octet-stream.`,
    )
  }
}

export function jsonText(body: Uint8Array, contentType?: string): string {
  const text = bodyText(body, contentType)
  return text.startsWith('\ufeff') ? text.slice(1) : text
}

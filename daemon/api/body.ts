import type { IncomingMessage } from 'node:http'
import { quote, Refusal } from '#crdt/errors'
import { MAX_CONTAINERS, parseJson } from '../json.ts'
import { formatSize } from '../units.ts'
import { charge, SMALL_BYTES } from './budget.ts'

export const MAX_WRITE_BYTES = 16 * 2 ** 20
/** A body that brings nothing for this long is given up. */
const STALL_MS = 10_000

/** Reads a request's body. It counts against the budget until the request has had its answer. */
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
    const stalled = setTimeout(() => {
      refuse(new Refusal('invalid', 'The body stopped coming. Send it again.'))
      setImmediate(() => incoming.socket.destroySoon())
    }, STALL_MS)
    const refuse = (refusal: unknown): void => {
      clearTimeout(stalled)
      incoming.off('data', take)
      chunks.length = 0
      reject(refusal)
    }
    const take = (chunk: Buffer): void => {
      stalled.refresh()
      chunks.push(chunk)
      size += chunk.length
      try {
        if (size > limitBytes) throw tooLarge()
        charge(incoming, chunk.length)
      } catch (refusal) {
        refuse(refusal)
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

/** `envelopeDepth` is how many levels lie above the user's values. */
export function bodyJson(incoming: IncomingMessage, body: Uint8Array, envelopeDepth = 0): unknown {
  const text = bodyText(body, incoming.headers['content-type']).replace(/^\ufeff/, '')
  // Parsed, an array or object takes some twenty times the room of its text.
  return parseJson(text, envelopeDepth, undefined, (containers) => {
    if (body.length > SMALL_BYTES) charge(incoming, body.length + 64 * containers)
    return containers <= MAX_CONTAINERS
  })
}

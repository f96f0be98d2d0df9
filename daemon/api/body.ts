import { isUtf8 } from 'node:buffer'
import type { IncomingMessage } from 'node:http'
import type * as z from 'zod/mini'
import { quote, Refusal } from '#crdt/errors'
import { notePassing } from '../memory.ts'
import { formatSize } from '../units.ts'
import type { Share } from './budget.ts'
import { parseEnvelope } from './request-json.ts'
import type { Exchange } from './route.ts'
import { validate } from './schemas.ts'

const MAX_WRITE_BYTES = 16 * 2 ** 20
/** A body is in memory twice: as it came, and as what is made of it. */
const COPIES = 2
/** What each item of a body takes once it is parsed, beside its text. */
const ITEM_BYTES = 48
/** A request that brings nothing for this long is given up. */
export const STALL_MS = 10_000
const BYTE_ORDER_MARK = Buffer.from('\ufeff')

export async function readJson<T>(request: Exchange, schema: z.ZodMiniType<T>): Promise<{ body: T; bytes: Buffer }> {
  const bytes = await readBody(request, MAX_WRITE_BYTES, 'request')
  const { parsed, items } = parseEnvelope(asJson(request.incoming, bytes))
  const body = validate(schema, parsed, 'body')
  takeOrLeave(request.share, items * ITEM_BYTES)
  return { body, bytes }
}

/** Reads a request's body. It counts against the budget as it arrives, and until the request has had its answer. */
export async function readBody(
  { incoming, share }: Exchange,
  limitBytes: number,
  what: 'value' | 'request',
): Promise<Buffer> {
  const checkSize = (bytes: number): void => {
    if (bytes <= limitBytes) return
    throw new Refusal(
      'too_large',
      `This ${what} is larger than the limit of ${formatSize(limitBytes)}. Split it into several. In JSON, spaces and escapes count too.`,
    )
  }
  const declaredBytes = Number(incoming.headers['content-length'] ?? 0)
  checkSize(declaredBytes)
  share.checkRoom(COPIES * declaredBytes)

  // One buffer, since a sender chooses the size of its chunks, and each costs some 200 bytes.
  let body: Buffer | undefined
  let size = 0
  await eachChunk(incoming, (chunk) => {
    const end = size + chunk.length
    checkSize(end)
    takeOrLeave(share, COPIES * chunk.length)
    if (body && end > body.length) {
      notePassing(body.length)
      const larger = Buffer.allocUnsafe(Math.min(declaredBytes || limitBytes, 2 * end))
      body.copy(larger, 0, 0, size)
      body = larger
    }
    if (body) chunk.copy(body, size)
    else body = chunk
    size = end
  })
  return body?.subarray(0, size) ?? Buffer.alloc(0)
}

/** A body that does not fit makes room at once, so that of several that compete, one gets through. */
function takeOrLeave(share: Share, bytes: number): void {
  try {
    share.take(bytes)
  } catch (refusal) {
    share.release()
    throw refusal
  }
}

/** Resolves at the end of the body. If `take` throws, the rest is thrown away as it comes. */
function eachChunk(incoming: IncomingMessage, take: (chunk: Buffer) => void): Promise<void> {
  return new Promise((resolve, reject) => {
    const stalled = setTimeout(() => {
      finish(new Refusal('invalid', 'The body stopped coming. Send it again.'))
      setImmediate(() => incoming.socket.destroySoon())
    }, STALL_MS)
    const finish = (refusal?: unknown): void => {
      clearTimeout(stalled)
      incoming.off('data', onData).off('error', onError).off('end', finish)
      if (refusal) reject(refusal)
      else resolve()
    }
    const onError = (): void => finish(new Refusal('invalid', 'The request broke off. Send it again.'))
    const onData = (chunk: Buffer): void => {
      stalled.refresh()
      try {
        take(chunk)
      } catch (refusal) {
        finish(refusal)
      }
    }
    incoming.on('data', onData).on('error', onError).on('end', finish)
  })
}

/** The body in UTF-8, whatever charset it came in. */
export function inUtf8({ headers }: IncomingMessage, body: Buffer): Buffer {
  const charset = /;\s*charset="?([^";\s]+)/i.exec(headers['content-type'] ?? '')?.[1]?.toLowerCase() ?? 'utf-8'
  if (charset === 'utf-8' && isUtf8(body)) return body
  try {
    return Buffer.from(new TextDecoder(charset, { fatal: true }).decode(body))
  } catch {
    throw new Refusal(
      'invalid',
      `The body is not text in ${quote(charset)}. Send UTF-8, or send bytes as application/octet-stream.`,
    )
  }
}

/** As `inUtf8`, without a byte-order mark. */
export function asJson(incoming: IncomingMessage, body: Buffer): Buffer {
  const bytes = inUtf8(incoming, body)
  return BYTE_ORDER_MARK.every((byte, at) => bytes[at] === byte) ? bytes.subarray(BYTE_ORDER_MARK.length) : bytes
}

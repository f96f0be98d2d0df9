import type { IncomingMessage } from 'node:http'
import { Refusal } from '#crdt/errors'
import { notePassing } from '../system/memory.ts'
import { formatSize } from '../text/units.ts'
import type { Share } from './budget.ts'
import { asJson } from './charset.ts'
import { codingsOf, decompress } from './compression.ts'
import { brokeOff } from './connection.ts'
import { parseEnvelope } from './request-json.ts'
import type { Exchange } from './route.ts'

const MAX_WRITE_BYTES = 16 * 2 ** 20
/** A body is in memory twice: as it came, and as what is made of it. */
const COPIES = 2
/** What each item of a body takes once it is parsed, beside its text. */
const ITEM_BYTES = 48
/** A request that brings nothing for this long is given up. */
export const STALL_MS = 10_000
const MAX_NO_BODY_BYTES = 1024
/** So is one that brings less than this, about 1 kbit/s, or it could hold its memory for ever. */
const LEAST_PACE = { bytes: 16 * 1024, ms: 120_000 }
/** Compression makes data that has no pattern a little larger. */
const PACKED_GROWTH = 1.01

/** For a route whose parameters go in its query. To ignore a body would do more than its sender meant. */
export async function refuseBody(request: Exchange): Promise<void> {
  const sent = await readBody(request, MAX_NO_BODY_BYTES, 'request')
  if (/^\s*(\{\s*\}|null)?\s*$/.test(sent.toString())) return
  throw new Refusal('invalid', 'This request takes no body. Its parameters go in the query.')
}

/** Nothing for a request without a body. */
export async function readOptionalJson(request: Exchange): Promise<unknown> {
  const bytes = await readBody(request, MAX_WRITE_BYTES, 'request')
  return bytes.length === 0 ? undefined : parseEnvelope(asJson(request.incoming, bytes)).parsed
}

export async function readJson(request: Exchange): Promise<{ parsed: unknown; bytes: Buffer }> {
  const bytes = await readBody(request, MAX_WRITE_BYTES, 'request')
  const { parsed, items } = parseEnvelope(asJson(request.incoming, bytes))
  takeOrLeave(request.share, items * ITEM_BYTES)
  return { parsed, bytes }
}

/**
 * Reads a request's body, and undoes its compression. It counts against the budget as it arrives and as it unpacks,
 * and until the request has had its answer.
 */
export async function readBody(request: Exchange, limitBytes: number, what: 'value' | 'request'): Promise<Buffer> {
  const { incoming, share } = request
  const codings = codingsOf(request)
  const tooLarge = (): Refusal =>
    new Refusal(
      'too_large',
      `This ${what} is larger than the limit of ${formatSize(limitBytes)}. Split it into several. In JSON, spaces and escapes count too.`,
    )
  const mostBytes = codings.length > 0 ? Math.ceil(limitBytes * PACKED_GROWTH) : limitBytes
  const admit = (chunkBytes: number, totalBytes: number): void => {
    if (incoming.socket.destroyed) throw brokeOff()
    if (totalBytes > mostBytes) throw tooLarge()
    takeOrLeave(share, COPIES * chunkBytes)
  }
  const declaredBytes = Number(incoming.headers['content-length'] ?? 0)
  if (declaredBytes > mostBytes) throw tooLarge()
  share.checkRoom(COPIES * declaredBytes)
  request.askForBody?.()

  let body = await gather((take) => eachChunk(incoming, take), admit, declaredBytes || mostBytes)
  for (const coding of body.length > 0 ? codings : []) {
    body = await gather((take) => decompress(body, coding, take), admit, mostBytes)
  }
  if (body.length > limitBytes) throw tooLarge()
  return body
}

/** Into one buffer, since a sender chooses the size of its chunks, and each costs some 200 bytes. */
async function gather(
  source: (take: (chunk: Buffer) => void) => Promise<void>,
  admit: (chunkBytes: number, totalBytes: number) => void,
  mostBytes: number,
): Promise<Buffer> {
  let body: Buffer | undefined
  let size = 0
  await source((chunk) => {
    const end = size + chunk.length
    admit(chunk.length, end)
    if (body && end > body.length) {
      notePassing(body.length)
      const larger = Buffer.allocUnsafe(Math.min(mostBytes, 2 * end))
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
    const giveUp = (why: string): void => {
      finish(new Refusal('invalid', why))
      setImmediate(() => incoming.socket.destroySoon())
    }
    const stalled = setTimeout(giveUp, STALL_MS, 'The body stopped coming. Send it again.')
    let due = { bytes: LEAST_PACE.bytes, at: performance.now() + LEAST_PACE.ms }
    const finish = (refusal?: unknown): void => {
      clearTimeout(stalled)
      incoming.off('data', onData).off('error', onError).off('end', finish)
      if (refusal) reject(refusal)
      else resolve()
    }
    const onError = (): void => finish(brokeOff())
    const onData = (chunk: Buffer): void => {
      stalled.refresh()
      due.bytes -= chunk.length
      if (due.bytes <= 0) due = { bytes: LEAST_PACE.bytes, at: performance.now() + LEAST_PACE.ms }
      if (performance.now() > due.at) {
        giveUp('The body comes too slowly. Send it over a better link, or in smaller requests.')
        return
      }
      try {
        take(chunk)
      } catch (refusal) {
        finish(refusal)
      }
    }
    incoming.on('data', onData).on('error', onError).on('end', finish)
  })
}

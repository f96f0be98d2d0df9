import { createHash } from 'node:crypto'
import type { IncomingMessage } from 'node:http'
import { Refusal } from '#crdt/errors'
import { type Attempt, REQUEST_HASH_BYTES } from '#crdt/receipt'

const MAX_IDEMPOTENCY_KEY = 1024

/** For a write with an idempotency key. `content` is all that tells it from another with the same key. */
export function attemptOf(incoming: IncomingMessage, content: ReadonlyArray<string | Uint8Array>): Attempt | undefined {
  const key = incoming.headers['idempotency-key']
  if (key === undefined) return undefined
  if (key.length === 0 || key.length > MAX_IDEMPOTENCY_KEY) {
    throw new Refusal('invalid', `An Idempotency-Key has 1 to ${MAX_IDEMPOTENCY_KEY} characters. A UUID will do.`)
  }
  const hash = createHash('sha256')
  for (const part of content) hash.update(`${part.length} `).update(part)
  const id = createHash('sha256').update(String(key)).digest('base64url').slice(0, 16)
  return { id, requestHash: hash.digest().subarray(0, REQUEST_HASH_BYTES) }
}

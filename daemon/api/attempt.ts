import { createHash } from 'node:crypto'
import { Refusal } from '#crdt/errors'
import { type Attempt, REQUEST_HASH_BYTES } from '#crdt/receipt'
import type { Exchange } from './route.ts'

const MAX_IDEMPOTENCY_KEY = 1024

/** For a write with an idempotency key. `content` is all that tells it from another with the same key. */
export function attemptOf(
  { incoming, rights }: Pick<Exchange, 'incoming' | 'rights'>,
  content: ReadonlyArray<string | Uint8Array>,
): Attempt | undefined {
  const key = incoming.headers['idempotency-key']
  if (key === undefined) return undefined
  if (key.length === 0 || key.length > MAX_IDEMPOTENCY_KEY) {
    throw new Refusal('invalid', `An Idempotency-Key has 1 to ${MAX_IDEMPOTENCY_KEY} characters. A UUID will do.`)
  }
  const hash = createHash('sha256')
  for (const part of content) hash.update(`${part.length} `).update(part)
  // A scoped token has keys of its own, or it could use up those of others. No header can hold a line break.
  const name = rights ? `${rights.stored.hash}\n${key}` : String(key)
  const id = createHash('sha256').update(name).digest('base64url').slice(0, 16)
  return { id, requestHash: hash.digest().subarray(0, REQUEST_HASH_BYTES) }
}

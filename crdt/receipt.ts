import type { Cell } from './cell.ts'
import type { Dot } from './dot.ts'
import { Refusal } from './errors.ts'
import { hashText } from './hash.ts'
import { bucketOf } from './scope.ts'

export const REQUEST_HASH_BYTES = 12
const MASK_BYTES = 8
export const RECEIPT_BYTES = REQUEST_HASH_BYTES + MASK_BYTES

/** A write that may be sent more than once. */
export interface Attempt {
  /** A hash of its idempotency key. */
  readonly id: string
  readonly requestHash: Uint8Array
}

/**
 * What an attempt leaves behind: the request's hash, and a Bloom filter of the buckets that it wrote. The
 * filter takes the receipt to every cloudlet that could be asked to repeat the write, at a fixed size.
 */
export function receiptFor({ requestHash }: Attempt, keys: Iterable<string>): Uint8Array {
  const receipt = new Uint8Array(RECEIPT_BYTES)
  receipt.set(requestHash)
  for (const key of keys) {
    const [index, bit] = placeOf(bucketOf(key))
    receipt[index] = (receipt[index] ?? 0) | bit
  }
  return receipt
}

export function mayConcern(receipt: Uint8Array, bucket: string): boolean {
  const [index, bit] = placeOf(bucket)
  return ((receipt[index] ?? 0) & bit) !== 0
}

function placeOf(bucket: string): [index: number, bit: number] {
  const place = Math.imul(hashText(bucket), 0x9e3779b1) >>> 26
  return [REQUEST_HASH_BYTES + (place >> 3), 1 << (place & 7)]
}

/** The operation that has carried out `attempt` already, if the receipts in `cell` name one. */
export function earlierAttempt(cell: Cell, { requestHash }: Attempt): Dot | undefined {
  const same = cell.find(
    ({ payload }) => payload instanceof Uint8Array && requestHash.every((byte, i) => byte === payload[i]),
  )
  if (same || cell.length === 0) return same && { origin: same.origin, seq: same.seq }
  throw new Refusal(
    'idempotency_mismatch',
    'This Idempotency-Key was used for another request. Give each write a key of its own.',
  )
}

/** A transaction, and how it waits for its home: as an **ask**, in a field of `BUCKET/.tx/asks`. */

import { hash } from 'node:crypto'
import { type Cell, ranked } from '#crdt/cell'
import { type CellId, FIELD, fieldId } from '#crdt/cell-id'
import { quote, Refusal } from '#crdt/errors'
import { bucketOf } from '#crdt/scope'
import { isValue, Json, type Value } from '#crdt/value'
import { bigint, expiry, key, payload } from '#overlay/cell-shapes'
import {
  bytes,
  decode,
  encode,
  list,
  Malformed,
  optional,
  type Shape,
  shortText,
  struct,
  type TypeOf,
  text,
  uint,
  union,
  via,
  where,
} from '#overlay/shape'
import { formatSize } from '../../text/units.ts'
import { reservedKey } from '../formats/seat.ts'
import type { Condition } from '../reading/conditions.ts'

export const MAX_TRANSACTION = { bytes: 2 ** 20, steps: 10_000, after: 64, buckets: 16, idLength: 200 }
const HASH_BYTES = 8
const LIMIT = 10n ** 100n

// A home checks an ask as closely as the API checks a request: any node can write one, and what the home makes of it
// must be fit to replicate.
const value = where(payload, 'a value', (it) => isValue(it) && (!(it instanceof Json) || it.isValid())) as Shape<Value>
const by = where(bigint, 'at most 100 digits', (it) => it > -LIMIT && it < LIMIT)
const amount = where(by, 'an amount above zero', (it) => it > 0n)
const ttlMs = optional(where(uint, 'a lifetime', (ms) => ms < 4e15))

const step = union(
  {
    put: { key, value, ttlMs, expiresAtMs: expiry },
    delete: { key },
    incr: { key, by },
    'set.add': { key, member: text },
    'set.remove': { key, member: text },
    'map.put': { key, field: text, value },
    'map.delete': { key, field: text },
    share: { key, amount },
    'share.return': { key, amount },
    'share.revoke': { key, holder: shortText },
    /** These two are for the bucket of their key. The first moves its seat to the asker. */
    handover: { key, epoch: uint },
    unguard: { key },
  },
  'op',
)
export type Step = TypeOf<typeof step>

const tests = { version: { key, version: text }, absent: { key }, equals: { key, equals: value } }
const tagged = union({ ...tests, atLeast: { key, atLeast: value }, prefix: { prefix: key, version: text } })
const condition: Shape<Condition> = via(
  tagged,
  (it) => (it.kind === 'absent' ? { key: it.key, absent: true } : it),
  (it) => {
    const kind = (['prefix', 'absent', 'equals', 'atLeast'] as const).find((name) => name in it) ?? 'version'
    return { ...it, kind } as TypeOf<typeof tagged>
  },
)

const request = struct({
  if: list(condition, 2 * MAX_TRANSACTION.steps),
  ops: list(step, MAX_TRANSACTION.steps),
  after: list(shortText, MAX_TRANSACTION.after),
})
export type Request = TypeOf<typeof request>

/** `since` is the seat's `n` as the asker knew it. `holder` is the asker with its run. */
const stored = struct({ since: uint, holder: shortText, name: shortText, body: bytes })

export interface Ask extends TypeOf<typeof stored> {
  since: number
  readonly request: Request
  /** Tells it from another request with the same id. */
  readonly hash: Uint8Array
}

export function askId(bucket: string, id: string): CellId {
  return fieldId(reservedKey(bucket, 'asks'), FIELD.mapField, id)
}

export function subjectOf(tested: Condition): string {
  return 'key' in tested ? tested.key : tested.prefix
}

/** Those that it writes first. An ask lies in the first of them that is guarded. */
export function bucketsOf({ if: conditions, ops }: Request): string[] {
  const buckets = new Set<string>()
  for (const op of ops) buckets.add(bucketOf(op.key))
  for (const each of conditions) buckets.add(bucketOf(subjectOf(each)))
  return [...buckets]
}

export function checkId(id: string): void {
  if (id !== '' && id.length <= MAX_TRANSACTION.idLength && !/[\p{Cc}\p{Cs}]|^\.\.?$/u.test(id)) return
  throw new Refusal(
    'invalid',
    `${quote(id)} cannot be a transaction's id. Use 1 to ${MAX_TRANSACTION.idLength} printable characters. A UUID will do.`,
  )
}

/** Its `since` is set when it is taken in. */
export function makeAsk(asked: Request, holder: string, name: string): Ask {
  const body = encode(request, asked)
  if (body.length <= MAX_TRANSACTION.bytes) return { since: 0, holder, name, body, request: asked, hash: hashOf(body) }
  throw new Refusal(
    'too_large',
    `This transaction is larger than the limit of ${formatSize(MAX_TRANSACTION.bytes)}. Write large values to an ordinary bucket, and only their keys here.`,
  )
}

export function askPayload(ask: Ask): Uint8Array {
  return new Uint8Array(encode(stored, ask))
}

/** Nothing for a cell without an ask that this release can read. Of several, it has the earliest `since`. */
export function askIn(cell: Cell): Ask | undefined {
  const asks = ranked(cell).flatMap((sibling) => tryToDecode(stored, sibling.payload) ?? [])
  const [first] = asks
  const asked = first && first.body.length <= MAX_TRANSACTION.bytes && tryToDecode(request, first.body)
  if (!first || !asked) return undefined
  return { ...first, since: Math.min(...asks.map(({ since }) => since)), request: asked, hash: hashOf(first.body) }
}

/** A guard's cells may hold anything, since a node of format 1 lets users write them. */
export function tryToDecode<T>(shape: Shape<T>, content: unknown): T | undefined {
  try {
    return content instanceof Uint8Array ? decode(shape, content) : undefined
  } catch (error) {
    if (error instanceof Malformed) return undefined
    throw error
  }
}

/** Whether two hashes may be of one request. That of an ask which could not be read is absent or empty. */
export function isSame(one: Uint8Array | undefined, other: Uint8Array): boolean {
  return !one?.length || Buffer.compare(one, other) === 0
}

function hashOf(body: Uint8Array): Uint8Array {
  return hash('sha256', body, 'buffer').subarray(0, HASH_BYTES)
}

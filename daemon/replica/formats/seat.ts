/** What a guarded bucket keeps under `BUCKET/.tx/`. They are ordinary keys, so that nodes of format 1 pass them on. */

import type { Payload } from '#crdt/cell'
import { type CellId, headId, isHead } from '#crdt/cell-id'
import { bucketOf } from '#crdt/scope'
import { Json } from '#crdt/value'

const RESERVED = '/.tx/'
/** What the key of every seat ends in. */
export const SEAT = `${RESERVED}seat`

/** Who decides for a bucket. Every decision rewrites it, so two homes cannot help leaving two siblings. */
export interface Seat {
  /** A seat that has been copied into another cluster is mere data there. */
  readonly cluster: string
  readonly holder: string
  /** Of the holder's node, for people. */
  readonly name: string
  /** Counts the changes of holder. */
  readonly epoch: number
  /** Counts the decisions. */
  readonly n: number
  /** The highest `n` whose verdict may have been deleted. */
  readonly forgotten: number
  /** How long the bucket's homes have run. Verdicts grow old by this, and so by no wall clock. */
  readonly ageMs: number
  /** No verdict that is kept was given at a lower age. */
  readonly oldestMs: number
  readonly strict?: true | undefined
  /** The guard is gone. The seat stays, so that no transaction from before can run under a later guard. */
  readonly removed?: true | undefined
}

const TEXTS = ['cluster', 'holder', 'name'] as const
const COUNTS = ['epoch', 'n', 'forgotten', 'ageMs', 'oldestMs'] as const

export function reservedKey(bucket: string, name: 'asks' | 'verdicts' | 'granted' | 'used' | ''): string {
  return bucket + RESERVED + name
}

export function seatId(bucket: string): CellId {
  return headId(bucket + SEAT)
}

/** A quick test of a key or a cell's id, which nearly all fail. */
export function mayBeReserved(text: string): boolean {
  return text.includes(RESERVED)
}

/** The bucket that keeps `key` for itself once it is guarded, if any would. */
export function bucketReserving(key: string): string | undefined {
  return mayBeReserved(key) && key.startsWith(reservedKey(bucketOf(key), '')) ? bucketOf(key) : undefined
}

/** The bucket whose seat would lie in the cell `id`. */
export function bucketSeatedAt(id: CellId): string | undefined {
  const bucket = id.endsWith(SEAT) && isHead(id) ? id.slice(1, -SEAT.length) : undefined
  return bucket && !bucket.includes('/') ? bucket : undefined
}

/** A home reads each seat that it has just written. */
let latest: { readonly payload: Json; readonly seat: Seat } | undefined

export function seatPayload(seat: Seat): Json {
  latest = { payload: new Json(JSON.stringify(seat)), seat }
  return latest.payload
}

export function seatIn(payload: Payload): Seat | undefined {
  if (payload === latest?.payload) return latest.seat
  if (!(payload instanceof Json) || payload.text.length > 4096) return undefined
  const seat = JSON.parse(payload.text)
  const isSeat =
    TEXTS.every((name) => typeof seat?.[name] === 'string') &&
    COUNTS.every((name) => Number.isInteger(seat[name]) && seat[name] >= 0 && seat[name] < 2 ** 52)
  return isSeat ? seat : undefined
}

/**
 * Who has written each bucket. A cloudlet is told only of the writers of its own, so its vector does not grow with the
 * fleet. Live cells could not stand in for this record: without the writer of a deleted key, that key would return.
 *
 * It lies among the cells, one row for each place and origin:
 *
 *     w<bucket>/<origin>     for the keys that have a slash
 *     v<slot>/<origin>       for the others, each of which is a bucket by itself
 *
 * To name too many writers is always safe.
 */

import { type CellId, isReceipt, keyOf } from './cell-id.ts'
import { type Dot, ORIGIN_LENGTH, type Origin } from './dot.ts'
import { hashText } from './hash.ts'
import type { Operation } from './operation.ts'
import { DAMAGED, type Rows, type Span, type WritableRows } from './rows.ts'
import { bucketOf } from './scope.ts'
import { type ReadonlyVector, Vector } from './vector.ts'

/** Few, since a run that writes many such keys leaves a row in each. */
const SLOTS = 256
const KIND = { bucket: 'w', slot: 'v' } as const

/** A bucket, a slot, or `ANYWHERE`. */
export type Place = string

/** For operations that came from format 1, which does not say what they wrote. It has no rows. */
export const ANYWHERE: Place = 'u'

/** The last write of some origins to one place. */
export interface Written {
  readonly place: Place
  readonly dots: ReadonlyVector
}

export function isPlace(text: string): boolean {
  return text === ANYWHERE || (text.length > 1 && isWriterRow(text) && !text.includes('\x00'))
}

export function isWriterRow(id: CellId): boolean {
  return id[0] === KIND.bucket || id[0] === KIND.slot
}

export function isSlotRow(id: CellId): boolean {
  return id[0] === KIND.slot
}

export function placeOfBucket(bucket: string): Place {
  return KIND.bucket + bucket
}

/** The bucket that a place stands for, if that is just one. */
export function bucketAt(place: Place): string | undefined {
  return place[0] === KIND.bucket ? place.slice(1) : undefined
}

function placeOfKey(key: string): Place {
  return key.includes('/') ? placeOfBucket(bucketOf(key)) : KIND.slot + ((hashText(key) >>> 8) % SLOTS)
}

/** Where the writes to any key of `buckets` are recorded. */
export function placesOf(buckets: readonly string[]): Place[] {
  return buckets.flatMap((bucket) => [placeOfBucket(bucket), placeOfKey(bucket)])
}

/** A key of each bucket that `operation` concerns, and perhaps more than one. */
function keysOf({ edits, buckets }: Operation): string[] {
  const keys = buckets?.map((bucket) => `${bucket}/`) ?? []
  // Most batches stay in one bucket.
  let lastPrefix: string | undefined
  for (const edit of edits) {
    if (edit.kind === 'write' && (isReceipt(edit.id) || (lastPrefix && edit.id.startsWith(lastPrefix, 1)))) continue
    const key = edit.kind === 'clear' ? edit.key : keyOf(edit.id)
    lastPrefix = key[0] === '/' ? undefined : key.slice(0, key.indexOf('/') + 1)
    keys.push(key)
  }
  return keys
}

export function bucketsWrittenBy(operation: Operation): string[] {
  return keysOf(operation).map(bucketOf)
}

export function placesWrittenBy(operation: Operation): Place[] {
  return keysOf(operation).map(placeOfKey)
}

export function writerRowId(place: Place, origin: Origin): CellId {
  return `${place}/${origin}`
}

export function parseWriterRow(id: CellId): { place: Place; origin: Origin } {
  return { place: id.slice(0, -ORIGIN_LENGTH - 1), origin: id.slice(-ORIGIN_LENGTH) }
}

/**
 * Records writes from `first` to `last`. If the earlier ones have all left the log, it remembers the pause in between:
 * a busy origin's floor moves on, and a cloudlet that has its last write to a quiet bucket still needs no diff.
 */
export function noteWrites(rows: WritableRows, id: CellId, first: number, last: number, logFloor: number): void {
  const row = rows.get(id)
  const old = row === DAMAGED ? { before: 0, first: 1, last } : row.span
  const span =
    !old || (old.last < first && old.last <= logFloor)
      ? { before: old?.last ?? 0, first, last }
      : { before: old.before, first: Math.min(old.first, first), last: Math.max(old.last, last) }
  rows.set(id, { cell: [], span })
}

/** The record of one state. Each answer is a projection: the part of something that concerns some buckets. */
export class Writers {
  constructor(
    private readonly rows: Rows,
    private readonly vector: ReadonlyVector,
    /** What counts as written `ANYWHERE`. */
    private readonly unplaced: ReadonlyVector,
  ) {}

  /** Each origin's last write to `buckets`. */
  of(buckets: readonly string[]): Vector {
    return this.at(placesOf(buckets)).join(this.unplaced)
  }

  at(places: readonly Place[]): Vector {
    const writers = new Vector()
    for (const [origin, { last }] of this.#spans(places)) writers.raise(origin, last)
    return writers
  }

  areFew(bucket: string, most: number): boolean {
    let count = this.unplaced.size
    for (const _ of this.#spans(placesOf([bucket]))) if (++count > most) break
    return count <= most
  }

  /** Each origin's last write to `buckets` that `floor` covers, or a later dot where that is not known. */
  within(buckets: readonly string[], floor: ReadonlyVector): Vector {
    if (floor.size === 0) return new Vector()
    const part = this.unplaced.meet(floor)
    for (const [origin, { before, first, last }] of this.#spans(placesOf(buckets))) {
      const limit = floor.get(origin)
      part.raise(origin, Math.min(limit, limit < first ? before : last))
    }
    return part
  }

  /** The earliest dots at which `has` may lack a write to `buckets`. */
  lacking(buckets: readonly string[], has: ReadonlyVector): Dot[] {
    const dots = this.unplaced
      .beyond(has)
      .dots()
      .map(({ origin }) => ({ origin, seq: has.get(origin) + 1 }))
    for (const [origin, { before, first, last }] of this.#spans(placesOf(buckets))) {
      const next = has.get(origin) + 1
      if (next <= last) dots.push({ origin, seq: next > before ? Math.max(next, first) : next })
    }
    return dots
  }

  /** The writes beyond `base`, to `buckets` or else to all. One place may come several times. */
  *beyond(buckets: readonly string[] | undefined, base: ReadonlyVector, most: number): Iterable<Written> {
    yield { place: ANYWHERE, dots: this.unplaced.beyond(base) }
    let written = { place: ANYWHERE, dots: new Vector() }
    for (const prefix of buckets ? placesOf(buckets).map((place) => `${place}/`) : Object.values(KIND)) {
      for (const [id, row] of this.rows.scan(prefix)) {
        if (row === DAMAGED) yield { place: ANYWHERE, dots: this.vector.beyond(base) }
        const { place, origin } = parseWriterRow(id)
        if (!row.span || row.span.last <= base.get(origin)) continue
        if (place !== written.place || written.dots.size >= most) {
          if (written.dots.size > 0) yield written
          written = { place, dots: new Vector() }
        }
        written.dots.raise(origin, row.span.last)
      }
    }
    if (written.dots.size > 0) yield written
  }

  *#spans(places: readonly Place[]): Iterable<readonly [Origin, Span]> {
    for (const place of places) {
      for (const [id, row] of this.rows.scan(`${place}/`)) {
        if (row.span) yield [parseWriterRow(id).origin, row.span]
        // Damage may hide any number of rows.
        else for (const [origin, last] of this.vector.entries()) yield [origin, { before: 0, first: 1, last }]
      }
    }
  }
}

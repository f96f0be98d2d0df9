import { headId, isHead, keyOf, pendingId } from '../cell-id.ts'
import { compareText } from '../key.ts'
import type { Reader } from '../read.ts'
import { intact, type Row, rowsIn } from '../rows.ts'
import { firstIndex } from '../search.ts'
import { isValue } from '../value.ts'
import { lengthOf, readFields } from './fields.ts'
import { matches } from './filter.ts'
import type { Index } from './indexes.ts'
import { type Path, pathOf } from './json-text.ts'
import { planByIndex, planScan, type Query, type Walk } from './plan.ts'
import { END, sortKeyOf } from './rank.ts'

/** With more pending keys than this, an index is of no use until it has caught up. */
const MAX_PENDING = 1024
/** The work of one slice: so many rows, where each so many bytes, and each document, count for more. */
const SLICE = { rows: 512, bytesPerRow: 1024, rowsPerDocument: 32 }

export function keyAt(place: string): string {
  return place.slice(place.lastIndexOf(END) + 1)
}

/** Finds the keys that answer a query, a slice at a time. The rows must show the same in every slice. */
export class Selection {
  /** Of the first `most` results, in order. */
  readonly places: string[] = []
  /** Of all results, if `most` is 0. */
  count = 0
  index: Index | undefined
  readonly #orderBy: Path | undefined
  readonly #sign: number
  #reader: Reader
  #work = 0

  constructor(
    private readonly query: Query,
    private readonly most: number,
    private readonly newReader: () => Reader,
  ) {
    this.#orderBy = query.orderBy === undefined ? undefined : pathOf(query.orderBy)
    this.#sign = query.reverse ? -1 : 1
    this.#reader = newReader()
  }

  /** Yields after each slice. */
  *run(indexes: readonly Index[]): Generator<void> {
    const byIndex = planByIndex(this.query, indexes)
    const pending = byIndex && this.#pending()
    const { index, walks } = byIndex && pending ? byIndex : planScan(this.query)
    this.index = index
    for (const key of pending ?? []) {
      this.#consider(key, this.#reader.rows.get(headId(key)))
      if (this.#endsSlice()) yield
    }
    for (const walk of walks) {
      for (let rest = this.#advance(walk, pending); rest; rest = this.#advance(rest, pending)) yield
    }
  }

  #pending(): Set<string> | undefined {
    const keys = new Set<string>()
    for (const [id] of this.#reader.rows.scan(pendingId(this.query.prefix))) {
      if (keys.add(keyOf(id)).size > MAX_PENDING) return undefined
    }
    return keys
  }

  /** Returns what is left of the walk. A scan cannot be kept from one slice to the next. */
  #advance(walk: Walk, pending: ReadonlySet<string> | undefined): Walk | undefined {
    const { rows } = this.#reader
    for (const [id, row] of rowsIn(rows, walk.prefix, walk)) {
      intact(id, row)
      if (walk.placeOf && this.#isTooLate(walk.placeOf(id))) return undefined
      const key = keyOf(id)
      if (isHead(id)) {
        this.#consider(key, row)
      } else if (key.startsWith(this.query.prefix) && !pending?.has(key)) {
        const head = intact(id, rows.get(headId(key)))
        // A power cut on a full disk can leave an entry behind.
        if (head.indexed?.includes(id.slice(0, -key.length))) this.#consider(key, head)
      }
      if (this.#endsSlice()) return walk.reverse ? { ...walk, before: id } : { ...walk, after: id }
    }
    return undefined
  }

  #consider(key: string, head: Row): void {
    const { filter, after, before } = this.query
    const isBare = filter.tests.length === 0 && !this.#orderBy
    const fields = isBare ? undefined : readFields(this.#reader, key, head)
    if (head.summary?.roots && !isBare) this.#work += SLICE.rowsPerDocument
    // Even a value that is not searched has been read from the disk.
    for (const { payload } of head.cell) if (isValue(payload)) this.#work += lengthOf(payload) / SLICE.bytesPerRow
    if (isBare ? this.#reader.look(key, head).length === 0 : !fields || !matches(filter, fields)) return

    const place = (fields && this.#orderBy ? sortKeyOf(fields(this.#orderBy)) : '') + key
    if (after !== undefined && compareText(place, after) <= 0) return
    if (before !== undefined && compareText(place, before) >= 0) return
    this.count++
    const at = firstIndex(this.places, (other) => this.#sign * compareText(other, place) > 0)
    if (at < this.most) this.places.splice(at, 0, place)
    if (this.places.length > this.most) this.places.pop()
  }

  /** Whether no place that starts with `start` can be among the first. */
  #isTooLate(start: string): boolean {
    const last = this.places[this.most - 1]
    return last !== undefined && this.#sign * compareText(start, last) > 0 && !last.startsWith(start)
  }

  #endsSlice(): boolean {
    if (++this.#work < SLICE.rows && !this.#reader.isSpent) return false
    this.#work = 0
    this.#reader = this.newReader()
    return true
  }
}

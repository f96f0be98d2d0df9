import type { CellId } from './cell-id.ts'
import { compareText } from './key.ts'
import { EMPTY, type Row, type Rows, type WritableRows } from './rows.ts'
import { firstIndex } from './search.ts'

/** Where a layer keeps its changes. A `Map` will do. */
export interface RowMap extends Iterable<readonly [CellId, Row]> {
  readonly size: number
  get(id: CellId): Row | undefined
  set(id: CellId, row: Row): void
}

/** Changed rows in memory, on top of other rows. Dropping a layer undoes it. */
export class Layer implements WritableRows {
  /** The changed ids in order, brought up to date only when somebody scans. */
  #sorted: CellId[] = []
  #unsorted: CellId[] = []

  constructor(
    public base: Rows,
    readonly changes: RowMap = new Map(),
  ) {}

  get(id: CellId): Row {
    return this.changes.get(id) ?? this.base.get(id)
  }

  set(id: CellId, row: Row): void {
    const before = this.changes.size
    this.changes.set(id, row)
    if (this.changes.size > before) this.#unsorted.push(id)
  }

  /** Takes over the changes of a layer that lay on this one. */
  absorb(upper: Layer): void {
    for (const [id, row] of upper.changes) this.set(id, row)
  }

  *scan(prefix: string, after = ''): Iterable<readonly [CellId, Row]> {
    const ids = this.#sort()
    const first = firstIndex(ids, (id) => compareText(id, prefix) >= 0 && compareText(id, after) > 0)
    yield* this.#merge(prefix, this.base.scan(prefix, after), ids, first, 1)
  }

  *scanBack(prefix: string, before?: CellId): Iterable<readonly [CellId, Row]> {
    const ids = this.#sort()
    const isPast = (id: CellId): boolean =>
      (compareText(id, prefix) > 0 && !id.startsWith(prefix)) || (before !== undefined && compareText(id, before) >= 0)
    yield* this.#merge(prefix, this.base.scanBack(prefix, before), ids, firstIndex(ids, isPast) - 1, -1)
  }

  *#merge(
    prefix: string,
    below: Iterable<readonly [CellId, Row]>,
    ids: readonly CellId[],
    first: number,
    step: 1 | -1,
  ): Iterable<readonly [CellId, Row]> {
    let next = first
    for (const lower of below) {
      let shadowed = false
      for (let id = ids[next]; id !== undefined && step * compareText(id, lower[0]) <= 0; id = ids[next]) {
        next += step
        shadowed = id === lower[0]
        const row = this.get(id)
        if (row !== EMPTY) yield [id, row]
      }
      if (!shadowed) yield lower
    }
    for (let id = ids[next]; id?.startsWith(prefix); id = ids[next]) {
      next += step
      const row = this.get(id)
      if (row !== EMPTY) yield [id, row]
    }
  }

  /** Makes a new array, so that a scan in progress keeps the one it has. */
  #sort(): readonly CellId[] {
    if (this.#unsorted.length === 0) return this.#sorted
    const old = this.#sorted
    const merged: CellId[] = []
    let from = 0
    for (const id of this.#unsorted.sort(compareText)) {
      const until = firstIndex(old, (other) => compareText(other, id) > 0)
      while (from < until) merged.push(old[from++] as CellId)
      merged.push(id)
    }
    this.#sorted = merged.concat(old.slice(from))
    this.#unsorted = []
    return this.#sorted
  }
}

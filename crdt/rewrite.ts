import type { Cell } from './cell.ts'
import { type CellId, isReceipt } from './cell-id.ts'
import type { Dot, Origin } from './dot.ts'
import { EMPTY, intact, type WritableRows } from './rows.ts'
import type { Scope } from './scope.ts'
import { putCell } from './summary.ts'
import { belongs, mayBelong } from './trim.ts'
import { type ReadonlyVector, Vector } from './vector.ts'
import { isWriterRow, noteWrites, parseWriterRow, writerRowId } from './writers.ts'

/** Drops all that a node of `scope` does not store. */
export function narrowRows(rows: WritableRows, scope: Scope): void {
  for (const [id, { cell }] of rows.scan('')) {
    const kept = isReceipt(id) ? cell.some(({ payload }) => belongs(scope, id, payload)) : mayBelong(scope, id)
    if (!kept) rows.set(id, EMPTY)
  }
}

/**
 * Writes a cloudlet's undelivered changes again, free of the lost operations that they came after.
 *
 * Every dot beyond `cut` moves to an alias of its origin and keeps its number. The alias is derived from the
 * origin and the rejoin's number, so each member of a group gives an old dot the same new one, and their results
 * merge as any two replicas do: the old dots are the idempotency keys, with no window.
 */
export class Renaming {
  readonly #aliases = new Map<Origin, Origin>()
  readonly #origins = new Map<Origin, Origin>()

  constructor(
    private readonly ours: ReadonlyVector,
    private readonly cut: ReadonlyVector,
    aliasOf: (origin: Origin) => Origin,
  ) {
    for (const { origin } of ours.beyond(cut).dots()) {
      this.#aliases.set(origin, aliasOf(origin))
      this.#origins.set(aliasOf(origin), origin)
    }
  }

  /** What is left of `vector` under the old names. */
  delivered(vector: ReadonlyVector): Vector {
    return Vector.of(vector.dots().map(({ origin, seq }) => ({ origin, seq: Math.min(seq, this.cut.get(origin)) })))
  }

  vector(vector: ReadonlyVector): Vector {
    return this.delivered(vector).join(Vector.of(vector.dots().map((dot) => this.#dot(dot))))
  }

  rows(rows: WritableRows): void {
    for (const [id] of rows.scan('')) {
      const row = intact(id, rows.get(id))
      if (isWriterRow(id)) {
        this.#writer(rows, id, row.span?.last ?? 0)
        continue
      }
      const frontier = row.summary && this.vector(Vector.of(row.summary.frontier)).dots()
      const old = row.summary && frontier ? { ...row, summary: { ...row.summary, frontier } } : row
      const cell = this.#cell(row.cell)
      if (old !== row || cell.length !== row.cell.length || cell.some((each, at) => each !== row.cell[at])) {
        putCell(rows, id, old, cell)
      }
    }
  }

  #writer(rows: WritableRows, id: CellId, last: number): void {
    const { place, origin } = parseWriterRow(id)
    const [alias, kept] = [this.#dot({ origin, seq: last }).origin, this.cut.get(origin)]
    if (alias === origin) return
    rows.set(id, EMPTY)
    if (kept > 0) noteWrites(rows, id, 1, kept, 0)
    noteWrites(rows, writerRowId(place, alias), 1, last, 0)
  }

  #dot<T extends Dot>(dot: T): T {
    const alias = this.cut.covers(dot) ? undefined : this.#aliases.get(dot.origin)
    return alias ? { ...dot, origin: alias } : dot
  }

  /** Another member's aliases may have reached us already. The usual merge rule settles each such pair. */
  #cell(cell: Cell): Cell {
    return cell.flatMap((sibling) => {
      const renamed = this.#dot(sibling)
      if (renamed !== sibling) return this.ours.covers(renamed) ? [] : renamed
      const origin = this.#origins.get(sibling.origin)
      if (origin === undefined || !this.ours.covers({ origin, seq: sibling.seq })) return sibling
      return cell.some((other) => other.origin === origin && other.seq === sibling.seq) ? sibling : []
    })
  }
}

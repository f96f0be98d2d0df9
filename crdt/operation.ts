import { settle, unsettledBy } from './attempts.ts'
import { type Cell, isLive, overwrite, replaces, type Sibling } from './cell.ts'
import { type CellId, FIELD, fieldPrefix, headId, kindOf } from './cell-id.ts'
import type { Dot } from './dot.ts'
import type { Row, Rows, WritableRows } from './rows.ts'
import type { Stamp } from './stamps.ts'
import { putCell } from './summary.ts'
import type { ReadonlyVector } from './vector.ts'

export type Content = Pick<Sibling, 'payload' | 'expiresAtMs'>

export type Edit =
  /** Replaces the siblings that the operation saw in one cell. */
  | ({ readonly kind: 'write'; readonly id: CellId } & Content)
  /** Deletes what the operation saw of a whole key. Each node expands it into tombstones. */
  | { readonly kind: 'clear'; readonly key: string }

/** One atomic batch. It carries no version vector: links deliver it after its causes. */
export interface Operation extends Dot {
  readonly timeMs: number
  /** For each other origin, the highest dot that the edits replace. */
  readonly seen: ReadonlyVector
  readonly edits: readonly Edit[]
  readonly stamp?: Stamp | undefined
  /** Of a batch that left nothing but its receipt: the buckets whose nodes need that. */
  readonly buckets?: readonly string[] | undefined
}

export function applyOperation(rows: WritableRows, operation: Operation): void {
  let unsettled: Set<CellId> | undefined
  for (const edit of operation.edits) {
    if (edit.kind === 'clear') {
      clearKey(rows, operation, edit.key)
      continue
    }
    const old = rows.get(edit.id)
    const id = unsettledBy(edit.id, old.cell, writeCell(rows, operation, edit.id, old, edit))
    if (id !== undefined) unsettled = (unsettled ?? new Set<CellId>()).add(id)
  }
  if (unsettled) for (const id of unsettled) settle(rows, id)
}

export function clearKey(rows: WritableRows, operation: Operation, key: string): void {
  for (const [id, row] of rowsOfKey(rows, key)) {
    // Another node may be adding to its part of a counter right now. So a delete subtracts what it saw, and removes
    // nothing.
    if (kindOf(id) === FIELD.tally) continue
    if (row.cell.some((sibling) => isLive(sibling) && replaces(operation, operation.seen, sibling))) {
      writeCell(rows, operation, id, row, { payload: null })
    }
  }
}

/** The head of `key`, then its fields, but for attempts: those sort first, may be millions, and go by themselves. */
export function* rowsOfKey(rows: Rows, key: string): Iterable<readonly [CellId, Row]> {
  const head = rows.get(headId(key))
  yield [headId(key), head]
  if (head.summary) yield* rows.scan(fieldPrefix(key), fieldPrefix(key, FIELD.tally))
}

/** Returns what the cell holds then. */
export function writeCell(
  rows: WritableRows,
  operation: Operation,
  id: CellId,
  old: Row,
  { payload, expiresAtMs }: Content,
): Cell {
  const { origin, seq, timeMs, seen } = operation
  const cell = overwrite(old.cell, { origin, seq, timeMs, payload, expiresAtMs }, seen)
  putCell(rows, id, old, cell)
  return cell
}

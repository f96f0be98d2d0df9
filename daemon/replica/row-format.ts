import { expiryOf, isLive, ranked } from '#crdt/cell'
import { type CellId, isReceipt } from '#crdt/cell-id'
import { isSpent } from '#crdt/counter'
import type { Row } from '#crdt/rows'
import { isAbandoned } from '#crdt/summary'
import { bigint, cell } from '#overlay/cell-shapes'
import { dot, list, optional, type Shape, struct, uint } from '#overlay/shape'
import type { Mark } from './storage.ts'

const summary = struct({
  cells: uint,
  members: uint,
  mapFields: uint,
  tallies: uint,
  sum: bigint,
  changes: uint,
  roots: uint,
  digest: uint,
  frontier: list(dot),
})

export const row: Shape<Row> = struct({ cell, summary: optional(summary) })

/** The times by which a row stored at `timeMs` can be found again. */
export function marksOf(id: CellId, row: Row, timeMs: number): Record<Mark, number | undefined> {
  const { cell } = row
  const expires = expiryOf(cell)
  return {
    buried: cell.every(isLive) ? undefined : timeMs,
    received: isReceipt(id) ? timeMs : undefined,
    spent: isSpent(id, cell) || isAbandoned(row) ? timeMs : undefined,
    expires,
    // If the writer's clock was behind, the key must not be freed early on its word.
    lapses: expires === undefined ? undefined : Math.max(expires, timeMs + expires - (ranked(cell)[0]?.timeMs ?? 0)),
  }
}

import { isLive } from '#crdt/cell'
import { type CellId, isReceipt } from '#crdt/cell-id'
import { isSpent } from '#crdt/counter'
import type { Row } from '#crdt/rows'
import { bigint, cell } from '#overlay/cell-shapes'
import { dot, list, optional, type Shape, struct, uint } from '#overlay/shape'
import type { Mark } from '../replica/storage.ts'

const summary = struct({ cells: uint, members: uint, mapFields: uint, tallies: uint, sum: bigint, frontier: list(dot) })

export const row: Shape<Row> = struct({ cell, summary: optional(summary) })

/** The times by which a row stored at `timeMs` can be found again. */
export function marksOf(id: CellId, { cell }: Row, timeMs: number): Record<Mark, number | undefined> {
  return {
    buried: cell.every(isLive) ? undefined : timeMs,
    received: isReceipt(id) ? timeMs : undefined,
    spent: isSpent(id, cell) ? timeMs : undefined,
  }
}

import { isLive } from '#crdt/cell'
import type { Row } from '#crdt/rows'
import { bigint, cell } from '#overlay/cell-shapes'
import { optional, type Shape, struct, uint } from '#overlay/shape'
import type { Mark } from '../replica/storage.ts'

const summary = struct({ cells: uint, members: uint, mapFields: uint, tallies: uint, sum: bigint })

export const row: Shape<Row> = struct({ cell, summary: optional(summary) })

/** The times by which a row stored at `timeMs` can be found again. */
export function marksOf({ cell }: Row, timeMs: number): Record<Mark, number | undefined> {
  return { buried: cell.every(isLive) ? undefined : timeMs }
}

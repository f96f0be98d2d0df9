import type { Cell } from './cell.ts'
import { type CellId, keyOf } from './cell-id.ts'
import { quote, Refusal } from './errors.ts'
import type { Summary } from './summary.ts'

/** What is stored under a cell's id. Rows are never changed, only replaced. */
export interface Row {
  readonly cell: Cell
  /** On the head of a key that has other fields. */
  readonly summary?: Summary | undefined
}

export const EMPTY: Row = { cell: [] }

/** Stands in for a row that fails its checksum. It is never read, sent or built upon. */
export const DAMAGED: Row = { cell: [] }

export interface Rows {
  /** `EMPTY` where nothing is stored. */
  get(id: CellId): Row
  /** The rows whose ids start with `prefix` and sort after `after`, in order. */
  scan(prefix: string, after?: CellId): Iterable<readonly [CellId, Row]>
}

export interface WritableRows extends Rows {
  /** Setting `EMPTY` removes the row. A scan in progress may miss the change. */
  set(id: CellId, row: Row): void
}

export const HOW_TO_RECOVER =
  'Stop the node, move its data directory aside, and start it with --join to take the data from a peer, ' +
  'or run "coppice restore" with a backup.'

export function intact(id: CellId, row: Row): Row {
  if (row !== DAMAGED) return row
  throw new Refusal('damaged', `The stored data of ${quote(keyOf(id))} is damaged on this node. ${HOW_TO_RECOVER}`)
}

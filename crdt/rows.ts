import type { Cell } from './cell.ts'
import { type CellId, keyOf } from './cell-id.ts'
import type { Dot } from './dot.ts'
import { quote, Refusal } from './errors.ts'
import { compareText } from './key.ts'

/**
 * Running totals over the fields of one key, so that its type and a counter's value cost one lookup.
 * Each node derives them from its cells. They are never sent.
 */
export interface Summary {
  /** Stored fields, tombstones included. */
  readonly cells: number
  readonly members: number
  readonly mapFields: number
  /** Tallies with increments that no delete has seen. */
  readonly tallies: number
  readonly sum: bigint
  /** Cells in which attempts of one increment have met. Format 1 did not count them. */
  readonly repeats?: number | undefined
  /** A document's changes, those of them without dependencies, and the sum of their checksums. */
  readonly changes: number
  readonly roots: number
  readonly digest: number
  /** Dots whose past holds every write to these fields: what a read of the key adds to a session. */
  readonly frontier: readonly Dot[]
}

/** One origin's writes to one bucket: the latest is `last`, and none lies between `before` and `first`. */
export interface Span {
  readonly before: number
  readonly first: number
  readonly last: number
}

/** What is stored under a cell's id. Rows are never changed, only replaced. */
export interface Row {
  readonly cell: Cell
  /** On the head of a key that has other fields. */
  readonly summary?: Summary | undefined
  /** In the rows of `writers.ts`, which have no cell. */
  readonly span?: Span | undefined
  /** On the head of a key that is in an index: the ids of its entries, each without the key at its end. */
  readonly indexed?: readonly string[] | undefined
}

export const EMPTY: Row = { cell: [] }

/** For a row whose id says all. */
export const MARKER: Row = { cell: [] }

/** Stands in for a row that fails its checksum. It is never read, sent or built upon. */
export const DAMAGED: Row = { cell: [] }

export interface Rows {
  /** `EMPTY` where nothing is stored. */
  get(id: CellId): Row
  /** The rows whose ids start with `prefix` and sort after `after`, in order. */
  scan(prefix: string, after?: CellId): Iterable<readonly [CellId, Row]>
  /** Those that sort before `before`, last first. */
  scanBack(prefix: string, before?: CellId): Iterable<readonly [CellId, Row]>
}

/** What lies between two ends, without those. */
export interface Range {
  readonly after?: string | undefined
  readonly before?: string | undefined
  readonly reverse?: boolean | undefined
}

export function* rowsIn(
  rows: Rows,
  prefix: string,
  { after, before, reverse }: Range,
): Iterable<readonly [CellId, Row]> {
  const [end, sign] = reverse ? [after, -1] : [before, 1]
  for (const each of reverse ? rows.scanBack(prefix, before) : rows.scan(prefix, after)) {
    if (end !== undefined && sign * compareText(each[0], end) >= 0) return
    yield each
  }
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

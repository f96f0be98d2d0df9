import { type Cell, isLive, type Sibling } from './cell.ts'
import { type CellId, isReceipt } from './cell-id.ts'
import type { Dot } from './dot.ts'
import { compareText } from './key.ts'
import { EMPTY, intact, type Row, type Rows, type WritableRows } from './rows.ts'
import { putCell } from './summary.ts'
import type { ReadonlyVector } from './vector.ts'

/** One cell of a diff. */
export interface CellDiff {
  readonly id: CellId
  /** The siblings that the receiver does not cover. */
  readonly fresh: Cell
  /** The others, of which it need only hear that they still stand. */
  readonly standing: readonly Dot[]
}

/**
 * The cells that a peer with the vector `peer` needs, in order.
 *
 * Whatever removes a sibling leaves a new one in its cell, so the cells with fresh siblings are enough,
 * unless we have collected a tombstone that the peer never saw. Then the diff must be `complete`: it lists
 * every cell, and says by leaving one out that it is empty.
 */
export function* diffCells(rows: Rows, peer: ReadonlyVector, complete: boolean): Iterable<CellDiff> {
  for (const [id, row] of rows.scan('')) {
    const { cell } = intact(id, row)
    const fresh = cell.filter((sibling) => !peer.covers(sibling))
    if (fresh.length === 0 && !(complete && cell.length > 0 && !isReceipt(id))) continue
    yield { id, fresh, standing: fresh.length === cell.length ? [] : cell.filter((sibling) => peer.covers(sibling)) }
  }
}

export interface Merge {
  /** Our vector, which covers the one that the diff was made for. */
  readonly ours: ReadonlyVector
  readonly theirs: ReadonlyVector
  readonly complete: boolean
}

/**
 * Keeps a sibling that both sides have, or that the other side has never seen.
 *
 * It also keeps our tombstones. Which of two concurrent deletes leaves one depends on their order, so the
 * other side may lack ours without having collected it. Only collection may drop a tombstone, because only
 * that raises the floor which tells later diffs to be complete.
 */
export function mergeCell(cell: Cell, { fresh, standing }: Omit<CellDiff, 'id'>, { ours, theirs }: Merge): Cell {
  const isSame = (sibling: Sibling) => (other: Dot) => other.origin === sibling.origin && other.seq === sibling.seq
  const added = fresh.filter((sibling) => !ours.covers(sibling))
  const kept = cell.filter((own) =>
    isLive(own)
      ? !theirs.covers(own) || standing.some(isSame(own)) || fresh.some(isSame(own))
      : !added.some(({ origin }) => origin === own.origin),
  )
  return kept.length === cell.length && added.length === 0 ? cell : [...kept, ...added]
}

const LEFT_OUT = { fresh: [], standing: [] }

/** Merges a diff's cells, which must come in order, into `rows`. */
export function mergeCells(rows: WritableRows, cells: Iterable<CellDiff>, merge: Merge): void {
  const mergeRow = (id: CellId, diff: Omit<CellDiff, 'id'>, row: Row = rows.get(id)): void => {
    // Each node drops receipts by its own clock, so that the sender lacks one means nothing.
    const cell = mergeCell(row.cell, isReceipt(id) ? { ...diff, standing: row.cell } : diff, merge)
    if (cell !== row.cell) putCell(rows, id, row, cell)
  }

  // A complete diff is walked side by side with our own rows. The scan may be stale for a head whose summary
  // has changed since, so it only supplies ids. Rows that the merge itself adds are behind the walk.
  const own = (merge.complete ? rows.scan('') : [])[Symbol.iterator]()
  let next = own.next()
  const mergeLeftOut = (until: CellId | undefined): void => {
    for (; !next.done && (until === undefined || compareText(next.value[0], until) <= 0); next = own.next()) {
      const [id, row] = next.value
      if (id !== until && row !== EMPTY) mergeRow(id, LEFT_OUT)
    }
  }
  for (const diff of cells) {
    mergeLeftOut(diff.id)
    mergeRow(diff.id, diff)
  }
  mergeLeftOut(undefined)
}

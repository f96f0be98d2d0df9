import { isFirstHand, settle, unsettledBy } from './attempts.ts'
import { type Cell, isLive, type Sibling } from './cell.ts'
import { type CellId, isFleeting, isReceipt, keyOf, receiptId } from './cell-id.ts'
import type { Dot, Origin } from './dot.ts'
import { compareText } from './key.ts'
import { cellsIn } from './ranges.ts'
import { intact, type Row, type Rows, type WritableRows } from './rows.ts'
import { type Scope, withSendOnly } from './scope.ts'
import { putCell } from './summary.ts'
import { belongs } from './trim.ts'
import { NOTHING, type ReadonlyVector } from './vector.ts'

/** One cell of a diff. */
export interface CellDiff {
  readonly id: CellId
  /** The siblings that the receiver does not cover. */
  readonly fresh: Cell
  /** The others, of which it need only hear that they still stand. */
  readonly standing: readonly Dot[]
}

/** What a diff is made for. */
export interface Want {
  /** What the receiver has. */
  readonly base: ReadonlyVector
  /** The buckets that the diff speaks for. */
  readonly scope?: Scope
  /** In a fork, the receiver's buckets so far. Of the others it has nothing, whatever its vector says. */
  readonly forkFrom?: Scope
  /** The sender's buckets that it only sends. It tells what it wrote there, and speaks for nothing else in them. */
  readonly sendOnly?: Scope
  /** Whether the receiver keeps its vectors by bucket, as all but those of format 1 do. */
  readonly byBucket?: boolean | undefined
}

/** Rows that can find receipts without reading all of them. */
export interface DiffSource extends Rows {
  /** In order, at least those with a sibling by one of `origins`. */
  receiptsBy?(origins: readonly Origin[]): Iterable<readonly [CellId, Row]>
}

/**
 * The cells that a peer needs, in order, to reach `vector`.
 *
 * Whatever removes a sibling leaves a new one in its cell, so the cells with fresh siblings are enough,
 * unless we have collected a tombstone that the peer never saw. Then the diff must be `complete`: it lists
 * every cell, and says by leaving one out that it is empty.
 */
export function* diffCells(
  rows: DiffSource,
  { base, scope, forkFrom, sendOnly }: Want,
  { vector, complete }: { readonly vector: ReadonlyVector; readonly complete: boolean },
): Iterable<CellDiff> {
  const stored = withSendOnly(scope, sendOnly)
  const origins = (): Origin[] => Array.from((forkFrom ? vector : vector.beyond(base)).entries(), ([origin]) => origin)
  const receipts = (scope && rows.receiptsBy?.(origins())) ?? rows.scan(receiptId(''))
  for (const some of [cellsIn(rows, stored), receipts]) {
    for (const [id, row] of some) {
      const cell = intact(id, row).cell.filter((each) => belongs(stored, id, each.payload) && vector.covers(each))
      const fresh = cell.filter((sibling) => !base.covers(sibling) || isNewInFork(forkFrom, id))
      const isListed = complete && cell.length > 0 && !isReceipt(id) && belongs(scope, id, null)
      if (fresh.length > 0 || isListed) yield { id, fresh, standing: cell.filter((each) => !fresh.includes(each)) }
    }
  }
}

/** A receipt does not say exactly which buckets it is for, so a fork brings all that it may need. */
function isNewInFork(forkFrom: Scope, id: CellId): boolean {
  return forkFrom !== undefined && (isReceipt(id) || !belongs(forkFrom, id, null))
}

export interface Merge extends Omit<Want, 'base'> {
  /** Our vector, which covers the one that the diff was made for. */
  readonly ours: ReadonlyVector
  readonly theirs: ReadonlyVector
  /** The sender's own writes to `sendOnly`, which are all that it can replace there. */
  readonly lineage?: ReadonlyVector | undefined
  readonly complete: boolean
}

/**
 * Keeps a sibling that both sides have, or that the other side has never seen.
 *
 * It also keeps our tombstones. Which of two concurrent deletes leaves one depends on their order, so the
 * other side may lack ours without having collected it. Only collection may drop a tombstone, because only
 * that raises the floor which tells later diffs to be complete.
 */
function mergeCell(cell: Cell, { id, fresh, standing }: CellDiff, merge: Merge): Cell {
  const { ours, forkFrom, sendOnly, lineage = NOTHING } = merge
  const theirs = sendOnly && !isReceipt(id) && belongs(sendOnly, id, null) ? lineage : merge.theirs
  const isSame = (sibling: Sibling) => (other: Dot) => other.origin === sibling.origin && other.seq === sibling.seq
  const added = fresh.filter((sibling) =>
    isNewInFork(forkFrom, id) ? !cell.some(isSame(sibling)) : !ours.covers(sibling),
  )
  const kept = cell.filter((own) =>
    isLive(own)
      ? !theirs.covers(own) || standing.some(isSame(own)) || fresh.some(isSame(own))
      : !added.some(({ origin }) => origin === own.origin),
  )
  return kept.length === cell.length && added.length === 0 ? cell : [...kept, ...added]
}

/** Merges a diff's cells, which must come in order, into `rows`. */
export function mergeCells(rows: WritableRows, cells: Iterable<CellDiff>, merge: Merge): void {
  // A counter is settled when the walk leaves its key, and so has brought all of its cells.
  const unsettled = new Set<CellId>()
  const settleBefore = (id: CellId | undefined): void => {
    const [first] = unsettled
    if (first === undefined || (id !== undefined && keyOf(id) === keyOf(first))) return
    for (const each of unsettled) settle(rows, each)
    unsettled.clear()
  }
  const mergeRow = (diff: CellDiff): void => {
    const { id } = diff
    settleBefore(id)
    const row = rows.get(id)
    // That the sender lacks a receipt or an increment's own attempt means nothing.
    const fleeting = isFleeting(id) && row.cell.filter((sibling) => isReceipt(id) || isFirstHand(sibling))
    const cell = mergeCell(row.cell, fleeting ? { ...diff, standing: [...diff.standing, ...fleeting] } : diff, merge)
    if (cell === row.cell) return
    putCell(rows, id, row, cell)
    const due = unsettledBy(id, row.cell, cell)
    if (due !== undefined) unsettled.add(due)
  }

  // A complete diff is walked side by side with our own rows. The scan may be stale for a head whose summary
  // has changed since, so it only supplies ids. Rows that the merge itself adds are behind the walk.
  const own = (merge.complete ? cellsIn(rows, merge.scope) : [])[Symbol.iterator]()
  let next = own.next()
  const mergeLeftOut = (until: CellId | undefined): void => {
    for (; !next.done && (until === undefined || compareText(next.value[0], until) <= 0); next = own.next()) {
      const [id] = next.value
      if (id !== until && !isFleeting(id)) mergeRow({ id, fresh: [], standing: [] })
    }
  }
  for (const diff of cells) {
    mergeLeftOut(diff.id)
    mergeRow(diff)
  }
  mergeLeftOut(undefined)
  settleBefore(undefined)
}

import { isFirstHand } from '#crdt/attempts'
import { type Cell, expiryOf, isLive, ranked, type Sibling } from '#crdt/cell'
import { type CellId, FIELD, isFleeting, kindOf } from '#crdt/cell-id'
import { isRepeated, isSpent } from '#crdt/counter'
import type { Row } from '#crdt/rows'
import { bigint, cell } from '#overlay/cell-shapes'
import { dot, list, optional, type Shape, struct, text, uint } from '#overlay/shape'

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
  repeats: optional(uint),
})

const span = struct({ before: uint, first: uint, last: uint })

export const row: Shape<Row> = struct({
  cell,
  summary: optional(summary),
  span: optional(span),
  indexed: optional(list(text)),
})

/**
 * Rows are marked with when they were last stored, if they hold a tombstone (`buried`), a receipt or attempt
 * (`received`), or a tally that no longer adds to its counter (`spent`). A register that expires is marked with when
 * it does (`expires`), and with when it, or what lost to it, has also been stored here for its whole life (`lapses`).
 */
export const MARKS = ['buried', 'received', 'spent', 'expires', 'lapses'] as const
export type Mark = (typeof MARKS)[number]

/** As a mark, it is older than any retention. */
export const AT_ONCE = Number.MIN_SAFE_INTEGER

/** Whether a sibling is kept only so that peers learn what it replaced. */
export function isTrace(id: CellId, sibling: Sibling): boolean {
  return !isLive(sibling) || (kindOf(id) === FIELD.attempt && !isFirstHand(sibling))
}

/** The times by which a row stored at `timeMs` can be found again. */
export function marksOf(id: CellId, { cell }: Row, timeMs: number): Record<Mark, number | undefined> {
  const hasTrace = cell.some((sibling) => isTrace(id, sibling))
  return {
    buried: hasTrace ? timeMs : undefined,
    received: isRepeated(id, cell) ? AT_ONCE : isFleeting(id) && !hasTrace ? timeMs : undefined,
    spent: isSpent(id, cell) ? timeMs : undefined,
    expires: expiryOf(cell),
    lapses: lapseOf(cell, timeMs),
  }
}

/** When a register can be freed, or else its values that lost and expire. */
function lapseOf(cell: Cell, storedMs: number): number | undefined {
  if (cell.every(({ expiresAtMs }) => expiresAtMs === undefined)) return undefined
  // If the writer's clock was behind, a value must not be freed early on its word.
  const [winner, ...losers] = ranked(cell).map(({ expiresAtMs, timeMs }) =>
    expiresAtMs === undefined ? undefined : Math.max(expiresAtMs, storedMs + expiresAtMs - timeMs),
  )
  const lapsing = losers.filter((lapse) => lapse !== undefined)
  return lapsing.length === 0 ? winner : Math.min(winner ?? Number.POSITIVE_INFINITY, Math.max(...lapsing))
}

import type { Cell } from './cell.ts'
import { type CellId, FIELD, kindOf, nameOf } from './cell-id.ts'
import type { Origin } from './dot.ts'

/** How far an origin had counted: the number of its increments, and their sum. */
export interface Mark {
  readonly count: number
  readonly sum: bigint
}

const START: Mark = { count: 0, sum: 0n }

/**
 * One origin's share of a counter. The origin moves `total`; whoever deletes the counter moves `offset`
 * up to the total that it saw. Both only grow, so concurrent siblings join by taking the highest of each.
 */
export class Tally {
  constructor(
    /** The operation that began this tally. A later tally of the origin voids offsets meant for this one. */
    readonly since: number,
    readonly total: Mark = START,
    readonly offset: Mark = START,
  ) {}

  /** Whether a delete has seen every increment. */
  get spent(): boolean {
    return this.offset.count >= this.total.count
  }

  get value(): bigint {
    return this.total.sum - this.offset.sum
  }

  plus(by: bigint): Tally {
    return new Tally(this.since, { count: this.total.count + 1, sum: this.total.sum + by }, this.offset)
  }

  deleted(): Tally {
    return new Tally(this.since, this.total, this.total)
  }

  join(other: Tally): Tally {
    if (other.since !== this.since) return other.since > this.since ? other : this
    return new Tally(this.since, higher(this.total, other.total), higher(this.offset, other.offset))
  }
}

function higher(a: Mark, b: Mark): Mark {
  return b.count > a.count ? b : a
}

export function tallyOf(cell: Cell): Tally | undefined {
  let joined: Tally | undefined
  for (const { payload } of cell) if (payload instanceof Tally) joined = joined?.join(payload) ?? payload
  return joined
}

/**
 * What a counter must subtract for the attempts in `cell`.
 *
 * An increment with an idempotency key goes into its origin's tally like any other, and also leaves its amount
 * in a cell named by the key. Attempts on two sides of a partition meet there as siblings, and all but one are
 * taken back. A lone attempt counts for nothing, so its cell can later be deleted by anybody, with no folding.
 */
export function repeatsIn(cell: Cell): bigint {
  return BigInt(Math.max(0, attemptsIn(cell) - 1)) * (tallyOf(cell)?.value ?? 0n)
}

/** An attempt is told by its `since`, not by its dot, which a rejoin may have renamed. */
export function attemptsIn(cell: Cell): number {
  return new Set(cell.flatMap(({ payload }) => (payload instanceof Tally ? payload.since : []))).size
}

/** Whether a counter's cell no longer adds to its value, and only waits for what may still arrive. */
export function isSpent(id: CellId, cell: Cell): boolean {
  if (kindOf(id) === FIELD.attempt) return attemptsIn(cell) === 1
  return kindOf(id) === FIELD.tally && tallyOf(cell)?.spent === true
}

/** Only its own origin knows that nobody is adding to a tally. Attempts are left to one node, to save deletes. */
export function isRemovable(id: CellId, cell: Cell, origin: Origin, isCaretaker: boolean): boolean {
  return isSpent(id, cell) && (kindOf(id) === FIELD.tally ? nameOf(id) === origin : isCaretaker)
}

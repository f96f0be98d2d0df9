import { NOTHING, type ReadonlyVector } from '#crdt/vector'
import type { Condition } from '#overlay/sighting'
import type { Link } from '../links/link.ts'
import type { Warnings } from '../ports/warnings.ts'

/** A write counts as undelivered once it has waited this long. Any write is so for a moment. */
const OVERDUE_MS = 10_000
/** These say that there is no link, so they are over by the time that anybody hears of them. */
const PASSING = ['isolated', 'no_uplink']

/** What a cloudlet knows of its own delivery. */
export interface Delivery {
  /** What it does not fall to the cloudlet to deliver. */
  readonly settled: ReadonlyVector
  /** The neighbour that keeps it on the list of devices. */
  readonly witness: Link | undefined
}

/** Tells how a cloudlet is, when that has changed by enough. One that is fine says nothing. */
export class SelfReport {
  #told: { readonly link: Link; readonly condition: Condition } | undefined
  /** Our vector at the last two rounds. */
  #earlier: readonly [ReadonlyVector, ReadonlyVector]
  #roundAt = 0

  constructor(
    private readonly vector: ReadonlyVector,
    private readonly warnings: Warnings,
  ) {
    this.#earlier = [vector.clone(), vector.clone()]
  }

  condition(settled: ReadonlyVector = NOTHING): Condition {
    const warnings = this.warnings.list().flatMap(({ code }) => (PASSING.includes(code) ? [] : code))
    return { undelivered: this.#earlier[0].countBeyond(settled), warnings }
  }

  tick({ settled, witness: link }: Delivery, now: number): void {
    if (now >= this.#roundAt) {
      this.#roundAt = now + OVERDUE_MS
      this.#earlier = [this.#earlier[1], this.vector.clone()]
    }
    if (!link?.isCurrent) return
    const condition = this.condition(settled)
    // An uplink takes a new link for a sign that all is well. A member of our group must be told to be our witness.
    const told =
      this.#told?.link === link
        ? this.#told.condition
        : link.relation === 'uplink'
          ? { undelivered: 0, warnings: [] }
          : undefined
    if (told && isAbout(told.undelivered, condition.undelivered) && told.warnings.join() === condition.warnings.join())
      return
    this.#told = { link, condition }
    link.send({ kind: 'condition', ...condition })
  }
}

function isAbout(a: number, b: number): boolean {
  return Math.max(a, b) <= 1.25 * Math.min(a, b)
}

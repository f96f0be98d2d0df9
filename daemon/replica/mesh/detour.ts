import type { ReadonlyVector, Vector } from '#crdt/vector'
import type { Link } from '../links/link.ts'

/** A neighbour that brings us no closer for this long is no help. */
const STALL_MS = 2000

interface Helper {
  readonly isAnswered: () => boolean
  /** What it and the offering node both have, and we lacked. */
  goal?: Vector
  lacking: number
  activeAt: number
}

/**
 * A diff is the last resort. A node that has only just taken one has nothing in its log, though a node beside it may
 * have all that we lack. So before we pull an offer, we ask the other neighbours, and take what their logs can give.
 */
export class Detour {
  readonly #helpers = new Map<Link, Helper>()

  constructor(
    readonly offering: Link,
    others: readonly Link[],
    private readonly ours: ReadonlyVector,
    now: number,
  ) {
    for (const link of others) {
      if (link.isMetered && !offering.isMetered) continue
      this.#helpers.set(link, { isAnswered: link.poll(), lacking: Number.POSITIVE_INFINITY, activeAt: now })
    }
  }

  borrows(link: Link): boolean {
    return this.#helpers.get(link)?.goal !== undefined
  }

  /** Says whether each helper has done what it can. Those in `offers` can only give a diff themselves. */
  isOver(offers: ReadonlySet<Link>, now: number): boolean {
    for (const [link, helper] of this.#helpers) {
      if (!helper.goal && helper.isAnswered()) helper.goal = this.#goalAt(link)
      const lacking = helper.goal?.countBeyond(this.ours) ?? helper.lacking
      if (lacking < helper.lacking) Object.assign(helper, { lacking, activeAt: now })
      const hasStalled = now - helper.activeAt > STALL_MS + link.liveness.slackMs
      if (lacking === 0 || hasStalled || offers.has(link) || !link.channel.isOpen) this.#helpers.delete(link)
    }
    return this.#helpers.size === 0
  }

  #goalAt({ progress }: Link): Vector {
    return this.offering.progress.confirmed.beyond(this.ours).meet(progress.confirmed)
  }
}

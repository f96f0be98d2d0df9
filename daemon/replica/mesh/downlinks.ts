import type { Dot } from '#crdt/dot'
import { type ReadonlyVector, Vector } from '#crdt/vector'
import { bucketsWrittenBy, placeOfBucket } from '#crdt/writers'
import type { Member } from '#overlay/contact'
import type { Projection } from '#overlay/crossing'
import { bucketsPatchedBy, writtenTo } from '#overlay/patch'
import { expect } from '#overlay/shape'
import type { Handlers } from '../links/handlers.ts'
import type { Link, Standing } from '../links/link.ts'
import type { LinkSet } from '../links/link-set.ts'
import type { Draft } from '../state/draft.ts'
import type { Store } from '../state/store.ts'

/** Each tick looks after this many links, or a tenth of them. */
const ROUND = { links: 64, mostTicks: 10 }

/** What concerns one cloudlet, as the store has it now. */
export class Share implements Projection {
  readonly writers = new Vector()

  constructor(
    private readonly store: Store,
    readonly scope: readonly string[],
  ) {
    this.reload()
  }

  reload(): void {
    this.writers.join(this.store.writers.of(this.scope))
  }

  floor(): ReadonlyVector {
    return this.store.writers.within(this.scope, this.store.log.floor)
  }

  lacking(has: ReadonlyVector): Dot[] {
    return this.store.writers.lacking(this.scope, has)
  }
}

/** Absent for any link but one to a cloudlet that keeps its vectors by bucket. */
export function shareOf({ crossing }: Link): Share | undefined {
  return crossing.kind === 'downlink' ? (crossing.projection as Share | undefined) : undefined
}

/** Serves the cloudlets below. A commit costs work only for those that it concerns. */
export class Downlinks {
  /** Those whose feeds are on their way through the log. */
  readonly #awake = new Set<Link>()
  #ticks = 0

  constructor(
    private readonly self: Member,
    private readonly store: Store,
    private readonly links: LinkSet,
  ) {}

  readonly handlers: Handlers<'lineage'> = {
    lineage: ({ relation, member: { sendOnly }, intake }, { dots }) => {
      expect(relation === 'downlink' && sendOnly, 'a lineage from a cloudlet that only sends')
      intake.lineage = { sendOnly, dots }
    },
  }

  opening(link: Link): void {
    const { sendOnly } = this.self
    if (sendOnly) link.send({ kind: 'lineage', dots: this.store.writers.at(sendOnly.map(placeOfBucket)) })
    if (link.relation !== 'downlink') return
    link.onPump = () =>
      void (link.feed.isAwake && link.channel.isOpen ? this.#awake.add(link) : this.#awake.delete(link))
  }

  closed(link: Link): void {
    this.#awake.delete(link)
  }

  /** Call it before any feed has seen the new end of the log. Without a draft, a diff has been merged. */
  committed(draft: Draft | undefined): void {
    if (this.links.below.size === 0) return
    const start = this.store.log.end - (draft?.entries.length ?? 0)
    const wake = (link: Link, change: (share: Share) => void): void => {
      const share = shareOf(link)
      if (!share) return
      change(share)
      link.feed.wake(start)
      this.#awake.add(link)
    }
    for (const link of draft ? [] : this.links.below) wake(link, (share) => share.reload())
    for (const operation of draft?.operations ?? []) {
      for (const link of this.#holdingAny(bucketsWrittenBy(operation)))
        wake(link, ({ writers }) => writers.add(operation))
    }
    for (const patch of draft?.patches ?? []) {
      for (const link of new Set(this.#holdingAny(bucketsPatchedBy(patch)))) {
        wake(link, ({ writers, scope }) => {
          for (const { dots } of writtenTo(scope, patch)) writers.join(dots)
        })
      }
    }
  }

  pump(): void {
    for (const link of this.#awake) link.pump()
  }

  tick(standing: Standing, now: number): void {
    const stride = Math.min(ROUND.mostTicks, Math.ceil(this.links.below.size / ROUND.links))
    let turn = this.#ticks++
    for (const link of this.links.below) if (turn++ % stride === 0) link.tick(standing, now)
  }

  *#holdingAny(buckets: readonly string[]): Iterable<Link> {
    for (const bucket of buckets) yield* this.links.holding(bucket)
  }
}

import { isGuest } from '#overlay/active-view'
import { pick, type Random, sample } from '#overlay/chance'
import { type Member, toContact } from '#overlay/contact'
import type { Link } from '../links/link.ts'
import type { LinkSet } from '../links/link-set.ts'

/** Longer than a move and the heartbeat that tells of it. */
const ROUND_MS = 3000
/** We send cloudlets to a neighbour while we have more than `factor` times its number, and `slack` besides. */
const UNEVEN = { factor: 1.25, slack: 4 }
/** In each round, this share of the difference, up to this many. */
const STEP = { share: 1 / 4, most: 200 }
/** Below this many cloudlets, a move is not worth a handshake over a metered link. */
const WORTH_PAYING = 128

/** Evens out the cloudlets of a region's full nodes. One that cannot reach the other node simply stays. */
export class Spreading {
  readonly #asked = new WeakSet<Link>()
  #dueAt = 0

  constructor(
    private readonly self: Member,
    private readonly links: LinkSet,
    private readonly random: Random,
  ) {}

  tick(now: number): void {
    const { size } = this.links.below
    if (this.self.scope || size <= UNEVEN.slack || now < this.#dueAt) return
    this.#dueAt = now + ROUND_MS
    const lighter = this.links.peers.filter(
      (link) => this.#mayTakeSome(link, now) && size > UNEVEN.factor * link.crowd + UNEVEN.slack,
    )
    const target = pick(this.random, lighter)
    if (!target) return
    const movable = [...this.links.below].filter(
      (link) => link.isCurrent && !this.#asked.has(link) && (!link.isMetered || size >= WORTH_PAYING),
    )
    for (const link of sample(
      this.random,
      movable,
      Math.min(STEP.most, Math.ceil((size - target.crowd) * STEP.share)),
    )) {
      this.#asked.add(link)
      link.send({ kind: 'move', to: toContact(target.member) })
    }
  }

  /** One that is still catching up would leave them waiting. */
  #mayTakeSome({ member, isCurrent, isMetered, openedAt, feed }: Link, now: number): boolean {
    const isSettled = now - openedAt > ROUND_MS && !feed.isBehind
    return isCurrent && !isMetered && isSettled && member.region === this.self.region && !isGuest(member)
  }
}

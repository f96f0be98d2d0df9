import type { Member } from '#overlay/contact'
import type { Tree } from '#overlay/tree'
import type { Link } from '../links/link.ts'
import type { Neighbourhood } from '../links/neighbourhood.ts'
import type { Cloudlet } from './cloudlet.ts'

/** A link has to be spare for this long, so that a tree in flux closes none. */
const SPARE_MS = 10_000

/** Closes the metered links that nobody needs, so that what a site shares crosses once. */
export class Thrift {
  /** How many tasks need this node to have an uplink of its own. */
  uplinkNeeds = 0
  readonly #spareSince = new WeakMap<Link, number>()

  constructor(
    private readonly self: Member,
    private readonly tree: Tree,
    private readonly neighbourhood: Neighbourhood,
    private readonly cloudlet: Cloudlet | undefined,
  ) {}

  get isServed(): boolean {
    return this.#hasUplink || this.#isCarried
  }

  tick(now: number): void {
    const { links, uplinks, membership } = this.neighbourhood
    if (uplinks && this.self.metered) uplinks.isResting = this.#isCarried && this.#isSeen && this.uplinkNeeds === 0
    for (const link of links.near) {
      if (!link.isMetered || !this.#isSpare(link) || this.neighbourhood.isBusy(link)) {
        this.#spareSince.delete(link)
        continue
      }
      const since = this.#spareSince.get(link) ?? now
      this.#spareSince.set(link, since)
      if (now - since < SPARE_MS + link.liveness.slackMs) continue
      if (link.relation === 'peer') this.neighbourhood.run(membership.dismiss(link.member))
      else link.channel.close('parted')
    }
  }

  get #hasUplink(): boolean {
    return this.neighbourhood.uplinks?.active !== undefined
  }

  /** To be carried over a metered link would only have somebody pay twice. */
  get #isCarried(): boolean {
    if (!this.cloudlet?.isCarried) return false
    return !this.neighbourhood.links.peers.some(({ isMetered }) => isMetered)
  }

  /** Without an uplink, we are on the list of devices only by the word of a neighbour, and our cloudlets not at all. */
  get #isSeen(): boolean {
    const { links } = this.neighbourhood
    return links.has(this.cloudlet?.carrier ?? '') && links.below.size === 0
  }

  #isSpare({ relation, weDialled, member: { peer } }: Link): boolean {
    if (relation !== 'peer') return relation === 'uplink' && this.neighbourhood.uplinks?.isResting === true
    // The cloudlet that called did so for want of an uplink, and only it knows when that is over.
    if (this.self.scope) return weDialled && this.#hasUplink
    if (!this.self.metered) return false
    if (peer !== this.tree.parent) return !this.tree.isBranch(peer)
    // Of the nodes of a site that each have their own way to the root, one keeps it.
    return this.neighbourhood.links.peers.some(
      ({ isMetered, isOutlet, member }) => !isMetered && isOutlet && member.peer < this.self.peer,
    )
  }
}

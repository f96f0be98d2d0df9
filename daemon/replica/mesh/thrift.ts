import type { Member } from '#overlay/contact'
import type { Tree } from '#overlay/tree'
import type { Link } from '../links/link.ts'
import type { Neighbourhood } from '../links/neighbourhood.ts'
import type { Cloudlet } from './cloudlet.ts'

/** A link has to be spare for this long, so that a tree in flux closes none. */
const SPARE_MS = 10_000

/** On a metered node, closes the metered links that nobody needs, so that what a site shares crosses once. */
export class Thrift {
  /** While set, the node needs an uplink of its own. */
  needsUplink = false
  readonly #spareSince = new WeakMap<Link, number>()

  constructor(
    private readonly self: Member,
    private readonly tree: Tree,
    private readonly neighbourhood: Neighbourhood,
    private readonly cloudlet: Cloudlet | undefined,
  ) {}

  tick(now: number): void {
    if (!this.self.metered) return
    const { links, uplinks, membership } = this.neighbourhood
    if (uplinks) uplinks.isResting = this.#isCarried
    for (const link of links.values()) {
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

  get #isCarried(): boolean {
    return !this.needsUplink && this.cloudlet?.isCarried === true
  }

  #isSpare({ relation, member: { peer } }: Link): boolean {
    if (relation !== 'peer') return relation === 'uplink' && this.#isCarried
    if (peer !== this.tree.parent) return !this.tree.isBranch(peer)
    // Of the nodes of a site that each have their own way to the root, one keeps it.
    return [...this.neighbourhood.links.values()].some(
      ({ isMetered, isOutlet, member }) => !isMetered && isOutlet && member.peer < this.self.peer,
    )
  }
}

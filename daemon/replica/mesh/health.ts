import type { Contact, Member } from '#overlay/contact'
import { MAX_SKEW_MS } from '#overlay/liveness'
import type { Handlers } from '../links/handlers.ts'
import type { Link } from '../links/link.ts'
import type { Neighbourhood } from '../links/neighbourhood.ts'
import type { Warnings } from '../ports/warnings.ts'

const ISOLATED_MS = 2000
/** A restarted node's old link is dead. One that still speaks after this long belongs to a second copy. */
const TWIN_PROOF_MS = 1000
const TWIN_WARNING_MS = 6000

/** Warns of what is wrong between a node and its neighbours. */
export class Health {
  #accompaniedAt: number | undefined

  constructor(
    private readonly self: Member,
    private readonly neighbourhood: Neighbourhood,
    private readonly warnings: Warnings,
  ) {}

  readonly handlers: Handlers<'heartbeat' | 'twin'> = {
    heartbeat: (link, heartbeat, now) => {
      const { liveness, member } = link
      link.heardHeartbeat(heartbeat, now)
      if (heartbeat.onSite) this.neighbourhood.foundOnSite(member.peer, undefined)
      this.neighbourhood.membership.heard(
        member.peer,
        heartbeat.degree,
        liveness.isMeasured ? liveness.rttMs : undefined,
      )
      this.#checkTwins(link, now)
    },
    twin: (_link, { other }) => this.#warnOfTwin(other),
  }

  /** At each heartbeat of `link`: is it a copy of ourselves, or of another neighbour? */
  #checkTwins(link: Link, now: number): void {
    if (link.member.id === this.self.id) this.#warnOfTwin(link.member)
    for (const other of this.neighbourhood.links.toNode(link.member.id)) {
      if (other.openedAt < link.openedAt || other === link) continue
      if (now - other.openedAt < TWIN_PROOF_MS) continue
      link.send({ kind: 'twin', other: other.member })
      other.send({ kind: 'twin', other: link.member })
    }
  }

  #warnOfTwin({ addresses }: Contact): void {
    this.warnings.raise(
      'shared_identity',
      `Another running node${addresses[0] ? `, at ${addresses[0]},` : ''} has this node's identity: one data directory ` +
        'is a clone of the other. No write is lost, but the two count as one copy. Restart one of them with ' +
        '"coppice start --new-identity".',
      TWIN_WARNING_MS,
    )
  }

  check(hasPeers: boolean, now: number): void {
    const { links, lastFailure } = this.neighbourhood
    if (links.size > 0 || !hasPeers || this.#accompaniedAt === undefined) this.#accompaniedAt = now
    if (now - this.#accompaniedAt > ISOLATED_MS) {
      const cause = lastFailure ? ` The last dial failed: ${lastFailure}.` : ''
      this.warnings.raise('isolated', `This node reaches no peer. It keeps its writes, and keeps trying.${cause}`)
    } else {
      this.warnings.clear('isolated')
    }

    // One neighbour that disagrees may be the one that is wrong.
    const skews = links.sample.flatMap(({ liveness }) => liveness.clockSkewMs ?? [])
    const wrong = skews.filter((skewMs) => Math.abs(skewMs) > MAX_SKEW_MS)
    if (wrong.length === 0 || 2 * wrong.length < skews.length) {
      this.warnings.clear('clock_skew')
    } else {
      const [skewMs = 0] = wrong
      this.warnings.raise(
        'clock_skew',
        `This node's clock is ${Math.round(Math.abs(skewMs) / 1000)} s ${skewMs > 0 ? 'behind' : 'ahead of'} that of ` +
          `${wrong.length} of its ${skews.length} neighbours. No data is at risk, but keys expire early or late. Set the clocks.`,
      )
    }
  }
}

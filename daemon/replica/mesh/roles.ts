import type { Member } from '#overlay/contact'
import { brokerRole, Election } from '#overlay/election'
import type { Tree } from '#overlay/tree'
import { type Handlers, handling } from '../links/handlers.ts'
import type { Link } from '../links/link.ts'
import type { Neighbourhood } from '../links/neighbourhood.ts'

/** Runs the elections on the links: for each region's broker, and for the cloudlet that carries a group's data. */
export class Roles {
  readonly election: Election
  #isStale = true

  constructor(
    private readonly self: Member,
    tree: Tree,
    private readonly neighbourhood: Neighbourhood,
    /** Called before each count, to put forward more candidates. */
    private readonly nominate: () => void,
  ) {
    this.election = new Election({ id: self.id, peer: self.peer, full: !self.scope, metered: self.metered }, tree)
    this.election.stand(brokerRole(self.region), true)
  }

  readonly handlers: Handlers<'nominate' | 'elected'> = handling(['nominate', 'elected'], (link, message, now) => {
    if (link.relation !== 'peer') return
    this.election.receive(link.member.peer, message)
    this.#count(now)
  })

  /** The node id of our region's broker. */
  get broker(): string {
    return this.election.winner(brokerRole(this.self.region))?.id ?? this.self.id
  }

  isBroker(now: number): boolean {
    return this.election.holds(brokerRole(this.self.region), now)
  }

  /** Has the next tick count the votes again. */
  recount(): void {
    this.#isStale = true
  }

  closed(link: Link): void {
    this.election.remove(link.member.peer)
  }

  tick(now: number): void {
    if (this.#isStale) this.#count(now)
  }

  #count(now: number): void {
    const { links } = this.neighbourhood
    this.#isStale = false
    this.nominate()
    // Only a cloudlet of format 1 gets our stamps, and so has a use for our brokers.
    const listeners = [...links.below].filter(({ feed, isCurrent }) => !isCurrent && feed.isWanted)
    const peersOf = (some: readonly Link[]): string[] => some.map(({ member }) => member.peer)
    this.neighbourhood.run(
      this.election.update(peersOf([...links.near, ...listeners]), peersOf(listeners), links.size > 0, now),
    )
  }
}

import type { PeerId } from '#overlay/contact'
import { Grafts } from '#overlay/grafts'
import type { Send } from '#overlay/messages'
import type { Tree } from '#overlay/tree'
import { type Handlers, handling } from '../links/handlers.ts'
import type { Link, LinkContext } from '../links/link.ts'
import type { Neighbourhood } from '../links/neighbourhood.ts'

/** What routing needs to know of the rest of the mesh. */
export interface RoutingPolicy {
  /** Whether our uplink is the one that carries the group's operations. */
  carries(): boolean
  /** Whether operations may be taken from `link` at all. */
  allows(link: Link): boolean
  /** Whether `link` is catching us up from its log, to spare us a diff. */
  borrows(link: Link): boolean
  /** The tree or the links have changed. */
  changed(): void
}

type FeedKind =
  'entries' | 'partsStart' | 'part' | 'holding' | 'synced' | 'graft' | 'prune' | 'have' | 'digests' | 'wantRanges'

/** Decides which links carry operations: it keeps the tree, and opens and closes feeds to match. */
export class Routing {
  readonly grafts: Grafts

  constructor(
    private readonly context: LinkContext,
    readonly tree: Tree,
    private readonly neighbourhood: Neighbourhood,
    private readonly policy: RoutingPolicy,
  ) {
    this.grafts = new Grafts(
      context.store.vector,
      (peer) => this.#isNeeded(peer),
      (peer) => this.#isAllowed(peer),
    )
  }

  readonly handlers: Handlers<FeedKind | 'route' | 'beatRequest' | 'ping' | 'pong'> = {
    entries: (link, { entries }, now) => {
      this.grafts.active(link.member.peer, now)
      const whole = link.parts.join(entries)
      if (whole) link.intake.entries(whole)
      else link.channel.close('what was kept of an operation is spoilt')
      // An entry also says that its sender has it. Our own feed may wait for that, and no commit need follow.
      if (link.relation === 'uplink') link.pump()
    },
    partsStart: (link, start) => {
      if (!link.parts.start(start)) link.channel.close('what was kept of an operation is gone')
    },
    holding: (link, holding) => link.feed.holding(holding),
    part: (link, { bytes }, now) => {
      this.grafts.active(link.member.peer, now)
      link.parts.add(bytes)
    },
    synced: (link) =>
      link.intake.afterwards(() => {
        if (link.channel.isOpen) this.grafts.synced(link.member.peer)
        this.reshape([], this.context.env.clock.now())
      }),
    graft: (link, _message, now) => {
      link.feed.graft()
      link.pump()
      this.grafts.stir(link.member.peer, now)
      this.reshape([], now)
    },
    prune: (link, _message, now) => {
      link.feed.prune()
      this.grafts.stir(link.member.peer, now)
      link.pump()
    },
    ...handling(['have', 'digests', 'wantRanges'], (link, message, now) => {
      const wasKnown = link.progress.known
      if (!wasKnown) this.policy.changed()
      link.send(link.progress.receive(message))
      link.openProgress()
      link.pump()
      if (!wasKnown || link.relation !== 'downlink') this.reshape([], now)
    }),
    ...handling(['route', 'beatRequest'], (link, message, now) => {
      this.policy.changed()
      this.reshape(this.tree.receive(link.member.peer, message, now), now)
    }),
    ping: (link) => link.send({ kind: 'pong' }),
    pong: ({ liveness, member, relation }, _message, now) => {
      liveness.pong(now)
      if (liveness.rttMs !== undefined && relation !== 'downlink')
        this.reshape(this.tree.measured(member.peer, liveness.rttMs, now), now)
    },
  }

  opened({ member, progress, liveness, relation, dialRttMs }: Link, now: number): void {
    this.grafts.add(member.peer, progress, liveness, relation === 'downlink')
    if (relation === 'peer') this.reshape(this.tree.add(member.peer, dialRttMs, now), now)
  }

  closed({ member, relation }: Link, now: number): void {
    this.grafts.remove(member.peer)
    this.policy.changed()
    if (relation === 'peer') this.reshape(this.tree.remove(member.peer, now), now)
  }

  tick(now: number): void {
    this.reshape(this.tree.tick(this.neighbourhood.membership.remoteness, now), now)
  }

  /** Sends what the tree said, then opens and closes feeds to match it. */
  reshape(sends: readonly Send[], now: number): void {
    this.neighbourhood.run(sends)
    for (const { peer, message } of this.grafts.reconcile(now)) {
      const link = this.neighbourhood.links.get(peer)
      if (link && message.kind === 'graft') this.#prepareGraft(link)
      link?.send(message)
    }
  }

  /** A feed starts from what the receiver has, so the sender's news of that must be fresh. */
  #prepareGraft(link: Link): void {
    link.send(link.progress.announce())
    const parcels = this.context.inbox.parcels.flatMap(({ id, diff, stage }) => (diff ? [] : { id, bytes: stage.size }))
    if (parcels.length > 0 && link.isCurrent) link.send({ kind: 'holding', parcels })
  }

  #isNeeded(peer: PeerId): boolean {
    const link = this.neighbourhood.links.get(peer)
    if (link && this.policy.borrows(link)) return true
    if (link?.relation === 'uplink') return this.policy.carries()
    // A cloudlet that asks for our feed is the one that carries its group's operations, so we take its feed too.
    return link?.relation === 'downlink' ? link.feed.isWanted : this.tree.isBranch(peer)
  }

  #isAllowed(peer: PeerId): boolean {
    const link = this.neighbourhood.links.get(peer)
    return link !== undefined && this.policy.allows(link)
  }
}

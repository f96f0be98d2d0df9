import type { Dot } from '#crdt/dot'
import { formatDot } from '#crdt/dot'
import { type ReadonlyVector, Vector } from '#crdt/vector'
import type { PeerId } from '#overlay/contact'
import type { Election } from '#overlay/election'
import type { Link } from '../links/link.ts'
import type { Neighbourhood } from '../links/neighbourhood.ts'
import type { Warnings } from '../ports/warnings.ts'
import type { Store } from '../state/store.ts'
import type { Vouching } from './vouching.ts'

const UPLINK_ROLE = 'uplink'
const CHECK_MS = 500
/** An uplink that gains nothing of a missing origin for this long is taken to be without a source. */
const BLOCKED_MS = 4000
const NO_UPLINK_MS = 2000
/** An uplink that carries nothing says with its heartbeat what it has. After this long, it is asked. */
const LAZY_MS = 2500
/** How often a member beyond a metered link hears what has been delivered. */
const QUIET_SHARE_MS = 5000

export interface UplinkStatus {
  /** Whether any member of the group has an uplink: a full node or a gateway. */
  readonly connected: boolean
  /** This node's own uplink, if it has one, and whether that is a gateway. */
  readonly node: string | null
  readonly gateway: boolean
  /** Operations that no full node is known to have. */
  readonly undelivered: number
  /** Origins of which the uplink lacks operations that we have inherited. Nothing after those can go up. */
  readonly blockedBy: readonly string[]
}

/** What only a partial replica does: agrees on its group's eager uplink, and keeps track of what has gone up. */
export class Cloudlet {
  #blocked: { readonly at: Link | undefined; readonly dots: readonly Dot[]; readonly since: number } | undefined
  #blockedBy: readonly Dot[] = []
  #connectedAt: number | undefined
  #checkAt = 0
  #quietAt = 0
  readonly #toldDelivered = new WeakMap<Link, Vector>()

  constructor(
    private readonly peer: PeerId,
    private readonly store: Store,
    private readonly election: Election,
    private readonly warnings: Warnings,
    private readonly neighbourhood: Neighbourhood,
    private readonly vouching: Vouching,
  ) {}

  get uplink(): Link | undefined {
    return this.neighbourhood.links.near.findLast(({ relation, progress }) => relation === 'uplink' && progress.known)
  }

  /** Our uplink, unless that is a gateway. */
  get fullUplink(): Link | undefined {
    const { uplink } = this
    return uplink?.member.scope ? undefined : uplink
  }

  /** What it does not fall to us to deliver: a full node has it, or it came from above. */
  get settled(): ReadonlyVector {
    return (this.fullUplink?.progress.confirmed ?? this.store.delivered).clone().join(this.store.inherited)
  }

  /** The member whose uplink carries the group's operations. */
  get carrier(): PeerId | undefined {
    return this.election.winner(UPLINK_ROLE)?.peer
  }

  /** The neighbour that keeps us on the list of devices. */
  get witness(): Link | undefined {
    return this.uplink ?? this.neighbourhood.links.get(this.carrier ?? '')
  }

  get carries(): boolean {
    return this.carrier === this.peer
  }

  /** Whether that is another member. */
  get isCarried(): boolean {
    return this.carrier !== undefined && !this.carries
  }

  /** Whether no member of the group has an uplink. */
  get isCutOff(): boolean {
    return this.uplink === undefined && this.carrier === undefined
  }

  /** For each origin that blocks us, the first operation that the uplink lacks. */
  get blockedBy(): readonly Dot[] {
    return this.#blockedBy
  }

  get status(): UplinkStatus {
    const { uplink, store } = this
    return {
      connected: !this.isCutOff,
      node: uplink?.member.id ?? null,
      gateway: uplink?.member.scope !== undefined,
      undelivered: store.vector.countBeyond(this.settled),
      blockedBy: this.#blockedBy.map(({ origin }) => origin),
    }
  }

  /** Call before each count of the election. */
  nominate(): void {
    this.election.stand(UPLINK_ROLE, this.uplink !== undefined)
  }

  tick(now: number): void {
    if (now < this.#checkAt) return
    this.#checkAt = now + CHECK_MS
    const { uplink, fullUplink } = this
    if (fullUplink) this.store.noteDelivered(fullUplink.progress.confirmed)
    const isQuietTurn = now >= this.#quietAt
    if (isQuietTurn) this.#quietAt = now + QUIET_SHARE_MS
    for (const link of this.neighbourhood.links) {
      if (link.relation !== 'uplink' && (isQuietTurn || !link.isQuiet)) this.#shareDelivered(link)
    }
    this.#checkBlocked(uplink, now)
    Object.assign(this.neighbourhood.uplinks ?? {}, { isBlocked: this.#blockedBy.length > 0 })
    this.#warn(now)
  }

  /** So that members without a link to a full node, and the cloudlets below, can tell what is undelivered too. */
  #shareDelivered(link: Link): void {
    if (!link.feed.isWanted) return
    const told = this.#toldDelivered.get(link) ?? new Vector()
    const { delivered } = this.store
    const vector = (link.relation === 'peer' ? delivered : link.progress.confirmed.meet(delivered)).beyond(told)
    if (vector.size > 0) link.send({ kind: 'delivered', vector })
    this.#toldDelivered.set(link, told.join(vector))
  }

  #checkBlocked(uplink: Link | undefined, now: number): void {
    const has = uplink?.progress.confirmed
    const stuck = this.#blocked?.dots.filter((dot) => has && !has.covers(dot)) ?? []
    if (this.#blocked && this.#blocked.at === uplink && uplink && stuck.length > 0) {
      const waitedMs = now - this.#blocked.since
      if (this.carries || waitedMs >= LAZY_MS)
        this.vouching.ask(uplink, this.store.inherited.beyond(uplink.progress.confirmed), now)
      this.#blockedBy = waitedMs >= BLOCKED_MS + uplink.liveness.slackMs ? stuck : []
      return
    }
    const dots = has
      ? this.store.inherited
          .beyond(has)
          .dots()
          .map(({ origin }) => ({ origin, seq: has.get(origin) + 1 }))
      : []
    this.#blocked = { at: uplink, dots, since: now }
    this.#blockedBy = []
  }

  #warn(now: number): void {
    const { connected, undelivered } = this.status
    if (connected || this.#connectedAt === undefined) this.#connectedAt = now
    if (now - this.#connectedAt <= NO_UPLINK_MS) {
      this.warnings.clear('no_uplink')
    } else {
      this.warnings.raise(
        'no_uplink',
        `This cloudlet's group has no uplink. Its undelivered operations (${undelivered}) go up when a full node or a gateway is reachable.`,
      )
    }
    if (this.#blockedBy.length === 0) {
      this.warnings.clear('uplink_blocked')
      return
    }
    const advice = this.fullUplink
      ? 'Bring back the full node or gateway that had it. If that is gone for good, run "coppice rejoin".'
      : 'That uplink is a gateway, so this lasts until it or this node reaches a full node.'
    this.warnings.raise(
      'uplink_blocked',
      `Nothing more can go up: the uplink lacks ${this.#blockedBy.slice(0, 4).map(formatDot).join(', ')}, which this cloudlet ` +
        `got from another. ${advice}`,
    )
  }
}

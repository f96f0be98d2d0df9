import type { Dot } from '#crdt/dot'
import { formatDot } from '#crdt/dot'
import { type ReadonlyVector, Vector } from '#crdt/vector'
import type { Member } from '#overlay/contact'
import type { Election } from '#overlay/election'
import type { Handlers } from '../links/handlers.ts'
import type { Link } from '../links/link.ts'
import type { Warnings } from '../ports/warnings.ts'
import type { Store } from '../state/store.ts'

const UPLINK_ROLE = 'uplink'
const CHECK_MS = 500
/** An uplink that gains nothing of a missing origin for this long is taken to be without a source. */
const BLOCKED_MS = 4000
const NO_UPLINK_MS = 2000
const HURRY_GAP_MS = 250
/** How often a member beyond a metered link hears what has been delivered. */
const QUIET_SHARE_MS = 5000

export interface UplinkStatus {
  /** Whether any member of the group has a link to a full node. */
  readonly connected: boolean
  /** The full node that this one is linked to, if any. */
  readonly node: string | null
  /** Operations that no full node is known to have. */
  readonly undelivered: number
  /** Origins of which the uplink lacks operations that we hold only in part. Nothing after those can go up. */
  readonly blockedBy: readonly string[]
}

/** A full node takes part in these too, and has no `cloudlet`. */
export function cloudletHandlers(cloudlet: Cloudlet | undefined): Handlers<'hurry' | 'delivered'> {
  return {
    hurry: (link, _message, now) => {
      link.feed.hurry(now)
      link.pump()
      cloudlet?.hurry(link, now)
    },
    delivered: (_link, { vector }) => cloudlet?.noteDelivered(vector),
  }
}

/** What only a partial replica does: agrees on its group's eager uplink, and keeps track of what has gone up. */
export class Cloudlet {
  #blocked: { readonly dots: readonly Dot[]; readonly since: number } | undefined
  #blockedBy: readonly Dot[] = []
  #connectedAt: number | undefined
  #checkAt = 0
  #hurryAt = 0
  #quietAt = 0
  readonly #toldDelivered = new WeakMap<Link, Vector>()

  constructor(
    private readonly self: Member,
    private readonly store: Store,
    private readonly election: Election,
    private readonly warnings: Warnings,
    private readonly links: () => Link[],
  ) {}

  get uplink(): Link | undefined {
    return this.links().find(({ relation, progress }) => relation === 'uplink' && progress.known)
  }

  /** Whether our uplink is the one that carries the group's operations. */
  get carries(): boolean {
    return this.election.winner(UPLINK_ROLE)?.peer === this.self.peer
  }

  /** Whether another member's does. */
  get isCarried(): boolean {
    return this.election.winner(UPLINK_ROLE) !== undefined && !this.carries
  }

  /** For each origin that blocks us, the first operation that the uplink lacks. */
  get blockedBy(): readonly Dot[] {
    return this.#blockedBy
  }

  get status(): UplinkStatus {
    const { uplink, store } = this
    return {
      connected: uplink !== undefined || this.election.winner(UPLINK_ROLE) !== undefined,
      node: uplink?.member.id ?? null,
      undelivered: store.vector.countBeyond(uplink?.progress.confirmed ?? store.delivered.clone().join(store.gapFloor)),
      blockedBy: this.#blockedBy.map(({ origin }) => origin),
    }
  }

  /** Call before each count of the election. */
  nominate(): void {
    const { uplink } = this
    this.election.stand(UPLINK_ROLE, uplink !== undefined)
    // Stamps are better left to a full node, which has everything, so we put its choice forward.
    this.election.propose(uplink && this.carries ? uplink.brokers : [])
  }

  noteDelivered(vector: ReadonlyVector): void {
    this.store.noteDelivered(vector)
  }

  /**
   * A session is waiting, here or at `from`. It may need only news of other buckets' writes, which the uplink saves
   * up.
   */
  hurry(from: Link | undefined, now: number): void {
    if (now < this.#hurryAt) return
    this.#hurryAt = now + HURRY_GAP_MS
    for (const link of this.links()) if (link !== from && link.feed.isWanted) link.send({ kind: 'hurry' })
  }

  tick(now: number): void {
    if (now < this.#checkAt) return
    this.#checkAt = now + CHECK_MS
    const { uplink } = this
    if (uplink) this.store.noteDelivered(uplink.progress.confirmed)
    const isQuietTurn = now >= this.#quietAt
    if (isQuietTurn) this.#quietAt = now + QUIET_SHARE_MS
    for (const link of this.links()) {
      if (link.relation === 'peer' && (isQuietTurn || !link.isQuiet)) this.#shareDelivered(link)
    }
    this.#checkBlocked(uplink, now)
    this.#warn(now)
  }

  /** So that members without an uplink of their own can tell what is undelivered too. */
  #shareDelivered(link: Link): void {
    if (!link.feed.isWanted) return
    const told = this.#toldDelivered.get(link) ?? new Vector()
    const vector = this.store.delivered.beyond(told)
    if (vector.size > 0) link.send({ kind: 'delivered', vector })
    this.#toldDelivered.set(link, told.join(vector))
  }

  #checkBlocked(uplink: Link | undefined, now: number): void {
    const has = uplink?.progress.confirmed
    const stuck = this.#blocked?.dots.filter((dot) => has && !has.covers(dot)) ?? []
    if (this.#blocked && stuck.length > 0) {
      this.#blockedBy = now - this.#blocked.since >= BLOCKED_MS + (uplink?.liveness.slackMs ?? 0) ? stuck : []
      return
    }
    const dots = has
      ? this.store.gapFloor
          .beyond(has)
          .dots()
          .map(({ origin }) => ({ origin, seq: has.get(origin) + 1 }))
      : []
    this.#blocked = { dots, since: now }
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
        `This cloudlet's group has no uplink to a full node. Its undelivered operations (${undelivered}) go up when one is reachable.`,
      )
    }
    if (this.#blockedBy.length === 0) {
      this.warnings.clear('uplink_blocked')
      return
    }
    this.warnings.raise(
      'uplink_blocked',
      `Nothing more can go up: the uplink lacks ${this.#blockedBy.slice(0, 4).map(formatDot).join(', ')}, which this cloudlet ` +
        'holds only in part. Bring back the full node that had it. If that is gone for good, run "coppice rejoin".',
    )
  }
}

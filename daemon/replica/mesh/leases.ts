import type { Dot } from '#crdt/dot'
import type { ReadonlyVector, Vector } from '#crdt/vector'
import { KEPT } from '../links/inbox.ts'
import type { Link } from '../links/link.ts'
import type { LinkSet } from '../links/link-set.ts'
import type { Needed } from '../state/log.ts'
import type { Store } from '../state/store.ts'
import { type Share, shareOf } from './downlinks.ts'

interface Lease {
  readonly node: string
  /** Of a cloudlet below, which will never have the rest. */
  readonly share: Share | undefined
  /** What the peer has, or will have once it has merged our diff. */
  readonly has: Vector
  /** The size of the diff. More log than that would cost more than another diff. */
  readonly bytes: number
  /** Once the transfer is over: what we had then. */
  goal: ReadonlyVector | undefined
  until: number
  readonly grantedAt: number
  /** Once the transfer is over: how long it took, and when we last had a link to the peer. */
  tookMs?: number
  linkedAt: number
}

/**
 * Keeps the log and the tombstones for a node at the other end of a diff, also while the link is down, until each has
 * caught up. Otherwise a diff that takes longer than the retention would only be followed by the next. A peer that stays
 * away for longer than its diff took is not waited for.
 */
export class Leases {
  /** By the transfer that each is for. */
  readonly #leases = new Map<object, Lease>()

  constructor(
    private readonly store: Store,
    private readonly links: LinkSet,
  ) {}

  /** What they, the open feeds and our undelivered writes need. */
  get needed(): Needed {
    const leases = [...this.#leases.values()]
    const { log, scope, delivered, inherited } = this.store
    let position = Number.POSITIVE_INFINITY
    for (const { has, share } of leases)
      position = Math.min(position, share ? log.seekAny(share.lacking(has)) : log.seek(has))
    for (const { feed } of this.links) position = Math.min(position, feed.position ?? position)
    // Two cloudlets that have each other's writes from a lost gateway can only deliver their own by the log.
    if (scope) position = Math.min(position, log.seek(delivered.clone().join(inherited)))
    return { position, extraBytes: Math.max(0, ...leases.map(({ bytes }) => bytes)) }
  }

  /** Whether to forget this delete would make some next diff a complete one. */
  awaits(dot: Dot): boolean {
    return [...this.#leases.values()].some(({ has, share }) => !has.covers(dot) && (share?.writers.covers(dot) ?? true))
  }

  grant(transfer: object, link: Link, has: ReadonlyVector, bytes: number, now: number): void {
    this.#leases.set(transfer, {
      node: link.member.id,
      share: shareOf(link),
      has: has.clone(),
      bytes,
      goal: undefined,
      until: now + KEPT.ms,
      grantedAt: now,
      linkedAt: now,
    })
  }

  renew(transfer: object, now: number): void {
    const lease = this.#leases.get(transfer)
    if (lease) lease.until = now + KEPT.ms
  }

  /** The transfer is over, so the lease ends when the peer has all that we have now. */
  runOut(transfer: object): void {
    const lease = this.#leases.get(transfer)
    if (lease) lease.goal = (lease.share?.writers ?? this.store.vector).clone()
  }

  tick(now: number): void {
    for (const [transfer, lease] of this.#leases) {
      const { node, share, has, goal } = lease
      const links = this.links.toNode(node)
      for (const { progress } of links) has.join(progress.confirmed)
      share?.reload()
      if (goal) lease.tookMs ??= now - lease.grantedAt
      if (links.length > 0 || !goal) lease.linkedAt = now
      const isAway = now - lease.linkedAt > (lease.tookMs ?? 0)
      if (now > lease.until || (goal && (isAway || has.coversAll(goal)))) this.#leases.delete(transfer)
    }
  }
}

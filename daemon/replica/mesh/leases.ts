import type { Dot } from '#crdt/dot'
import type { ReadonlyVector, Vector } from '#crdt/vector'
import { KEPT } from '../links/inbox.ts'
import type { Link } from '../links/link.ts'
import type { Needed } from '../state/log.ts'
import type { Store } from '../state/store.ts'

interface Lease {
  readonly node: string
  /** What the peer has, or will have once it has merged our diff. */
  readonly has: Vector
  /** The size of the diff. More log than that would cost more than another diff. */
  readonly bytes: number
  /** Once the transfer is over: what we had then. */
  goal: ReadonlyVector | undefined
  until: number
}

/**
 * Keeps the log and the tombstones for a node at the other end of a diff, also while the link is down, until each has
 * caught up. Otherwise a diff that takes longer than the retention would only be followed by the next.
 */
export class Leases {
  /** By the transfer that each is for. */
  readonly #leases = new Map<object, Lease>()

  constructor(
    private readonly store: Store,
    private readonly links: () => Link[],
  ) {}

  /** What they and the open feeds need. */
  get needed(): Needed {
    const leases = [...this.#leases.values()]
    const positions = [
      ...leases.map(({ has }) => this.store.log.seek(has)),
      ...this.links().flatMap(({ feed }) => feed.position ?? []),
    ]
    return { position: Math.min(...positions), extraBytes: Math.max(0, ...leases.map(({ bytes }) => bytes)) }
  }

  /** Whether to forget this delete would make some next diff a complete one. */
  awaits(dot: Dot): boolean {
    return [...this.#leases.values()].some(({ has }) => !has.covers(dot))
  }

  grant(transfer: object, node: string, has: ReadonlyVector, bytes: number, now: number): void {
    this.#leases.set(transfer, { node, has: has.clone(), bytes, goal: undefined, until: now + KEPT.ms })
  }

  renew(transfer: object, now: number): void {
    const lease = this.#leases.get(transfer)
    if (lease) lease.until = now + KEPT.ms
  }

  /** The transfer is over, so the lease ends when the peer has all that we have now. */
  runOut(transfer: object): void {
    const lease = this.#leases.get(transfer)
    if (lease) lease.goal = this.store.vector.clone()
  }

  tick(now: number): void {
    for (const [transfer, { node, has, goal, until }] of this.#leases) {
      for (const { member, progress } of this.links()) if (member.id === node) has.join(progress.confirmed)
      if (now > until || (goal && has.coversAll(goal))) this.#leases.delete(transfer)
    }
  }
}

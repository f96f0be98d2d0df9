import type { Want } from '#crdt/diff'
import { isSameScope } from '#crdt/scope'
import { isShortOfRoom, KEPT } from '../links/inbox.ts'
import type { Link } from '../links/link.ts'
import type { LinkSet } from '../links/link-set.ts'
import type { Environment } from '../ports/environment.ts'
import type { Spool } from '../ports/storage.ts'
import type { Leases } from './leases.ts'

/** Beyond this many diffs, the disk must have several times the largest of them free. */
const ALWAYS = 2
const SPARE_FACTOR = 4

export interface Outgoing {
  readonly id: string
  /** The node that it is for. */
  readonly to: string
  readonly want: Want
  readonly spool: Spool
  activeAt: number
  /** How many links are sending it. An old one may not know yet that it is dead. */
  users: number
}

/** The diffs that we have made, kept until their receivers have merged them, so that a broken transfer can go on. */
export class Outbox {
  readonly #kept = new Set<Outgoing>()

  constructor(
    private readonly env: Environment,
    private readonly leases: Leases,
    private readonly links: LinkSet,
  ) {}

  /** Says whether a diff for `link` may be made, beside those that are `making`. It gives up what has long lain idle. */
  makeRoom({ member }: Link, making: number, now: number): boolean {
    for (const old of this.#idle) if (old.to === member.id) this.discard(old)
    const stalest = this.#idle.at(-1)
    if (!this.#hasRoom(making) && stalest && now - stalest.activeAt > KEPT.latelyMs) this.discard(stalest)
    return this.#hasRoom(making)
  }

  add(link: Link, want: Want, spool: Spool): Outgoing {
    const now = this.env.clock.now()
    const outgoing = { id: this.env.newId(), to: link.member.id, want, spool, activeAt: now, users: 0 }
    this.#kept.add(outgoing)
    this.leases.grant(outgoing, link, spool.vector, spool.size, now)
    return outgoing
  }

  /** The diff called `id`, if the node at `link` can still use it. It may have been restored from a backup since. */
  find(id: string, link: Link): Outgoing | undefined {
    const found = [...this.#kept].find((each) => each.id === id && each.to === link.member.id)
    return found && !isDone(found, link) && link.progress.confirmed.coversAll(found.want.base) ? found : undefined
  }

  touch(outgoing: Outgoing): void {
    outgoing.activeAt = this.env.clock.now()
    this.leases.renew(outgoing, outgoing.activeAt)
  }

  discard(outgoing: Outgoing): void {
    if (!this.#kept.delete(outgoing)) return
    outgoing.spool.discard()
    this.leases.runOut(outgoing)
  }

  tick(now: number): void {
    for (const outgoing of this.#idle) {
      const isMerged = this.links.toNode(outgoing.to).some((link) => isDone(outgoing, link))
      if (isMerged || now - outgoing.activeAt > KEPT.ms || isShortOfRoom(this.env.storage)) this.discard(outgoing)
    }
  }

  stop(): void {
    for (const outgoing of this.#idle) this.discard(outgoing)
  }

  #hasRoom(making: number): boolean {
    const count = this.#kept.size + making
    if (count < ALWAYS || count >= KEPT.count) return count < ALWAYS
    const largest = Math.max(0, ...Array.from(this.#kept, ({ spool }) => spool.size))
    return (this.env.storage.space?.measure().freeBytes ?? Number.POSITIVE_INFINITY) > SPARE_FACTOR * largest
  }

  /** The latest first. */
  get #idle(): Outgoing[] {
    return [...this.#kept].filter(({ users }) => users === 0).sort((a, b) => b.activeAt - a.activeAt)
  }
}

/** A fork shows by the new scope that its receiver comes back with. */
function isDone({ want, spool }: Outgoing, { member, progress }: Link): boolean {
  if (!isSameScope(member.scope, want.forkFrom ?? want.scope)) return true
  return !want.forkFrom && progress.confirmed.coversAll(spool.vector)
}

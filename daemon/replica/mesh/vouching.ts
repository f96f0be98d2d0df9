import { type ReadonlyVector, Vector } from '#crdt/vector'
import type { Handlers } from '../links/handlers.ts'
import type { Link, LinkContext } from '../links/link.ts'
import type { LinkSet } from '../links/link-set.ts'

/** A want that still stands is repeated after the first time, and its receiver drops it after the second. */
const WANT_MS = { repeat: 10_000, kept: 15_000 }
/** The oldest is forgotten beyond this. */
const MAX_WANTS = 16_384
const HURRY_GAP_MS = 250

interface Want {
  /** Absent for our own. */
  readonly from: Link | undefined
  /** What we have yet to get of it. */
  dots: ReadonlyVector
  readonly until: number
}

/**
 * A cloudlet hears only of its own buckets' writers, but a session may bring any dot. The cloudlet then asks its uplink,
 * which vouches for the dot once it has it, and has sent all that concerns the cloudlet. A node that lacks the dot
 * itself asks in turn: its own uplink, or its group.
 */
export class Vouching {
  #wants: Want[] = []
  readonly #asked = new WeakMap<Link, { readonly dots: Vector; readonly until: number }>()
  #hurryAt = 0

  constructor(
    private readonly context: LinkContext,
    private readonly links: LinkSet,
  ) {}

  readonly handlers: Handlers<'want' | 'hurry'> = {
    want: (link, { dots }, now) => {
      if (link.relation !== 'uplink') this.#add({ from: link, dots, until: now + WANT_MS.kept }, now)
    },
    hurry: (link, _message, now) => {
      link.feed.hurry(now)
      link.pump()
      this.#hurry(link, now)
    },
  }

  /** Something here waits for `dots`, for this long. */
  want(dots: ReadonlyVector, forMs: number): void {
    const now = this.context.env.clock.now()
    if (this.context.store.scope) this.#add({ from: undefined, dots, until: now + forMs }, now)
  }

  /** Has `link` get `dots`, unless it has just been asked to. */
  ask(link: Link, dots: ReadonlyVector, now: number): void {
    let asked = this.#asked.get(link)
    if (!asked || now >= asked.until) asked = { dots: new Vector(), until: now + WANT_MS.repeat }
    const news = dots.beyond(asked.dots)
    if (news.size === 0 || !link.isCurrent) return
    this.#asked.set(link, asked)
    asked.dots.join(news)
    link.send({ kind: 'want', dots: news })
  }

  committed(): void {
    if (this.#wants.length > 0) this.#wants = this.#wants.filter((want) => !this.#serve(want))
  }

  tick(now: number): void {
    if (this.#wants.length === 0) return
    this.#wants = this.#wants.filter(({ from, until }) => now < until && from?.channel.isOpen !== false)
    for (const want of this.context.store.scope ? this.#wants : []) this.#passOn(want, now)
  }

  #add(want: Want, now: number): void {
    if (this.#serve(want)) return
    if (this.#wants.push(want) > MAX_WANTS) this.#wants.shift()
    if (this.context.store.scope) this.#passOn(want, now)
  }

  /** Says whether that is all of it. A member of our group gets what we have by our log. */
  #serve(want: Want): boolean {
    const { from } = want
    const lacking = want.dots.beyond(this.context.store.vector)
    if (from?.relation === 'downlink') {
      // A want for more than there is must not hide one for less of the same origin.
      from.feed.vouch(want.dots.meet(this.context.store.vector))
      from.pump()
      if (lacking.size === 0) from.send(from.progress.confirm())
    }
    want.dots = lacking
    return lacking.size === 0
  }

  #passOn({ from, dots }: Want, now: number): void {
    for (const link of this.links.near) if (link !== from && link.feed.isWanted) this.ask(link, dots, now)
    this.#hurry(from, now)
  }

  /** A full node of format 1 sends gaps for everything, but saves them up. */
  #hurry(from: Link | undefined, now: number): void {
    if (now < this.#hurryAt || !this.context.store.scope) return
    this.#hurryAt = now + HURRY_GAP_MS
    for (const link of this.links.near)
      if (link !== from && link.feed.isWanted && !link.isCurrent) link.send({ kind: 'hurry' })
  }
}

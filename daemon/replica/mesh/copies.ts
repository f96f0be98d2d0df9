import { holdsAll } from '#crdt/scope'
import type { ReadonlyVector } from '#crdt/vector'
import type { Member } from '#overlay/contact'
import type { MessageOf } from '#overlay/messages'
import type { Handlers } from '../links/handlers.ts'
import type { Link } from '../links/link.ts'
import type { LinkSet } from '../links/link-set.ts'
import type { Clock } from '../ports/environment.ts'
import { Waiters } from '../ports/waiters.ts'
import type { Store } from '../state/store.ts'

export const MAX_COPIES = 5
/** A question that gets too few answers is asked again, further out and less often. */
const ROUND_MS = { first: 250, most: 2000 }
const MAX_HOPS = 6
/** How long a node remembers a question, to answer it and to pass answers back. */
const QUESTION_MS = 30_000
/** The oldest is forgotten beyond this. Its asker will ask again. */
const MAX_QUESTIONS = 16_384

export type Claim = Pick<MessageOf<'ask'>, 'dots' | 'buckets' | 'released'>

interface Question {
  readonly until: number
  /** Where an answer goes. */
  tell(node: string): void
}

/**
 * Counts the nodes that have a write on disk. They have to say so themselves: a vector proves nothing, since
 * a cloudlet's covers what it never stored. A question spreads a few hops, and the answers retrace its path.
 */
export class Copies {
  readonly waiters: Waiters
  /** A node that is draining still passes questions on, but is no copy to count on. */
  isLeaving = false
  readonly #questions = new Map<string, Question>()
  /** The questions that we will answer once we have what they ask about. */
  readonly #owed = new Map<string, Claim & { wantAt: number | undefined }>()
  #asked = 0
  #stopped = false

  constructor(
    private readonly clock: Clock,
    private readonly self: Member,
    private readonly store: Store,
    private readonly links: LinkSet,
    private readonly isReleased: (dots: ReadonlyVector) => boolean,
    private readonly want: (dots: ReadonlyVector, forMs: number) => void,
  ) {
    this.waiters = new Waiters(clock)
  }

  readonly handlers: Handlers<'ask' | 'tell'> = {
    ask: (link, ask, now) => {
      const { id } = ask
      if (this.#questions.has(id)) return
      const hops = Math.max(0, Math.min(ask.hops, MAX_HOPS) - 1)
      this.#spread({ ...ask, hops }, link, (node) => link.send({ kind: 'tell', id, node }))
      if (!holdsAll(this.self.scope, ask.buckets)) return
      if (this.#has(ask)) link.send({ kind: 'tell', id, node: this.self.id })
      else this.#owed.set(id, { ...ask, wantAt: now + ROUND_MS.first })
    },
    tell: (_link, { id, node }) => this.#questions.get(id)?.tell(node),
  }

  /** Resolves to how many nodes, this one included, bear out `claim`: `wanted`, or fewer at the timeout. */
  async gather(claim: Claim, wanted: number, timeoutMs: number, signal?: AbortSignal): Promise<number> {
    const holders = new Set([this.self.id])
    const tell = (node: string): void => {
      holders.add(node)
      if (holders.size === wanted) this.waiters.check()
    }
    const deadline = this.clock.now() + timeoutMs
    const links = this.#towards(claim)
    let hops = links.filter(({ member }) => holdsAll(member.scope, claim.buckets)).length < wanted - 1 ? 2 : 1
    // No answer can come sooner than over the best link.
    const slacks = links.map(({ liveness }) => liveness.slackMs)
    const slackMs = slacks.length > 0 ? Math.min(...slacks) : 0
    for (let roundMs = ROUND_MS.first; holders.size < wanted && this.clock.now() < deadline && !this.#stopped; ) {
      this.#spread(
        { kind: 'ask', id: `${this.self.peer}${(this.#asked++).toString(36)}`, hops, ...claim },
        undefined,
        tell,
        wanted - 1,
      )
      // The write stands whatever happens here, so being overloaded only ends the wait.
      const waited = this.waiters.until(
        () => holders.size >= wanted,
        Math.min(roundMs + slackMs, deadline - this.clock.now()),
        signal,
      )
      if ((await waited.catch(() => undefined)) === undefined || signal?.aborted) break
      roundMs = Math.min(ROUND_MS.most, roundMs * 2)
      hops = Math.min(MAX_HOPS, hops + 1)
    }
    return Math.min(holders.size, wanted)
  }

  /** On a cloudlet: whether a full node has `dots`, and has made sure that another has if it knows one. */
  async isReleasedAbove(dots: ReadonlyVector, timeoutMs: number): Promise<boolean> {
    return (await this.gather({ dots, buckets: undefined, released: true }, 2, timeoutMs)) === 2
  }

  stop(): void {
    this.#stopped = true
    this.waiters.expire()
  }

  /** More is on disk now. */
  committed(): void {
    for (const [id, claim] of this.#owed) {
      if (!this.#has(claim)) continue
      this.#owed.delete(id)
      this.#questions.get(id)?.tell(this.self.id)
    }
  }

  tick(now: number): void {
    // What has not come by itself may have nothing in it for our buckets.
    for (const claim of this.#owed.values()) {
      if (claim.wantAt === undefined || now < claim.wantAt) continue
      claim.wantAt = undefined
      this.want(claim.dots, ROUND_MS.most)
    }
    for (const [id, { until }] of this.#questions) {
      if (until > now && this.#questions.size <= MAX_QUESTIONS) break
      this.#questions.delete(id)
      this.#owed.delete(id)
    }
  }

  #has({ dots, released }: Claim): boolean {
    return !this.isLeaving && this.store.vector.coversAll(dots) && (!released || this.isReleased(dots))
  }

  /** A cloudlet below that lacks the buckets has no answer, and nor has its group. Of those that have them, a few will do. */
  #towards({ buckets }: Claim): Link[] {
    const [bucket] = buckets ?? []
    const below = bucket === undefined ? [] : [...this.links.holding(bucket)]
    const holders = below.filter(({ member }) => holdsAll(member.scope, buckets))
    return [
      ...this.links.near,
      ...holders.sort((a, b) => Number(a.isMetered) - Number(b.isMetered)).slice(0, 4 * MAX_COPIES),
    ]
  }

  /** At first it spares the metered links, if there are `enough` others. */
  #spread(ask: MessageOf<'ask'>, from: Link | undefined, tell: Question['tell'], enough = MAX_COPIES): void {
    this.#questions.set(ask.id, { until: this.clock.now() + QUESTION_MS, tell })
    if (ask.hops === 0) return
    const links = this.#towards(ask).filter((link) => link !== from)
    const free = links.filter(({ isMetered, member }) => !isMetered && holdsAll(member.scope, ask.buckets))
    for (const link of ask.hops === 1 && free.length >= enough ? free : links) link.send(ask)
  }
}

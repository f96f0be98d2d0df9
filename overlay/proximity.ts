import type { Target } from './address-book.ts'
import { jitter, pick, type Random } from './chance.ts'
import type { Contact } from './contact.ts'

/** Of the active view, at most this many are chosen for being near. The rest stay random, and keep it connected. */
export const NEAR_SIZE = 3
/** Links faster than this are left alone, so a cluster on one LAN never probes. */
export const FAST_RTT_MS = 16
/** Each probe costs a handshake, so they slow down for as long as they find nothing. */
const GAP_MS = { least: 500, most: 600_000, growth: 1.15 }
const REST_MS = 10_000
const MAX_LEADS = 12
const MAX_TRIED = 256
const SAMPLES = { least: 10, most: 32 }

/** Whether a link of `rttMs` is worth the change from one of `oldRttMs`. */
export function isNearer(rttMs: number, oldRttMs: number): boolean {
  return oldRttMs > FAST_RTT_MS && rttMs < 0.7 * oldRttMs
}

/**
 * Looks for near neighbours by measuring round trips. Half of its probes follow leads, since the neighbours of
 * a near node are often near too. The others go to random nodes, and so also tell how central this node is.
 */
export class Proximity {
  #probeAt = 0
  #restUntil = 0
  #gapMs = GAP_MS.least
  #probing: { readonly target: Target; readonly isRandom: boolean } | undefined
  #leads: Array<{ readonly contact: Contact; readonly viaRttMs: number }> = []
  readonly #tried = new Set<string>()
  #samples: number[] = []

  constructor(private readonly random: Random) {}

  /** The root mean square of the round trips to random nodes. The tree is shallowest from where this is least. */
  get remoteness(): number | undefined {
    if (this.#samples.length < SAMPLES.least) return undefined
    return Math.round(Math.sqrt(this.#samples.reduce((sum, rttMs) => sum + rttMs ** 2, 0) / this.#samples.length))
  }

  isDue(now: number): boolean {
    return !this.#probing && now >= Math.max(this.#probeAt, this.#restUntil)
  }

  /** Whom to measure next, if anybody. */
  next(
    slowestRttMs: number,
    passive: readonly Contact[],
    isLinked: (id: string) => boolean,
    now: number,
  ): Target | undefined {
    if (slowestRttMs <= FAST_RTT_MS) return undefined
    const isNew = ({ id, metered }: Contact): boolean => !metered && !this.#tried.has(id) && !isLinked(id)
    this.#leads = this.#leads.filter(({ contact }) => isNew(contact))
    const lead = this.random() < 0.5 ? this.#leads.shift()?.contact : undefined
    const target = lead ?? pick(this.random, passive.filter(isNew))
    this.#probeAt = now + jitter(this.random, this.#gapMs)
    this.#gapMs = Math.min(GAP_MS.most, this.#gapMs * GAP_MS.growth)
    if (!target) return undefined
    if (this.#tried.size >= MAX_TRIED) this.#tried.clear()
    this.#tried.add(target.id)
    this.#probing = { target, isRandom: !lead }
    return target
  }

  /** A dial has ended. Says whether it was our probe. */
  measured(target: Target, rttMs: number | undefined, theirs: readonly Contact[]): boolean {
    if (this.#probing?.target !== target) return false
    if (rttMs !== undefined) {
      if (this.#probing.isRandom) this.#samples = [...this.#samples.slice(1 - SAMPLES.most), rttMs]
      const leads = theirs.map((contact) => ({ contact, viaRttMs: rttMs }))
      this.#leads = [...this.#leads, ...leads].sort((a, b) => a.viaRttMs - b.viaRttMs).slice(0, MAX_LEADS)
    }
    this.#probing = undefined
    return true
  }

  /** This node is overloaded. A probe would measure its own queue, and acting on that would add to the load. */
  postpone(now: number): void {
    this.#restUntil = now + REST_MS
  }

  /** A near neighbour has gone, so it is worth looking again. */
  hasten(now: number): void {
    this.#gapMs = Math.min(this.#gapMs, 8 * GAP_MS.least)
    this.#probeAt = Math.min(this.#probeAt, now + this.#gapMs)
  }
}

import { jitter, type Random } from './chance.ts'
import type { PeerId } from './contact.ts'
import { type MessageOf, type Send, send } from './messages.ts'

/** Added to each link's one-way delay: forwarding takes a commit, and costs must rise along a path. */
const HOP_COST_MS = 2
/** A link's delay until it has been measured. */
const UNMEASURED_MS = 50
/** A parent is only exchanged for one that is better by this much, so that noise moves nothing. */
const MARGIN = { ms: 6, share: 0.05 }
/** How long a node without a path waits before it takes the root for dead, on top of its old round trips. */
const ORPHAN_MS = 600
const BEAT_GAP_MS = 200
const REQUEST_GAP_MS = 500
/** A root that has stood this long is settled. */
const SETTLE_MS = 2000

/** A node takes over as root if it is this much more central. The better it is, the sooner it does. */
const TAKEOVER = { ratio: 0.85, waitMs: 30_000, leastShare: 0.05 }
/** What a metered node says of itself. Any other takes over from it, so that no other's data crosses its link. */
export const METERED_REMOTENESS = 1_000_000

type Route = MessageOf<'route'>
type Reign = Pick<Route, 'root' | 'term'>
type Distance = { readonly beat: number; readonly cost: number }

interface Neighbour {
  readonly peer: PeerId
  linkCost: number
  heard?: Route
  told?: Route
}

/** A later term wins, and then the lower id. */
function outranks(a: Reign, b: Reign): boolean {
  return a.term > b.term || (a.term === b.term && a.root < b.root)
}

function closer(a: Distance, b: Distance): boolean {
  return a.beat > b.beat || (a.beat === b.beat && a.cost < b.cost)
}

/**
 * Chooses the links that carry operations: the shortest-path tree of one elected root.
 *
 * ECO SYNC's root floods tree messages on a timer, and nodes find cycles by duplicates. Here a tree message
 * (`route`) carries the path's cost and is sent only on change. Babel's feasibility rule (RFC 8966) keeps
 * cycles from forming: a node only adopts a parent that is closer to the root than it has itself been during
 * this beat. A node with no such neighbour asks the root for a new beat. When the root is gone no beat comes,
 * and the orphans elect another in the next term. Otherwise the root changes only for a much more central node.
 *
 * The tree affects only speed and bandwidth. Feeds keep causal order in any topology.
 */
export class Tree {
  #reign: Reign
  #reignSince = 0
  #parent: PeerId | undefined
  /** Our distance from the root; absent while we are an orphan. */
  #distance: Distance | undefined = { beat: 0, cost: 0 }
  /** The closest that we have ever told anybody we were, in this reign. */
  #closest: Distance = { beat: 0, cost: 0 }
  #claimAt = Number.POSITIVE_INFINITY
  #requested = { beat: -1, at: 0 }
  /** The root's own figure. */
  #remoteness: number | undefined
  readonly #patience: number
  #beatAt = 0
  #beatWanted = false
  readonly #neighbours = new Map<PeerId, Neighbour>()

  constructor(
    private readonly self: PeerId,
    private readonly random: Random,
  ) {
    this.#reign = { root: self, term: 0 }
    this.#patience = jitter(random, TAKEOVER.waitMs)
  }

  get root(): PeerId {
    return this.#reign.root
  }

  get isRoot(): boolean {
    return this.root === this.self
  }

  get parent(): PeerId | undefined {
    return this.#parent
  }

  settledRoot(now: number): PeerId | undefined {
    return this.#distance && now - this.#reignSince >= SETTLE_MS ? this.root : undefined
  }

  isChild(peer: PeerId): boolean {
    return this.#neighbours.get(peer)?.heard?.toParent === true
  }

  isBranch(peer: PeerId): boolean {
    return peer === this.#parent || this.isChild(peer)
  }

  add(peer: PeerId, rttMs: number | undefined, now: number): Send[] {
    if (this.#neighbours.size === 0) this.#reignSince = now
    this.#neighbours.set(peer, { peer, linkCost: linkCost(rttMs ?? 2 * UNMEASURED_MS) })
    return this.#update(now)
  }

  remove(peer: PeerId, now: number): Send[] {
    this.#neighbours.delete(peer)
    // A node that was alone must not come back with a term that unseats everybody's root.
    if (this.#neighbours.size === 0) this.#claim(0, now)
    return this.#update(now)
  }

  measured(peer: PeerId, rttMs: number, now: number): Send[] {
    const neighbour = this.#neighbours.get(peer)
    if (!neighbour || Math.abs(linkCost(rttMs) - neighbour.linkCost) <= 1 + neighbour.linkCost / 8) return []
    neighbour.linkCost = linkCost(rttMs)
    return this.#update(now)
  }

  receive(from: PeerId, message: MessageOf<'route' | 'beatRequest'>, now: number): Send[] {
    const neighbour = this.#neighbours.get(from)
    if (!neighbour) return []
    if (message.kind === 'route') {
      neighbour.heard = message
      return this.#update(now)
    }
    if (!this.#distance || message.beat < this.#distance.beat) return []
    if (this.root !== this.self) return this.#requestBeat(this.#distance.beat, [this.#parent], now)
    this.#beatWanted = true
    return this.#update(now)
  }

  /** `measured` is how far this node is from the others, if it knows. */
  tick(measured: number | undefined, now: number): Send[] {
    const remoteness = measured ?? (this.#remoteness === METERED_REMOTENESS ? 0 : undefined)
    const leading = this.isRoot && this.#neighbours.size > 0
    const ratio = (remoteness ?? Number.NaN) / (this.#remoteness ?? Number.NaN)
    const waitMs = this.#patience * Math.max(TAKEOVER.leastShare, ratio ** 2)
    // Newcomers start in term 0, so they never unseat a root that has served for a moment.
    if (leading && this.#reign.term === 0 && now - this.#reignSince > SETTLE_MS / 2) {
      this.#reign = { root: this.self, term: 1 }
    } else if (leading && remoteness !== undefined && !(Math.abs(ratio - 1) < 0.1)) {
      this.#remoteness = remoteness
    } else if (this.#distance && ratio < TAKEOVER.ratio && now - this.#reignSince > waitMs) {
      this.#claim(this.#reign.term + 1, now)
    } else if (this.#distance && !this.#beatWanted) {
      return []
    }
    return this.#update(now)
  }

  #update(now: number): Send[] {
    for (const { heard } of this.#neighbours.values()) {
      if (heard?.cost === undefined || !outranks(heard, this.#reign)) continue
      // Only we can make ourselves root: this is an echo of a reign that we gave up.
      if (heard.root === this.self) this.#claim(heard.term + 1, now)
      else this.#follow(heard, now)
    }
    const requests = this.root === this.self ? this.#beat(now) : this.#chooseParent(now)
    return [...this.#announce(), ...requests]
  }

  #follow({ root, term }: Reign, now: number): void {
    if (root !== this.root) this.#reignSince = now
    this.#reign = { root, term }
    this.#remoteness = undefined
    this.#closest = { beat: -1, cost: 0 }
    this.#requested = { beat: -1, at: now }
    this.#beatWanted = false
  }

  #claim(term: number, now: number): void {
    this.#follow({ root: this.self, term }, now)
    this.#parent = undefined
    this.#distance = { beat: 0, cost: 0 }
  }

  #beat(now: number): Send[] {
    if (this.#beatWanted && now >= this.#beatAt) {
      this.#distance = { beat: (this.#distance?.beat ?? 0) + 1, cost: 0 }
      this.#beatAt = now + BEAT_GAP_MS
      this.#beatWanted = false
    }
    return []
  }

  #chooseParent(now: number): Send[] {
    const offers = this.#offers()
    // The parent that we have stays safe whatever its cost becomes. An orphan's may be a mere stopgap.
    const current = this.#distance && offers.find(({ peer }) => peer === this.#parent)
    const feasible = offers.find((offer) => offer.feasible)
    const chosen = current && !(feasible && beats(feasible, current)) ? current : feasible
    const [best] = offers

    if (chosen) {
      this.#parent = chosen.peer
      this.#remoteness = this.#neighbours.get(chosen.peer)?.heard?.remoteness
      this.#distance = { beat: chosen.beat, cost: chosen.cost }
      if (closer(this.#distance, this.#closest)) this.#closest = this.#distance
      // A new beat makes every neighbour feasible again.
      const missingOut = best && best.beat === this.#closest.beat && beats(best, chosen)
      return missingOut ? this.#requestBeat(best.beat, [chosen.peer], now) : []
    }

    const parentLives = this.#parent !== undefined && this.#neighbours.has(this.#parent)
    if (this.#distance || best) {
      // Those who saw the break claim first, so that few claim at all.
      const waitMs = (ORPHAN_MS + 4 * this.#closest.cost) * (parentLives ? 2 : 1)
      this.#claimAt = now + jitter(this.random, waitMs)
    }
    this.#distance = undefined
    if (now >= this.#claimAt) {
      this.#claim(this.#reign.term + 1, now)
      return []
    }
    // Operations need not wait for the beat: at worst this link closes a cycle for a moment.
    if (!parentLives) this.#parent = best?.peer
    return this.#requestBeat(
      this.#closest.beat,
      offers.map(({ peer }) => peer),
      now,
    )
  }

  /** The paths that neighbours offer in our reign, cheapest first. */
  #offers(): Array<Distance & { readonly peer: PeerId; readonly feasible: boolean }> {
    const offers = []
    for (const { peer, heard, linkCost } of this.#neighbours.values()) {
      if (heard?.cost === undefined || heard.toParent || outranks(this.#reign, heard)) continue
      const feasible = closer({ beat: heard.beat, cost: heard.cost }, this.#closest)
      offers.push({ peer, beat: heard.beat, cost: heard.cost + linkCost, feasible })
    }
    return offers.sort((a, b) => a.cost - b.cost)
  }

  /** Asks for a beat later than `beat`. */
  #requestBeat(beat: number, via: ReadonlyArray<PeerId | undefined>, now: number): Send[] {
    if (via.length === 0 || (beat <= this.#requested.beat && now - this.#requested.at < REQUEST_GAP_MS)) return []
    this.#requested = { beat, at: now }
    return via.flatMap((peer) => (peer ? [send(peer, { kind: 'beatRequest', beat })] : []))
  }

  #announce(): Send[] {
    const sends: Send[] = []
    const { beat, cost } = this.#distance ?? { beat: 0, cost: undefined }
    for (const neighbour of this.#neighbours.values()) {
      const { peer, told } = neighbour
      const route: Route = {
        kind: 'route',
        ...this.#reign,
        beat,
        cost,
        toParent: peer === this.#parent,
        remoteness: this.#remoteness,
      }
      const same = told?.root === route.root && told.term === route.term && told.beat === beat && told.cost === cost
      if (same && told.toParent === route.toParent && told.remoteness === route.remoteness) continue
      neighbour.told = route
      sends.push(send(peer, route))
    }
    return sends
  }
}

function linkCost(rttMs: number): number {
  return Math.round(rttMs / 2) + HOP_COST_MS
}

function beats(challenger: Distance, holder: Distance): boolean {
  return holder.cost - challenger.cost > Math.max(MARGIN.ms, holder.cost * MARGIN.share)
}

import { isSameScope } from '#crdt/scope'
import { ACTIVE_SIZE, ActiveView, type Degree, FEW, isGuest } from './active-view.ts'
import { AddressBook, type Target, targetKey } from './address-book.ts'
import { jitter, pick, type Random, sample } from './chance.ts'
import type { Contact, Member, PeerId } from './contact.ts'
import { Fares } from './fares.ts'
import { type Intent, type MessageOf, type Send, send } from './messages.ts'
import { isNearer, Proximity } from './proximity.ts'
import type { Site } from './site.ts'
import { METERED_REMOTENESS } from './tree.ts'

/** The most neighbours in all, counting guests and those that cannot be evicted yet. */
const MAX_NEIGHBOURS = 128

/** The paper's random walk lengths. */
const WALK = { active: 6, passive: 3, shuffle: 3 }
/** Each walk brings a joiner two neighbours: its end, and the one that the end evicts. */
const JOIN_WALKS = 2
const SHUFFLE_MS = { first: 1000, most: 60_000 }
const REFILL_MS = { least: 250, most: 60_000 }
const PROBE_GAP_MS = 250
const MAX_DIALS = 8
/** A dial that takes longer than this no longer holds up the next. */
const SLOW_DIAL_MS = 1000

export type MembershipEffect =
  | Send
  | { readonly kind: 'dial'; readonly target: Target; readonly intent: Intent; readonly rttMs?: number }
  /** Close the connection after what was sent on it. */
  | { readonly kind: 'drop'; readonly peer: PeerId }

/** What membership needs to know of the tree above it. */
export interface TreeView {
  /** Our root, unless the tree is in flux. */
  settledRoot(now: number): PeerId | undefined
  isBranch(peer: PeerId): boolean
  /** Whether a diff is on its way to or from `peer`. */
  isBusy(peer: PeerId): boolean
  /** Whether a cloudlet has its way to a full node, and so needs no peer beyond its site. */
  isServed(): boolean
  /** Whether a cloudlet is calling `target` already, as an uplink. */
  isCalling(target: Target): boolean
}

/**
 * HyParView. A connection is a neighbourhood, so the active view is symmetric by construction.
 *
 * Departures from the paper: an evicted node is told who took its place and dials that node, which keeps
 * degrees even; the view overflows rather than strand a node; nodes without addresses are guests, outside
 * the view's size; shuffle replies retrace the walk, which saves a handshake and reaches guests; and two
 * nodes that meet with different roots always become neighbours, which merges islands. Up to
 * three neighbours are chosen for being near. No walk or measurement crosses a metered link.
 */
export class Membership {
  readonly book: AddressBook
  readonly proximity: Proximity
  readonly #active: ActiveView
  readonly #dials = new Map<string, { readonly startedAt: number; readonly intent: Intent }>()
  #joined = false
  /** Dials since the view last lost a neighbour. Refilling slows as they mount. */
  #attempts = 0
  #refillAt = 0
  #probeAt = 0
  #shuffleAt = 0
  #shuffleGapMs = SHUFFLE_MS.first
  #root: PeerId | undefined
  readonly #fares: Fares

  constructor(
    private readonly self: Member,
    private readonly tree: TreeView,
    private readonly random: Random,
    /** Whether a node is ourselves, or linked to us in any way. */
    private readonly isLinked: (id: string) => boolean,
    private readonly site: Site,
  ) {
    this.book = new AddressBook(random, self.scope, isLinked)
    this.proximity = new Proximity(random)
    this.#active = new ActiveView(self, site, (peer) => tree.isBusy(peer))
    this.#fares = new Fares(self, site, this.#active, this.book, () => tree.isServed())
  }

  get degree(): Degree {
    return this.#active.degree
  }

  get remoteness(): number | undefined {
    return this.self.metered ? METERED_REMOTENESS : this.proximity.remoteness
  }

  start(seeds: readonly string[], now: number): void {
    // A fleet that restarts together should not all knock at the same seed.
    const knowsOthers = this.book.passive.length > 0
    for (const seed of seeds) this.book.addSeed(seed, now, knowsOthers ? now + jitter(this.random, 1000) : now)
  }

  tick(now: number): MembershipEffect[] {
    if (this.#fares.tick(now)) this.#attempts = this.#refillAt = 0
    return [...this.#shrink(), ...this.#refill(now), ...this.#probe(now), ...this.#shuffle(now), ...this.#measure(now)]
  }

  accepts(hello: MessageOf<'hello'>, now: number): boolean {
    if (this.#active.size >= MAX_NEIGHBOURS) return false
    const root = this.tree.settledRoot(now)
    if (hello.root && root && hello.root !== root) return true
    if (hello.intent === 'probe') return false
    if (this.site.isCostly(hello.member)) return this.#fares.accepts(hello)
    if (hello.intent === 'near') {
      return isGuest(hello.member) || isNearer(hello.rttMs ?? Number.POSITIVE_INFINITY, this.#active.rttToBeat)
    }
    return hello.intent !== 'low' || isGuest(hello.member) || this.#active.hasRoom
  }

  /** Some nodes for a caller to try next. */
  introductions(): Contact[] {
    const neighbours = this.#active.members.filter((member) => !isGuest(member))
    return [...sample(this.random, neighbours, ACTIVE_SIZE), ...this.book.sample(3)]
  }

  /** A connection that was dialled with `intent` has been accepted, by us if we were `called`. */
  added(member: Member, { all, random }: Degree, intent: Intent, called: boolean): MembershipEffect[] {
    const others = this.#free.map(({ peer }) => peer).filter((peer) => peer !== member.peer)
    const near = intent === 'near'
    const replaced = near && !isGuest(member) ? this.#active.replaceable : undefined
    this.#active.set(member.peer, {
      member,
      near,
      degree: { all: all + 1, random: random + Number(!near) },
      rttMs: undefined,
    })
    this.book.remove(member.id)
    this.#joined = true
    const walks =
      called && intent === 'join' && !isGuest(member) && !this.site.isCostly(member)
        ? sample(this.random, others, JOIN_WALKS)
        : []
    return [
      ...walks.map((peer) => send(peer, { kind: 'forwardJoin', joiner: member, ttl: WALK.active })),
      ...(typeof replaced === 'object' ? this.#evict(replaced.member, undefined) : this.#shrink(member)),
    ]
  }

  /** One of our dials ended, after `added` if it was accepted. */
  dialled(target: Target, welcome: MessageOf<'welcome'> | undefined, now: number, rttMs?: number): MembershipEffect[] {
    this.#dials.delete(targetKey(target))
    const wasMeasuring = this.proximity.measured(target, rttMs, welcome?.contacts.slice(0, ACTIVE_SIZE) ?? [])
    if (welcome) {
      const inOurTree = welcome.accepted || (welcome.root !== undefined && welcome.root === this.tree.settledRoot(now))
      // A seed of another scope has told us all that it knows. That will do, unless a full node is left alone.
      const settled = isSameScope(welcome.member.scope, this.self.scope)
        ? inOurTree
        : this.#active.size > 0 || this.self.scope !== undefined
      this.book.answered(target, welcome.member, settled, this.site.isCostly(welcome.member), now)
      if (settled) this.#fares.reached(welcome.member)
      if (wasMeasuring && !welcome.accepted && rttMs !== undefined && isNearer(rttMs, this.#active.rttToBeat)) {
        return this.#dial(target, 'near', now).map((dial) => ({ ...dial, rttMs: Math.round(rttMs) }))
      }
      // A joiner's view is about to be filled by the walks.
      if (welcome.accepted && this.#attempts <= 1) this.#refillAt = now + REFILL_MS.least
    } else {
      this.book.lost(target, this.#fares.needOf(target), now)
      // Finding a contact dead says nothing about how full the living are.
      this.#attempts = Math.max(0, this.#attempts - 1)
    }
    return this.#refill(now)
  }

  /** A connection has closed after a `disconnect` from either end. Only now will the book take its node. */
  parted(member: Member): void {
    this.book.learn([member])
  }

  /** A neighbour's connection ended without a `disconnect`. */
  failed(peer: PeerId, now: number): MembershipEffect[] {
    if (!this.#active.has(peer)) return []
    const member = this.#remove(peer, now)
    if (member) this.book.lost(member, this.#fares.needOf(member), now)
    return this.#refill(now)
  }

  heard(peer: PeerId, degree: Degree, rttMs: number | undefined): void {
    const neighbour = this.#active.get(peer)
    if (neighbour) Object.assign(neighbour, { degree, rttMs })
  }

  receive(
    from: PeerId,
    message: MessageOf<'disconnect' | 'forwardJoin' | 'shuffle' | 'shuffleReply'>,
    now: number,
  ): MembershipEffect[] {
    switch (message.kind) {
      case 'disconnect': {
        this.#remove(from, now)
        const instead = message.instead ? this.#invite(message.instead, now) : []
        return [{ kind: 'drop', peer: from }, ...instead, ...this.#refill(now)]
      }
      case 'forwardJoin': {
        const { joiner } = message
        const ttl = Math.min(message.ttl, WALK.active)
        if (ttl === WALK.passive) this.book.learn([joiner])
        const next = this.#step(ttl, (member) => member.peer !== from && member.id !== joiner.id)
        return next ? [send(next, { ...message, ttl: ttl - 1 })] : this.#invite(joiner, now)
      }
      case 'shuffle': {
        const ttl = message.path.length < WALK.shuffle ? message.ttl : 0
        const next = this.#step(ttl, (member) => member.peer !== from && !message.path.includes(member.peer))
        if (next) return [send(next, { ...message, ttl: ttl - 1, path: [...message.path, from] })]
        const reply = send(from, { kind: 'shuffleReply', contacts: this.introductions(), path: message.path })
        this.book.learn(message.contacts)
        return [reply]
      }
      case 'shuffleReply': {
        const back = message.path.at(-1)
        if (back === undefined) this.book.learn(message.contacts)
        return back && this.#active.has(back) ? [send(back, { ...message, path: message.path.slice(0, -1) })] : []
      }
    }
  }

  dismiss(member: Member): MembershipEffect[] {
    return this.#evict(member, undefined)
  }

  /** Asks `contact`, once, to be a neighbour whether it has room or not. */
  seek(contact: Contact, now: number): MembershipEffect[] {
    return this.#dial(contact, 'high', now)
  }

  /** Says goodbye, and pairs our neighbours up so that each has somebody to take our place. */
  leave(): MembershipEffect[] {
    const members = this.#active.members
    this.#active.clear()
    return members.flatMap(({ peer }, i) => farewell(peer, i % 2 === 0 ? members[i + 1] : undefined))
  }

  #remove(peer: PeerId, now: number): Member | undefined {
    const { member, near } = this.#active.get(peer) ?? {}
    if (near) this.proximity.hasten(now)
    this.#active.delete(peer)
    this.#attempts = 0
    this.#refillAt = now
    if (member && this.site.isCostly(member)) this.#fares.doubt(now)
    return member
  }

  get #free(): Member[] {
    return this.#active.members.filter((member) => !this.site.isCostly(member))
  }

  /** The next hop of a random walk, or nothing where it ends. */
  #step(ttl: number, allowed: (member: Member) => boolean): PeerId | undefined {
    return ttl > 0 ? pick(this.random, this.#free.filter(allowed))?.peer : undefined
  }

  /** Evicts one neighbour from a view that is too large. A lazy link goes first, as the tree spans without it. */
  #shrink(newcomer?: Member): MembershipEffect[] {
    if (this.#active.size <= this.#active.capacity) return []
    if (this.#active.counted.length <= this.#active.capacity) return []
    const others = this.#active.evictable.filter(({ member }) => member !== newcomer)
    const lazy = others.filter(({ member }) => !this.tree.isBranch(member.peer))
    const spare = this.#active.spare.filter((neighbour) => lazy.includes(neighbour) && !neighbour.near)
    const victim = pick(this.random, [spare, lazy, others].find((choices) => choices.length > 0) ?? [])
    return victim ? this.#evict(victim.member, newcomer) : []
  }

  #evict(victim: Member, instead: Contact | undefined): MembershipEffect[] {
    this.#active.delete(victim.peer)
    return farewell(victim.peer, instead)
  }

  #measure(now: number): MembershipEffect[] {
    if (this.self.metered || !this.proximity.isDue(now) || this.#dials.size > 0) return []
    const slowest = Math.max(0, ...this.#active.counted.map(({ rttMs }) => rttMs ?? 0))
    const target = this.proximity.next(slowest, this.book.passive, this.isLinked, now)
    return target ? this.#dial(target, 'probe', now) : []
  }

  #refill(now: number): MembershipEffect[] {
    if (!this.#active.hasRoom && !this.#fares.isSearching) return []
    const effects: MembershipEffect[] = []
    while (now >= this.#refillAt && this.#dials.size < MAX_DIALS) {
      const pending = [...this.#dials.values()].filter(
        ({ startedAt, intent }) => intent !== 'probe' && now - startedAt < SLOW_DIAL_MS,
      )
      const isFull =
        this.#active.counted.length + pending.length >= (this.#active.size > 0 ? this.#active.capacity : FEW)
      if (isFull && !this.#fares.isSearching) break
      const idle = this.book.passive.filter((contact) => !this.#isDialling(contact))
      const target = pick(this.random, this.#fares.worthDialling(idle, pending.length > 0))
      if (!target || (isFull && !this.site.isCostly(target))) break
      effects.push(...this.#dial(target, this.#priority(target), now))
      const excess = ++this.#attempts - ACTIVE_SIZE
      if (excess > 0) {
        this.#refillAt = now + jitter(this.random, Math.min(REFILL_MS.most, REFILL_MS.least * 2 ** excess))
      }
    }
    return effects
  }

  #priority(target: Target): Intent {
    if (!this.#joined && this.#dials.size === 0) return 'join'
    if (this.site.isCostly(target)) return this.#fares.mayPay ? 'high' : 'probe'
    if (this.#active.size < FEW) return 'high'
    return this.#active.hasRoom ? 'low' : 'probe'
  }

  #probe(now: number): MembershipEffect[] {
    if (now < this.#probeAt || this.#dials.size >= MAX_DIALS) return []
    const root = this.tree.settledRoot(now)
    let target: Target | undefined
    if (root && root !== this.#root) {
      // Ours may be the smaller part of a tree that was cut by an eviction, where nobody counts as lost.
      const isFree = (each: Target): boolean => !this.site.isCostly(each)
      if (this.#root) target = this.book.sample(1).find(isFree)
      if (this.#root) this.book.hasten((each) => isFree(each) || !this.self.metered, now)
      if (this.#root && this.#free.length === this.#active.size && this.#fares.doubt(now)) this.#attempts = 0
      this.#root = root
    }
    target ??= this.book.dueProbe(now, (each) => this.#isDialling(each) || this.tree.isCalling(each))
    if (!target) return []
    this.#probeAt = this.#active.size > 0 ? now + PROBE_GAP_MS : now
    return this.#dial(target, this.#priority(target), now)
  }

  #shuffle(now: number): MembershipEffect[] {
    if (now < this.#shuffleAt || this.#active.size === 0) return []
    this.#shuffleAt = now + jitter(this.random, this.#shuffleGapMs)
    this.#shuffleGapMs = Math.min(SHUFFLE_MS.most, this.#shuffleGapMs * 2)
    const contacts = [this.self, ...this.introductions()]
    return sample(this.random, this.#free, 1).map(({ peer }) =>
      send(peer, { kind: 'shuffle', contacts, ttl: WALK.shuffle, path: [] }),
    )
  }

  /** Offers ourselves to a node that should have room. */
  #invite(contact: Contact, now: number): MembershipEffect[] {
    if (this.isLinked(contact.id) || isGuest(contact) || this.#dials.size >= MAX_DIALS) return []
    if (!this.site.isCostly(contact)) return this.#dial(contact, 'low', now)
    this.book.learn([contact])
    return []
  }

  #isDialling(target: Target): boolean {
    return this.#dials.has(targetKey(target))
  }

  #dial(target: Target, intent: Intent, now: number): MembershipEffect[] {
    if (this.#isDialling(target)) return []
    this.#dials.set(targetKey(target), { startedAt: now, intent })
    return [{ kind: 'dial', target, intent }]
  }
}

function farewell(peer: PeerId, instead: Contact | undefined): MembershipEffect[] {
  return [send(peer, { kind: 'disconnect', instead }), { kind: 'drop', peer }]
}

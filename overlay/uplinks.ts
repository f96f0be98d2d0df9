import { AddressBook, type Target, targetKey } from './address-book.ts'
import type { Random } from './chance.ts'
import type { Contact, Member } from './contact.ts'
import { Gateways } from './gateways.ts'
import type { MembershipEffect } from './membership.ts'
import type { MessageOf } from './messages.ts'
import { type Rank, serves } from './relation.ts'
import type { Site } from './site.ts'

const MAX_DIALS = 3
const MAX_GUIDES = 4
/** A dial that takes longer than this no longer holds up the next. */
const SLOW_DIAL_MS = 1500
/** A gateway is near within this round trip, or that of a full node. */
const NEAR_MS = 50
/** After the loss of a hub with more than `few` cloudlets, each waits up to this long for every further one. */
const CROWD = { few: 100, msEach: 10 }

/** How the present uplink is doing. */
export interface UplinkView {
  readonly rttMs: number | undefined
  /** How many cloudlets it serves. */
  readonly crowd: number
}

/**
 * Keeps a cloudlet linked to one node with more buckets, outside its group's active view: a near gateway if there is
 * one, and otherwise a full node. One is enough, since an uplink is often metered: when it goes, the next is one
 * handshake away, and another member's serves meanwhile.
 */
export class Uplinks {
  /** The full nodes that we know of, and the seeds, which may be of any scope. */
  readonly book: AddressBook
  active: Member | undefined
  /** While set, it does without an uplink. */
  isResting = false
  /** While set, a gateway will not do. */
  needsFull = false
  /** Set while the uplink can take none of our writes. */
  isBlocked = false
  readonly #gateways: Gateways
  /** A node that may take the place of the present uplink. */
  #sought: string | undefined
  readonly #dials = new Set<string>()
  readonly #guides = new Set<string>()
  #dialAt = 0
  #fullRttMs = 0
  #gatewayRttMs: number | undefined
  /** So that a fleet which has lost its hub does not call all at once. */
  #spreadMs = 0
  #fullAt = 0

  constructor(
    /** What an uplink must serve. */
    private readonly self: Rank,
    private readonly site: Site,
    private readonly random: Random,
    isLinked: (id: string) => boolean,
  ) {
    this.book = new AddressBook(random, undefined, isLinked)
    this.#gateways = new Gateways(random)
  }

  get wantsOne(): boolean {
    return !this.active && !this.isResting
  }

  saved(): Contact[] {
    return [...this.#gateways.saved(), ...this.book.saved()]
  }

  isCalling({ addresses }: Target): boolean {
    return [...this.#dials].some((key) => addresses.some((address) => key.split(',').includes(address)))
  }

  /** A cloudlet without an uplink also asks a few nodes of other scopes, which may come to know one. */
  learn(contacts: readonly Contact[], now: number): void {
    this.book.learn(contacts)
    for (const contact of contacts) {
      const [address] = contact.addresses
      if (!contact.scope || !address) continue
      if (serves(contact, this.self)) {
        this.#gateways.learn(contact, now)
      } else if (this.wantsOne && !this.#guides.has(address) && this.#guides.size < MAX_GUIDES) {
        this.#guides.add(address)
        this.book.addSeed(address, now, now + SLOW_DIAL_MS)
      }
    }
  }

  tick(now: number, uplink?: UplinkView): MembershipEffect[] {
    if (uplink) this.#observe(uplink)
    if (this.isResting || this.#dials.size >= MAX_DIALS || now < this.#dialAt) return []
    const isDialling = (target: Target): boolean => this.#dials.has(targetKey(target))
    const wantsGateway = !this.active?.scope && !this.needsFull
    const wantsFull = (!this.active || this.#isLeavingGateway) && now >= this.#fullAt
    const target =
      (wantsGateway ? this.#gateways.due(now, isDialling) : undefined) ??
      (wantsFull
        ? (this.book.sample(MAX_DIALS).find((each) => !isDialling(each)) ?? this.book.dueProbe(now, isDialling))
        : undefined)
    if (!target) return []
    this.#dials.add(targetKey(target))
    this.#dialAt = now + SLOW_DIAL_MS
    return [{ kind: 'dial', target, intent: 'uplink' }]
  }

  /** Tries once to change to `contact`. */
  seek(contact: Contact): MembershipEffect[] {
    this.#sought = contact.id
    if (this.#dials.has(targetKey(contact))) return []
    this.#dials.add(targetKey(contact))
    return [{ kind: 'dial', target: contact, intent: 'uplink' }]
  }

  dialled(target: Target, welcome: MessageOf<'welcome'> | undefined, now: number): MembershipEffect[] {
    const isOurs = welcome !== undefined && welcome.member.peer === this.active?.peer
    this.#dials.delete(targetKey(target))
    this.#dialAt = now
    if (target.id === this.#sought) this.#sought = undefined
    if (this.#gateways.has(target)) {
      // If it is a seed too, that would stay due for ever, and come before every full node.
      this.book.forget(target.addresses)
      if (!isOurs) this.#gateways.failed(target, welcome !== undefined, !this.active, now)
      if (welcome && (welcome.member.id !== target.id || !serves(welcome.member, this.self))) {
        this.#gateways.forget(target.id ?? '')
      }
    } else if (isOurs) {
      this.book.answered(target, welcome.member, false, false, now)
      this.book.remove(welcome.member.id)
    } else {
      // A node that cannot be our uplink is asked again with back-off, as it may come to know one.
      this.book.lost(target, welcome || this.active ? 'usual' : 'isolated', now)
      if (!welcome) this.#holdBack(now)
    }
    return this.tick(now)
  }

  /** Whether `member` is to be our uplink from now on. `rttMs` is known if we called it. */
  accepts(member: Member, rttMs: number | undefined): boolean {
    const { active } = this
    if (!serves(member, this.self) || (member.scope && this.needsFull)) return false
    // A new run of our uplink means that the old one is dead.
    if (!active || member.id === active.id || member.id === this.#sought) return true
    if (member.scope) return !active.scope && this.#isNear(member, rttMs)
    // The gateway seemed far, but this may be further.
    this.#fullRttMs = rttMs ?? this.#fullRttMs
    return this.#isLeavingGateway
  }

  added(member: Member, now: number): MembershipEffect[] {
    const replaced = this.active
    if (replaced && this.isBlocked) this.#gateways.avoid(replaced.id, now)
    this.active = member
    this.isBlocked = false
    this.#gatewayRttMs = undefined
    this.book.remove(member.id)
    if (replaced) this.book.learn([replaced])
    return replaced && replaced.peer !== member.peer ? [{ kind: 'drop', peer: replaced.peer }] : []
  }

  failed(member: Member, now: number): MembershipEffect[] {
    if (member.peer !== this.active?.peer) return []
    this.active = undefined
    this.book.retryAll(now)
    this.#gateways.retryAll(now)
    if (member.scope) this.#gateways.lost(member.id, now)
    else this.book.lost(member, 'isolated', now)
    this.#holdBack(now)
    return this.tick(now)
  }

  get #isLeavingGateway(): boolean {
    if (!this.active?.scope) return false
    return this.needsFull || this.isBlocked || !this.#isNear(this.active, this.#gatewayRttMs ?? 0)
  }

  #isNear({ peer }: Member, rttMs: number | undefined): boolean {
    return this.site.has(peer) || (rttMs !== undefined && rttMs <= Math.max(NEAR_MS, this.#fullRttMs))
  }

  #observe({ rttMs, crowd }: UplinkView): void {
    const { active } = this
    this.#spreadMs = Math.max(0, crowd - CROWD.few) * CROWD.msEach
    if (!active || rttMs === undefined) return
    if (active.scope) this.#gatewayRttMs = rttMs
    else this.#fullRttMs = rttMs
  }

  #holdBack(now: number): void {
    if (this.#spreadMs > 0) this.#fullAt = now + this.random() * this.#spreadMs
  }
}

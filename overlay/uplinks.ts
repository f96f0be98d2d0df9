import { AddressBook, type Target, targetKey } from './address-book.ts'
import type { Random } from './chance.ts'
import type { Contact, Member, PeerId } from './contact.ts'
import type { MembershipEffect } from './membership.ts'
import type { MessageOf } from './messages.ts'

const MAX_DIALS = 3
const MAX_GUIDES = 4
/** A dial that takes longer than this no longer holds up the next. */
const SLOW_DIAL_MS = 1500

/**
 * Keeps a cloudlet linked to one full node, outside its group's active view. One is enough, since an uplink
 * is often metered: when it goes, the next is one handshake away, and another member's serves meanwhile.
 */
export class Uplinks {
  /** The full nodes that we know of, and the seeds, which may be of any scope. */
  readonly book: AddressBook
  readonly active = new Map<PeerId, Member>()
  /** While set, it does without an uplink. */
  isResting = false
  /** A node that may take the place of the present uplink. */
  #sought: string | undefined
  readonly #dials = new Set<string>()
  readonly #guides = new Set<string>()
  #dialAt = 0

  constructor(random: Random, isLinked: (id: string) => boolean) {
    this.book = new AddressBook(random, undefined, isLinked)
  }

  get wantsOne(): boolean {
    return this.active.size === 0 && !this.isResting
  }

  /** A cloudlet without an uplink also asks a few nodes of other scopes, which may come to know a full node. */
  learn(contacts: readonly Contact[], now: number): void {
    this.book.learn(contacts)
    for (const { scope, addresses } of contacts) {
      const [address] = addresses
      if (!scope || !address || !this.wantsOne || this.#guides.has(address) || this.#guides.size >= MAX_GUIDES) continue
      this.#guides.add(address)
      this.book.addSeed(address, now, now + SLOW_DIAL_MS)
    }
  }

  tick(now: number): MembershipEffect[] {
    if (!this.wantsOne || this.#dials.size >= MAX_DIALS || now < this.#dialAt) return []
    const isDialling = (target: Target): boolean => this.#dials.has(targetKey(target))
    const target =
      this.book.sample(MAX_DIALS).find((contact) => !isDialling(contact)) ?? this.book.dueProbe(now, isDialling)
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
    this.#dials.delete(targetKey(target))
    this.#dialAt = now
    if (target.id === this.#sought) this.#sought = undefined
    // A node that cannot be our uplink is asked again with back-off, as it may come to know one.
    if (welcome?.accepted) this.book.answered(target, welcome.member, false, false, now)
    else this.book.lost(target, welcome ? 'usual' : 'isolated', now)
    if (welcome && this.active.has(welcome.member.peer)) this.book.remove(welcome.member.id)
    return this.tick(now)
  }

  /** A new run of our uplink means that the old one is dead. */
  accepts({ id }: Member): boolean {
    return id === this.#sought || [...this.active.values()].every((uplink) => uplink.id === id)
  }

  /** Of two that came at once, the first stays. */
  added(member: Member): MembershipEffect[] {
    if (!this.accepts(member)) return [{ kind: 'drop', peer: member.peer }]
    const replaced = [...this.active.keys()].filter((peer) => peer !== member.peer)
    this.active.clear()
    this.active.set(member.peer, member)
    this.book.remove(member.id)
    return replaced.map((peer) => ({ kind: 'drop', peer }))
  }

  failed(peer: PeerId, now: number): MembershipEffect[] {
    const member = this.active.get(peer)
    this.active.delete(peer)
    if (member) this.book.retryAll(now)
    if (member) this.book.lost(member, 'isolated', now)
    return this.tick(now)
  }
}

import { holdsAll, isSameScope, type Scope } from '#crdt/scope'
import { isGuest } from '#overlay/active-view'
import { type Contact, type Member, toContact, toLasting } from '#overlay/contact'
import { Directory } from '#overlay/directory'
import type { Membership } from '#overlay/membership'
import { groupOf, relationOf, serves } from '#overlay/relation'
import type { Uplinks } from '#overlay/uplinks'
import type { Clock } from '../ports/environment.ts'
import type { Link } from './link.ts'
import type { LinkSet } from './link-set.ts'

const COUNT = { ofAKind: 4, most: 32 }
/** So many of a group hear of a new member from one uplink. The group tells the rest. */
const TOLD_MEMBERS = 8

/** Tells nodes where to find their group and an uplink, and keeps what we hear of that. */
export class Introductions {
  readonly directory: Directory
  /** The uplinks that each cloudlet below has been told of. */
  readonly #presented = new WeakMap<Link, Set<string>>()

  constructor(
    private readonly self: Member,
    private readonly clock: Clock,
    private readonly links: LinkSet,
    private readonly membership: Membership,
    private readonly uplinks: Uplinks | undefined,
  ) {
    this.directory = new Directory(groupOf(self))
  }

  /** The contacts to keep across a restart, the most useful first. */
  saved(): Contact[] {
    const below = [...this.links.below]
      .filter(({ member }) => !member.sendOnly && !isGuest(member))
      .slice(0, COUNT.most)
    // A full node that only dials out is kept too: others wait for it before they act as if they were alone.
    const linked = [...this.links.near, ...below]
      .map(({ member }) => toContact(member))
      .filter(({ addresses, scope }) => addresses.length > 0 || !scope)
    const known = [
      ...linked,
      ...this.membership.book.saved(),
      ...(this.uplinks?.saved() ?? []),
      ...this.directory.latest(COUNT.most),
    ]
    return known.filter(({ id }, index) => known.findIndex((other) => other.id === id) === index)
  }

  /** The API URLs of some nodes that hold `buckets`, the surest first. */
  holders(buckets: Scope): string[] {
    const linked = [...this.links.near, ...this.links.holding(buckets?.[0] ?? '')]
      .map(({ member }) => member)
      .filter(({ scope }) => holdsAll(scope, buckets))
    const known = [...linked, ...this.directory.holding(buckets, 2 * COUNT.ofAKind)]
    return [...new Set(known.flatMap(({ api }) => api ?? []))]
  }

  /** For a caller: some of its group, and for a cloudlet some uplinks too. */
  for(member: Member): Contact[] {
    const kinds = [...new Set([groupOf(member), undefined])].flatMap((scope) => this.#ofScope(scope))
    return [...kinds, ...(member.scope ? this.directory.gatewaysFor(member, COUNT.ofAKind) : [])]
  }

  /** A node has greeted us, and named `contacts`. Nobody has a reason to call one that only sends. */
  met(member: Member, contacts: readonly Contact[]): void {
    const isStranger = relationOf(this.self, member) !== 'peer' && !member.sendOnly
    this.heard(undefined, isStranger ? [...contacts, member] : contacts)
  }

  /** News of a cloudlet spreads among the full nodes and down to those that it concerns; news of a full node within a group. */
  heard(from: Link | undefined, contacts: readonly Contact[]): void {
    const moved = contacts.find(({ peer }) => peer === from?.member.peer)
    if (from && moved) {
      Object.assign(from.member, { addresses: moved.addresses, api: moved.api })
      if (from.relation !== 'downlink') this.#present(from.member)
    }
    const news = this.learn(contacts.filter((contact) => contact !== moved || !from?.member.sendOnly))
    if (news.length === 0) return
    for (const link of this.links.peers) if (link !== from) link.send({ kind: 'introduce', contacts: news })
    for (const contact of news) {
      const group = [...this.links.holding(contact.scope?.[0] ?? '')].filter(
        (link) => link !== from && link.member.id !== contact.id && relationOf(link.member, contact) === 'peer',
      )
      for (const link of group.slice(-TOLD_MEMBERS)) link.send({ kind: 'introduce', contacts: [contact] })
      if (contact.gateway) this.#present(contact, COUNT.most / 2)
    }
  }

  /** Returns those of other scopes that are news. */
  learn(contacts: readonly Contact[]): Contact[] {
    const others = contacts.filter(({ id }) => id !== this.self.id)
    this.membership.book.learn(contacts)
    this.uplinks?.learn(
      others.filter(({ scope }) => !isSameScope(scope, groupOf(this.self))),
      this.clock.now(),
    )
    return this.directory.learn(others, this.clock.now())
  }

  opened(link: Link): void {
    const { relation, member } = link
    // One that we have called has had no welcome from us, and so no contacts.
    if (relation === 'downlink' && link.weDialled) link.send({ kind: 'introduce', contacts: this.for(member) })
    if (relation === 'downlink') return
    this.#present(member)
    // An uplink hears of the other full nodes that we know, in case they are on another island.
    const contacts = relation === 'uplink' ? this.#ofScope(undefined) : this.directory.latest(COUNT.most)
    if (contacts.length > 0) link.send({ kind: 'introduce', contacts })
  }

  /** A full node calls on cloudlets that may have no other way to find it. */
  visitCloudlets(contacts: readonly Contact[] = this.directory.latest(COUNT.most)): void {
    for (const contact of this.self.scope ? [] : contacts) {
      if (contact.scope && !isGuest(contact)) this.membership.book.addVisit(contact, this.clock.now())
    }
  }

  #ofScope(scope: Scope): Contact[] {
    return isSameScope(scope, this.self.scope)
      ? this.membership.introductions()
      : this.directory.ofScope(scope, COUNT.ofAKind)
  }

  /** Cloudlets know who else could be their uplink, so that they have somewhere to go when we die. */
  #present(upper: Contact, limit = Number.POSITIVE_INFINITY): void {
    const version = JSON.stringify(toLasting(upper))
    for (const link of isGuest(upper) ? [] : this.links.below) {
      if (!serves(upper, link.member) || (upper.scope && !link.isCurrent)) continue
      const presented = this.#presented.get(link) ?? new Set()
      if (presented.has(version) || presented.size >= limit) continue
      if (presented.size >= COUNT.most) presented.clear()
      this.#presented.set(link, presented.add(version))
      link.send({ kind: 'introduce', contacts: [toContact(upper)] })
    }
  }
}

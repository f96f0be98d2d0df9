import { holdsAll, isSameScope, type Scope } from '#crdt/scope'
import { isGuest } from '#overlay/active-view'
import type { Target } from '#overlay/address-book'
import { type Contact, type Member, type PeerId, toContact, toLasting } from '#overlay/contact'
import { Directory } from '#overlay/directory'
import { Membership, type MembershipEffect } from '#overlay/membership'
import { type Intent, type Message, type MessageOf, WIRE_REVISION } from '#overlay/messages'
import { expect } from '#overlay/shape'
import { Site } from '#overlay/site'
import type { Tree } from '#overlay/tree'
import { Uplinks } from '#overlay/uplinks'
import { type Handlers, handling } from './handlers.ts'
import { type AnyGreeted, type Greeted, Handshakes } from './handshake.ts'
import { type Link, type LinkContext, relationOf } from './link.ts'

/** Two dials that cross within this time are one attempt to meet, and the lower peer's wins. */
const SAME_MEETING_MS = 3000
const FORMER_NEIGHBOURS = 3
const MAX_EVENTS = 8
const MAX_LINKS = 384
const INTRODUCTIONS = { ofAKind: 4, most: 32 }

export interface LinkListener {
  /** Whether a link to `member` may open now. */
  admits(member: Member): boolean
  /** Whether a diff is on its way over `link`. */
  isBusy(link: Link): boolean
  /** Whether a cloudlet has its way to a full node, and so needs no peer beyond its site. */
  isServed(): boolean
  /** Makes the link for a connection that has been accepted. */
  create(greeted: AnyGreeted): Link
  /** What it sends now arrives before our vector does, and so before any feed can start. */
  opening(link: Link): void
  opened(link: Link): void
  closed(link: Link): void
  received(link: Link, message: Message): void
}

/**
 * Dials, greets, and keeps one link for each neighbour: the group's, as HyParView decides, and those between
 * a cloudlet and a full node. There are no others, since links between unequal cloudlets can deadlock.
 */
export class Neighbourhood {
  readonly links = new Map<PeerId, Link>()
  readonly membership: Membership
  /** On a cloudlet. */
  readonly uplinks: Uplinks | undefined
  readonly directory: Directory
  readonly handshakes: Handshakes
  readonly site: Site
  /** Why the last dial failed, for a node that finds nobody. */
  lastFailure: string | undefined
  /** The latest comings and goings of neighbours. */
  events: Array<{ at: number; kind: 'joined' | 'left' | 'failed'; name: string }> = []
  #stopped = false

  constructor(
    private readonly context: LinkContext,
    private readonly self: Member,
    private readonly tree: Tree,
    private readonly listener: LinkListener,
    /** False while a cloudlet takes a fork, and needs nothing but an uplink. */
    private readonly inGroup: boolean,
  ) {
    const { random } = context.env
    const isLinked = (id: string): boolean =>
      id === self.id || [...this.links.values()].some(({ member }) => member.id === id)
    this.site = new Site(self)
    const view = {
      settledRoot: (now: number) => tree.settledRoot(now),
      isBranch: (peer: PeerId) => tree.isBranch(peer),
      isServed: () => listener.isServed(),
      isBusy: (peer: PeerId) => this.isBusy(this.links.get(peer)),
    }
    this.membership = new Membership(self, view, random, isLinked, this.site)
    this.uplinks = self.scope && new Uplinks(random, isLinked)
    this.directory = new Directory(self.scope)
    this.handshakes = new Handshakes(context.env, context.traffic)
  }

  readonly handlers: Handlers<'disconnect' | 'forwardJoin' | 'shuffle' | 'shuffleReply' | 'introduce'> = {
    ...handling(['disconnect', 'forwardJoin', 'shuffle', 'shuffleReply'], (link, message, now) => {
      expect(link.relation === 'peer', 'membership within a group')
      this.run(this.membership.receive(link.member.peer, message, now))
    }),
    introduce: (link, { contacts }) => this.introduced(link, contacts),
  }

  start(seeds: readonly string[], saved: readonly Contact[]): void {
    const now = this.#now
    this.handshakes.accept((hello) => this.#onHello(hello))
    this.#learn(saved)
    for (const seed of seeds) this.uplinks?.book.addSeed(seed, now, now)
    this.membership.start(seeds, now)
    // A full node may be back at another address, which the cloudlets that it served cannot know.
    this.#visitCloudlets(saved)
    // A metered node stops at its first neighbour, which may not be the one that led to the others.
    for (const contact of this.self.metered && !this.self.scope ? saved.slice(0, FORMER_NEIGHBOURS) : []) {
      if (!isGuest(contact)) this.membership.book.addVisit(contact, now + SAME_MEETING_MS)
    }
    this.tick(now)
  }

  stop(): void {
    this.#stopped = true
    this.handshakes.stop()
    this.run(this.membership.leave())
    for (const link of this.links.values()) link.channel.close('stopping')
  }

  tick(now: number): void {
    const parent = this.tree.parent === undefined ? undefined : this.links.get(this.tree.parent)
    const standing = {
      degree: this.membership.degree,
      isOutlet: this.self.metered === true && parent?.isMetered === true,
    }
    for (const link of this.links.values()) link.tick(standing, now)
    if (this.inGroup) this.run(this.membership.tick(now))
    this.run(this.uplinks?.tick(now) ?? [])
  }

  run(effects: readonly MembershipEffect[]): void {
    for (const effect of effects) {
      if (effect.kind === 'dial') this.#dial(effect.target, effect.intent, effect.rttMs)
      else if (effect.kind === 'send') this.links.get(effect.peer)?.send(effect.message)
      else this.links.get(effect.peer)?.channel.close('parted')
    }
  }

  /** The contacts to keep across a restart, the most useful first. */
  saved(): Contact[] {
    // A full node that only dials out is kept too: others wait for it before they act as if they were alone.
    const linked = Array.from(this.links.values(), ({ member }) => toContact(member)).filter(
      ({ addresses, scope }) => addresses.length > 0 || !scope,
    )
    const known = [
      ...linked,
      ...this.membership.book.saved(),
      ...(this.uplinks?.book.saved() ?? []),
      ...this.directory.latest(INTRODUCTIONS.most),
    ]
    return known.filter(({ id }, index) => known.findIndex((other) => other.id === id) === index)
  }

  /** The API URLs of some nodes that hold `buckets`, the surest first. */
  holders(buckets: Scope): string[] {
    const linked = Array.from(this.links.values(), ({ member }) => member).filter(({ scope }) =>
      holdsAll(scope, buckets),
    )
    const known = [...linked, ...this.directory.holding(buckets, 2 * INTRODUCTIONS.ofAKind)]
    return [...new Set(known.flatMap(({ api }) => api ?? []))]
  }

  /** A run of some member has been heard on the local network, and listens at `address`. */
  foundOnSite(peer: PeerId, address: string | undefined): void {
    const [link, now] = [this.links.get(peer), this.#now]
    const isNews = this.site.add(peer, address)
    link?.moveOnSite(now)
    if (address === undefined || (link && !isNews) || (!isNews && this.links.size > 0)) return
    // It may have moved, and then the link is dead.
    if (link && !link.member.addresses.includes(address)) link.send(link.liveness.challenge(now))
    this.membership.book.addVisit({ id: link?.member.id, addresses: [address] }, now)
  }

  isBusy(link: Link | undefined): boolean {
    return link !== undefined && this.listener.isBusy(link)
  }

  /** Tries once for a link to `contact`. */
  seek(contact: Contact): void {
    if ([...this.links.values()].some(({ member }) => member.id === contact.id)) return
    const isPeer = isSameScope(contact.scope, this.self.scope)
    this.run(isPeer ? this.membership.seek(contact, this.#now) : (this.uplinks?.seek(contact) ?? []))
  }

  /** Our addresses have changed. The neighbours pass that on, as they do all that they know of us. */
  announce({ addresses, api }: Pick<Contact, 'addresses' | 'api'>): void {
    Object.assign(this.self, { addresses, api })
    for (const link of this.links.values()) link.send({ kind: 'introduce', contacts: [toContact(this.self)] })
  }

  /** News of a cloudlet spreads among the full nodes and down to its group; news of a full node within a group. */
  introduced(from: Link | undefined, contacts: readonly Contact[]): void {
    const moved = contacts.find(({ peer }) => peer === from?.member.peer)
    if (from && moved) {
      Object.assign(from.member, { addresses: moved.addresses, api: moved.api })
      this.#presentToCloudlets(from)
    }
    const news = this.#learn(contacts)
    for (const link of news.length > 0 ? this.links.values() : []) {
      if (link === from || link.relation === 'uplink') continue
      const wanted = link.relation === 'peer' ? news : news.filter(({ scope }) => isSameScope(scope, link.member.scope))
      if (wanted.length > 0) link.send({ kind: 'introduce', contacts: wanted })
    }
  }

  get #now(): number {
    return this.context.env.clock.now()
  }

  /** Cloudlets know each neighbour of their uplink, so that they have somewhere to go when it dies. */
  #presentToCloudlets({ relation, member }: Link): void {
    if (this.self.scope || relation !== 'peer' || isGuest(member)) return
    const version = JSON.stringify(toLasting(member))
    for (const link of this.links.values()) {
      if (link.relation !== 'downlink' || link.presented.has(version)) continue
      if (link.presented.size >= INTRODUCTIONS.most) link.presented.clear()
      link.presented.add(version)
      link.send({ kind: 'introduce', contacts: [toContact(member)] })
    }
  }

  /** A full node calls on cloudlets that may have no other way to find it. */
  #visitCloudlets(contacts: readonly Contact[]): void {
    for (const contact of this.self.scope ? [] : contacts) {
      if (contact.scope && !isGuest(contact)) this.membership.book.addVisit(contact, this.#now)
    }
  }

  #note(kind: 'joined' | 'left' | 'failed', name: string): void {
    // When two dials cross, one link gives way to the other, and nothing has failed.
    if (kind === 'joined') {
      this.events = this.events.filter((event) => event.name !== name || this.#now - event.at > SAME_MEETING_MS)
    }
    if (this.events.push({ at: this.#now, kind, name }) > MAX_EVENTS) this.events.shift()
  }

  /** Returns those of other scopes that are news. */
  #learn(contacts: readonly Contact[]): Contact[] {
    this.membership.book.learn(contacts)
    this.uplinks?.learn(
      contacts.filter(({ scope }) => !isSameScope(scope, this.self.scope)),
      this.#now,
    )
    return this.directory.learn(
      contacts.filter(({ id }) => id !== this.self.id),
      this.#now,
    )
  }

  /** Some nodes of `scope`, and for a cloudlet some full nodes too. */
  #introductions(scope: Scope): Contact[] {
    return [...new Set([scope, undefined])].flatMap((wanted) =>
      isSameScope(wanted, this.self.scope)
        ? this.membership.introductions()
        : this.directory.ofScope(wanted, INTRODUCTIONS.ofAKind),
    )
  }

  #greeting(): Pick<MessageOf<'hello'>, 'member' | 'degree' | 'root' | 'revision'> {
    return {
      member: this.self,
      degree: this.membership.degree,
      root: this.tree.settledRoot(this.#now),
      revision: WIRE_REVISION,
    }
  }

  #dial(target: Target, intent: Intent, rttMs: number | undefined): void {
    if (this.#stopped) return
    const dialler = intent === 'uplink' && this.uplinks ? this.uplinks : this.membership
    const startedAt = this.#now
    // On a slow link two dials overlap for long, and a late greeting would replace a sound link.
    const hasCalled = (): boolean =>
      [...this.links.values()].some(({ member, openedAt }) => member.id === target.id && openedAt > startedAt)
    this.handshakes.dial(
      target.addresses,
      () => (hasCalled() ? undefined : { kind: 'hello', intent, rttMs, ...this.#greeting() }),
      (welcome) => {
        this.#onWelcome(welcome, intent)
        // A name that resolves to ourselves now may resolve to somebody else later.
        const isSelf = welcome.greeting.member.peer === this.self.peer
        this.run(dialler.dialled(target, isSelf ? undefined : welcome.greeting, this.#now, welcome.waitedMs))
      },
      (reason, hasCost) => {
        this.lastFailure = `${target.addresses[0]}: ${reason}`
        this.context.env.logger.debug({ addresses: target.addresses, reason }, 'dial failed')
        this.run(dialler.dialled(target, undefined, this.#now))
        // A wrong certificate or key stays wrong, and each try is paid for.
        if (hasCost && this.self.metered && this.site.isCostly(target)) dialler.book.lost(target, 'costly', this.#now)
      },
    )
  }

  #wants(hello: MessageOf<'hello'>): boolean {
    const { member, intent } = hello
    const relation = relationOf(this.self, member)
    if (member.peer === this.self.peer || (intent === 'uplink') !== (relation === 'downlink')) return false
    if (!this.listener.admits(member)) return false
    const old = this.links.get(member.peer)
    // A peer that calls although we have a link has lost that link, unless our dials crossed.
    if (old) {
      const isSameMeeting = this.#now - old.openedAt < SAME_MEETING_MS + old.liveness.slackMs
      return !(old.weDialled && this.self.peer < member.peer && isSameMeeting)
    }
    if (relation === 'peer') return this.inGroup && this.membership.accepts(hello, this.#now)
    return relation === 'downlink'
      ? this.links.size < MAX_LINKS
      : relation === 'uplink' && this.uplinks?.accepts(member) === true
  }

  #onHello(hello: Greeted<'hello'>): void {
    const { channel, greeting } = hello
    const accepted = this.#wants(greeting)
    channel.send({
      kind: 'welcome',
      accepted,
      contacts: this.#introductions(greeting.member.scope),
      ...this.#greeting(),
    })
    if (accepted) this.#open(hello, greeting.intent)
    else this.#refuse(hello)
    if (!isSameScope(greeting.member.scope, this.self.scope)) this.introduced(undefined, [greeting.member])
  }

  #onWelcome(welcome: Greeted<'welcome'>, intent: Intent): void {
    const { member, accepted, contacts } = welcome.greeting
    const old = this.links.get(member.peer)
    const wins = !old || old.weDialled || this.self.peer < member.peer
    if (accepted && wins && relationOf(this.self, member) && this.listener.admits(member)) this.#open(welcome, intent)
    else this.#refuse(welcome)
    this.introduced(undefined, isSameScope(member.scope, this.self.scope) ? contacts : [...contacts, member])
  }

  #refuse({ channel, greeting }: AnyGreeted): void {
    channel.close('refused')
    if (!this.site.isCostly(greeting.member)) return
    const { sentBytes, receivedBytes } = channel.connection.traffic()
    this.context.metered.sentBytes += sentBytes
    this.context.metered.receivedBytes += receivedBytes
  }

  #open(greeted: AnyGreeted, intent: Intent): void {
    const link = this.listener.create(greeted)
    const { member, relation } = link
    const { peer, id, name } = member
    const { logger } = this.context.env
    const old = this.links.get(peer)
    if (old) {
      old.channel.onClose = () => {}
      old.channel.close('replaced')
      this.links.delete(peer)
      old.closed()
      this.listener.closed(old)
    }

    // Unless it is a clone, another run of the same node has died without closing its socket.
    for (const other of this.links.values()) if (other.member.id === id) other.send(other.liveness.challenge(this.#now))
    this.links.set(peer, link)
    link.channel.onMessage = (message) => this.listener.received(link, message)
    link.channel.onClose = (reason) => {
      logger.info({ peer: name, id, reason }, 'neighbour left')
      this.#note(reason === 'parted' ? 'left' : 'failed', name)
      this.links.delete(peer)
      link.closed()
      this.listener.closed(link)
      if (reason === 'parted') this.membership.parted(member)
      if (relation === 'peer' && ![...this.links.values()].some((other) => other.relation === 'peer')) {
        this.#visitCloudlets(this.directory.latest(INTRODUCTIONS.most))
      }
      this.run((relation === 'uplink' ? this.uplinks : this.membership)?.failed(peer, this.#now) ?? [])
    }
    logger.info({ peer: name, id }, 'neighbour joined')
    this.#note('joined', name)
    this.lastFailure = undefined
    this.listener.opening(link)
    link.open()
    this.listener.opened(link)
    this.#presentToCloudlets(link)

    // An uplink hears of the other full nodes that we know, in case they are on another island.
    const contacts =
      relation === 'uplink'
        ? this.#introductions(undefined)
        : relation === 'peer'
          ? this.directory.latest(INTRODUCTIONS.most)
          : []
    if (contacts.length > 0) link.send({ kind: 'introduce', contacts })
    if (relation === 'peer') this.run(this.membership.added(member, greeted.greeting.degree, intent, !link.weDialled))
    if (relation === 'uplink') this.run(this.uplinks?.added(member) ?? [])
  }
}

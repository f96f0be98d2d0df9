import { isSameScope, type Scope } from '#crdt/scope'
import { isGuest } from '#overlay/active-view'
import type { Target } from '#overlay/address-book'
import { type Contact, type Member, type PeerId, toContact } from '#overlay/contact'
import { Membership, type MembershipEffect } from '#overlay/membership'
import { type Intent, type Message, type MessageOf, WIRE_REVISION } from '#overlay/messages'
import { groupOf, relationOf } from '#overlay/relation'
import { expect } from '#overlay/shape'
import { Site } from '#overlay/site'
import type { Tree } from '#overlay/tree'
import { Uplinks } from '#overlay/uplinks'
import { type Handlers, handling } from './handlers.ts'
import { type AnyGreeted, type Greeted, Handshakes } from './handshake.ts'
import { Introductions } from './introductions.ts'
import type { Link, LinkContext, Standing } from './link.ts'
import { LinkSet } from './link-set.ts'

/** Two dials that cross within this time are one attempt to meet, and the lower peer's wins. */
const SAME_MEETING_MS = 3000
const FORMER_NEIGHBOURS = 3
const MAX_EVENTS = 8
const MAX_CLOUDLETS = 4096

export interface LinkListener {
  /** Whether a link to `member` may open now. */
  admits(member: Member): boolean
  /** Whether a diff is on its way over `link`. */
  isBusy(link: Link): boolean
  /** Whether a cloudlet has its way to a full node, and so needs no peer beyond its site. */
  isServed(): boolean
  /** Makes the link for a connection that has been accepted, by an uplink that served `crowd` cloudlets already. */
  create(greeted: AnyGreeted, crowd: number): Link
  /** What it sends now arrives before our vector does, and so before any feed can start. */
  opening(link: Link): void
  opened(link: Link): void
  closed(link: Link): void
  received(link: Link, message: Message): void
}

/**
 * Dials, greets, and keeps one link for each neighbour: the group's, as HyParView decides, and those between
 * a cloudlet and its uplink.
 */
export class Neighbourhood {
  readonly links = new LinkSet()
  readonly membership: Membership
  /** On a cloudlet. */
  readonly uplinks: Uplinks | undefined
  readonly introductions: Introductions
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
    /** Set while a cloudlet takes a fork, and needs nothing but an uplink that has these buckets. */
    private readonly forkTo: Scope,
  ) {
    const { random } = context.env
    const isLinked = (id: string): boolean => id === self.id || this.links.toNode(id).length > 0
    this.site = new Site(self)
    const view = {
      settledRoot: (now: number) => tree.settledRoot(now),
      isBranch: (peer: PeerId) => tree.isBranch(peer),
      isServed: () => listener.isServed(),
      isCalling: (target: Target) => this.uplinks?.isCalling(target) === true,
      isBusy: (peer: PeerId) => this.isBusy(this.links.get(peer)),
    }
    this.membership = new Membership(
      self.sendOnly ? { ...self, scope: groupOf(self) } : self,
      view,
      random,
      isLinked,
      this.site,
    )
    this.uplinks = self.scope && new Uplinks({ ...self, scope: forkTo ?? self.scope }, this.site, random, isLinked)
    this.introductions = new Introductions(self, context.env.clock, this.links, this.membership, this.uplinks)
    this.handshakes = new Handshakes(context.env, context.traffic)
  }

  readonly handlers: Handlers<'disconnect' | 'forwardJoin' | 'shuffle' | 'shuffleReply' | 'introduce' | 'move'> = {
    ...handling(['disconnect', 'forwardJoin', 'shuffle', 'shuffleReply'], (link, message, now) => {
      expect(link.relation === 'peer', 'membership within a group')
      this.run(this.membership.receive(link.member.peer, message, now))
    }),
    introduce: (link, { contacts }) => this.introductions.heard(link, contacts),
    move: (link, { to }) => {
      if (link.relation === 'uplink' && !this.isBusy(link)) this.seek(to)
    },
  }

  start(seeds: readonly string[], saved: readonly Contact[]): void {
    const now = this.#now
    this.handshakes.accept((hello) => this.#onHello(hello))
    this.introductions.learn(saved)
    for (const seed of seeds) this.uplinks?.book.addSeed(seed, now, now)
    this.membership.start(seeds, now)
    // A full node may be back at another address, which the cloudlets that it served cannot know.
    this.introductions.visitCloudlets(saved)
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
    for (const link of this.links) link.channel.close('stopping')
  }

  /** What our heartbeats say. */
  get standing(): Standing {
    const parent = this.tree.parent === undefined ? undefined : this.links.get(this.tree.parent)
    const isOutlet = this.self.metered === true && parent?.isMetered === true
    return { degree: this.membership.degree, isOutlet, crowd: this.links.below.size }
  }

  tick(now: number): void {
    const { standing, uplinks } = this
    for (const link of this.links.near) link.tick(standing, now)
    const uplink = uplinks?.active && this.links.get(uplinks.active.peer)
    const rttMs = uplink?.liveness.isMeasured ? uplink.liveness.rttMs : undefined
    this.run(uplinks?.tick(now, uplink && { rttMs, crowd: uplink.crowd }) ?? [])
    if (!this.forkTo) this.run(this.membership.tick(now))
  }

  run(effects: readonly MembershipEffect[]): void {
    for (const effect of effects) {
      if (effect.kind === 'dial') this.#dial(effect.target, effect.intent, effect.rttMs)
      else if (effect.kind === 'send') this.links.get(effect.peer)?.send(effect.message)
      else this.links.get(effect.peer)?.channel.close('parted')
    }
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
    if (this.links.toNode(contact.id).length > 0) return
    const isPeer = isSameScope(contact.scope, this.self.scope)
    this.run(isPeer ? this.membership.seek(contact, this.#now) : (this.uplinks?.seek(contact) ?? []))
  }

  /** Our addresses have changed. The neighbours pass that on, as they do all that they know of us. */
  announce({ addresses, api }: Pick<Contact, 'addresses' | 'api'>): void {
    Object.assign(this.self, { addresses, api })
    for (const link of this.links) link.send({ kind: 'introduce', contacts: [toContact(this.self)] })
  }

  get #now(): number {
    return this.context.env.clock.now()
  }

  #note(kind: 'joined' | 'left' | 'failed', name: string): void {
    // When two dials cross, one link gives way to the other, and nothing has failed.
    if (kind === 'joined') {
      this.events = this.events.filter((event) => event.name !== name || this.#now - event.at > SAME_MEETING_MS)
    }
    if (this.events.push({ at: this.#now, kind, name }) > MAX_EVENTS) this.events.shift()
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
    const hasCalled = (): boolean => this.links.toNode(target.id ?? '').some(({ openedAt }) => openedAt > startedAt)
    this.handshakes.dial(
      target.addresses,
      () => (hasCalled() ? undefined : { kind: 'hello', intent, rttMs, ...this.#greeting() }),
      (welcome) => {
        this.#onWelcome(welcome, intent)
        // A name that resolves to ourselves now may resolve to somebody else later.
        const isSelf = welcome.greeting.member.peer === this.self.peer
        this.run(dialler.dialled(target, isSelf ? undefined : welcome.greeting, this.#now, welcome.waitedMs))
        // From now on an uplink tells us of our group, and a fleet that kept asking its seed would swamp it.
        const { scope, addresses } = welcome.greeting.member
        if (this.self.scope && !scope) this.membership.book.forget([...target.addresses, ...addresses])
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

  /** Whether the two can be linked at all. */
  #fits({ member, revision }: AnyGreeted['greeting']): boolean {
    const relation = relationOf(this.self, member)
    if (!relation || member.peer === this.self.peer || !this.listener.admits(member)) return false
    if (revision) return true
    if (!this.self.sendOnly) return relation !== 'downlink' || !this.self.scope
    this.lastFailure = `${member.name} runs release 0.1.0, which cannot take --send-only buckets. Upgrade it`
    return false
  }

  #wants(hello: MessageOf<'hello'>): boolean {
    const { member, intent } = hello
    const relation = relationOf(this.self, member)
    if ((intent === 'uplink') !== (relation === 'downlink') || !this.#fits(hello)) return false
    const old = this.links.get(member.peer)
    // A peer that calls although we have a link has lost that link, unless our dials crossed.
    if (old) {
      const isSameMeeting = this.#now - old.openedAt < SAME_MEETING_MS + old.liveness.slackMs
      return !(old.weDialled && this.self.peer < member.peer && isSameMeeting)
    }
    if (relation === 'uplink') return this.uplinks?.accepts(member, undefined) === true
    if (this.forkTo) return false
    return relation === 'peer' ? this.membership.accepts(hello, this.#now) : this.links.below.size < MAX_CLOUDLETS
  }

  #onHello(hello: Greeted<'hello'>): void {
    const { channel, greeting } = hello
    const [accepted, crowd] = [this.#wants(greeting), this.links.below.size]
    channel.send({
      kind: 'welcome',
      accepted,
      contacts: this.introductions.for(greeting.member),
      ...this.#greeting(),
      crowd: crowd || undefined,
    })
    if (accepted) this.#open(hello, greeting.intent, crowd)
    else this.#refuse(hello)
    this.introductions.met(greeting.member, [])
  }

  #onWelcome(welcome: Greeted<'welcome'>, intent: Intent): void {
    const { member, accepted, contacts, crowd = 0 } = welcome.greeting
    const old = this.links.get(member.peer)
    const wins = !old || old.weDialled || this.self.peer < member.peer
    const isWanted = (): boolean =>
      relationOf(this.self, member) !== 'uplink' || this.uplinks?.accepts(member, welcome.waitedMs) === true
    if (accepted && wins && this.#fits(welcome.greeting) && isWanted()) this.#open(welcome, intent, crowd)
    else this.#refuse(welcome)
    this.introductions.met(member, contacts)
  }

  #refuse({ channel, greeting }: AnyGreeted): void {
    channel.close('refused')
    if (!this.site.isCostly(greeting.member)) return
    const { sentBytes, receivedBytes } = channel.connection.traffic()
    this.context.metered.sentBytes += sentBytes
    this.context.metered.receivedBytes += receivedBytes
  }

  #open(greeted: AnyGreeted, intent: Intent, crowd: number): void {
    const link = this.listener.create(greeted, intent === 'uplink' ? crowd : 0)
    const { member, relation } = link
    const { peer, id, name } = member
    const { logger } = this.context.env
    const old = this.links.get(peer)
    if (old) {
      old.channel.onClose = () => {}
      old.channel.close('replaced')
      this.links.delete(old)
      old.closed()
      this.listener.closed(old)
    }

    // Unless it is a clone, another run of the same node has died without closing its socket.
    for (const other of this.links.toNode(id)) other.send(other.liveness.challenge(this.#now))
    this.links.add(link)
    link.channel.onMessage = (message) => this.listener.received(link, message)
    link.channel.onClose = (reason) => {
      logger.info({ peer: name, id, reason }, 'neighbour left')
      this.#note(reason === 'parted' ? 'left' : 'failed', name)
      this.links.delete(link)
      link.closed()
      this.listener.closed(link)
      if (reason === 'parted') this.membership.parted(member)
      if (relation === 'peer' && this.links.peers.length === 0) this.introductions.visitCloudlets()
      if (relation === 'peer') this.run(this.membership.failed(peer, this.#now))
      if (relation === 'uplink') this.run(this.uplinks?.failed(member, this.#now) ?? [])
    }
    logger.info({ peer: name, id }, 'neighbour joined')
    this.#note('joined', name)
    this.lastFailure = undefined
    this.listener.opening(link)
    link.open()
    this.listener.opened(link)
    this.introductions.opened(link)
    if (relation === 'peer') this.run(this.membership.added(member, greeted.greeting.degree, intent, !link.weDialled))
    if (relation === 'uplink') this.run(this.uplinks?.added(member, this.#now) ?? [])
  }
}

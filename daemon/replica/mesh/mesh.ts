import { type CellId, keyOf } from '#crdt/cell-id'
import type { Dot } from '#crdt/dot'
import type { Refusal } from '#crdt/errors'
import { bucketOf, holds, holdsAll, type Scope } from '#crdt/scope'
import type { ReadonlyVector } from '#crdt/vector'
import type { Contact, Member } from '#overlay/contact'
import type { Crossing } from '#overlay/crossing'
import type { Message } from '#overlay/messages'
import { relationOf } from '#overlay/relation'
import { expect } from '#overlay/shape'
import type { Sighting } from '#overlay/sighting'
import { Tree } from '#overlay/tree'
import { Devices } from '../devices/devices.ts'
import { SelfReport } from '../devices/self-report.ts'
import type { Handlers, LinkKind } from '../links/handlers.ts'
import type { AnyGreeted } from '../links/handshake.ts'
import { Link, type LinkContext } from '../links/link.ts'
import type { LinkSet } from '../links/link-set.ts'
import { type LinkListener, Neighbourhood } from '../links/neighbourhood.ts'
import { Waiters } from '../ports/waiters.ts'
import type { Warnings } from '../ports/warnings.ts'
import type { Draft } from '../state/draft.ts'
import { Cloudlet } from './cloudlet.ts'
import { Copies } from './copies.ts'
import { DiffReceiver } from './diff-receiver.ts'
import { DiffSender } from './diff-sender.ts'
import { Downlinks, Share } from './downlinks.ts'
import { Health } from './health.ts'
import { Leases } from './leases.ts'
import { Outbox } from './outbox.ts'
import { Polls } from './polls.ts'
import { Rejoining } from './rejoining.ts'
import { Release } from './release.ts'
import { type MeshStatus, meshStatus, reportOf, type StatusSources } from './report.ts'
import { Roles } from './roles.ts'
import { RollCall } from './roll-call.ts'
import { Routing } from './routing.ts'
import { Spreading } from './spreading.ts'
import { Survey } from './survey.ts'
import { Thrift } from './thrift.ts'
import { Vouching } from './vouching.ts'

const CHECK_MS = 500

export interface MeshOptions {
  /** If set, the node only fetches the state of this wider scope. */
  readonly forkTo: Scope
  readonly patchBytes: number
  /** The devices that the last run knew. */
  readonly sightings: readonly Sighting[]
}

/**
 * All that a node does with other nodes. Each file of this folder is one part of that, with the handlers of its own
 * messages. The mesh only makes the parts, and passes on to them what happens.
 */
export class Mesh implements LinkListener {
  readonly neighbourhood: Neighbourhood
  readonly copies: Copies
  readonly polls: Polls
  readonly survey: Survey
  readonly rejoining: Rejoining
  /** Absent on a full node. */
  readonly cloudlet: Cloudlet | undefined
  /** For conditions on the links and the vector. */
  readonly waiters: Waiters
  readonly leases: Leases
  readonly thrift: Thrift
  readonly diffReceiver: DiffReceiver
  readonly vouching: Vouching
  readonly devices: Devices
  readonly rollCall: RollCall
  private readonly selfReport: SelfReport
  private readonly downlinks: Downlinks
  private readonly spreading: Spreading
  private readonly forkTo: Scope
  private readonly outbox: Outbox
  private readonly routing: Routing
  private readonly roles: Roles
  private readonly diffSender: DiffSender
  private readonly release: Release
  private readonly health: Health
  readonly #handlers: Handlers<LinkKind>
  #checkAt = 0

  constructor(
    private readonly context: LinkContext,
    private readonly self: Member,
    warnings: Warnings,
    { forkTo, patchBytes, sightings }: MeshOptions,
  ) {
    const { env, store } = context
    const warn = (refusal: Refusal): void => warnings.refused(refusal)
    const want = (dots: ReadonlyVector, forMs: number): void => this.vouching.want(dots, forMs)
    this.forkTo = forkTo
    const tree = new Tree(self.peer, env.random)
    this.waiters = new Waiters(env.clock)
    this.neighbourhood = new Neighbourhood(context, self, tree, this, forkTo)
    const { links } = this.neighbourhood
    this.vouching = new Vouching(context, links)
    this.downlinks = new Downlinks(self, store, links)
    this.spreading = new Spreading(self, links, env.random)
    this.routing = new Routing(context, tree, this.neighbourhood, {
      carries: () => this.cloudlet?.carries === true,
      allows: (link) => !forkTo && this.rejoining.trusts(link),
      borrows: (link) => this.diffReceiver.borrows(link),
      changed: () => this.roles.recount(),
    })
    this.roles = new Roles(self, tree, this.neighbourhood, () => this.cloudlet?.nominate())
    this.leases = new Leases(store, links)
    this.outbox = new Outbox(env, this.leases, links)
    this.diffSender = new DiffSender(context, self.sendOnly, this.waiters, this.outbox, want, warn)
    this.diffReceiver = new DiffReceiver(context, {
      forkTo,
      patchBytes,
      grafts: this.routing.grafts,
      leases: this.leases,
      sources: () => [...links].filter((link) => link.progress.known && this.rejoining.trusts(link)),
      seek: (contact) => this.neighbourhood.seek(contact),
      refused: warn,
    })
    this.copies = new Copies(env.clock, self, store, links, (dots) => this.release.allows(dots), want)
    this.release = new Release(
      store.vector,
      this.copies,
      () => links.peers,
      () => this.#proceed(),
    )
    this.polls = new Polls(context, this.waiters, links, () => this.cloudlet?.status.connected ?? true, want)
    this.health = new Health(self, this.neighbourhood, warnings)
    this.survey = new Survey(env.clock, links, (asked) => reportOf(self, asked, this.#sources(), warnings))
    this.rejoining = new Rejoining(context, self, links, (now) => this.routing.reshape([], now))
    this.cloudlet =
      self.scope && new Cloudlet(self.peer, store, this.roles.election, warnings, this.neighbourhood, this.vouching)
    this.thrift = new Thrift(self, tree, this.neighbourhood, this.cloudlet)
    this.selfReport = new SelfReport(store.vector, warnings)
    this.devices = new Devices(self, env.clock, links, sightings, {
      census: () => this.survey.gather({ fullOnly: true }),
      condition: () => this.selfReport.condition(this.cloudlet?.settled ?? store.vector),
    })
    this.rollCall = new RollCall(links, this.waiters, this.devices, this.cloudlet, this.thrift)
    this.#handlers = {
      ...this.neighbourhood.handlers,
      ...this.routing.handlers,
      ...this.roles.handlers,
      ...this.diffSender.handlers,
      ...this.diffReceiver.handlers,
      ...this.copies.handlers,
      ...this.polls.handlers,
      ...this.health.handlers,
      ...this.survey.handlers,
      ...this.rejoining.handlers,
      ...this.vouching.handlers,
      ...this.downlinks.handlers,
      ...this.devices.witness.handlers,
      ...this.rollCall.handlers,
      delivered: (link, { vector }) => {
        if (self.scope && link.relation !== 'downlink') store.noteDelivered(vector)
      },
    }
  }

  get links(): LinkSet {
    return this.neighbourhood.links
  }

  get isRoot(): boolean {
    return this.routing.tree.isRoot
  }

  isBroker(now: number): boolean {
    return this.roles.isBroker(now)
  }

  /** Whether a neighbour has `dot` of the cell `id` on disk, or has no use for it. */
  isConfirmed(id: CellId, dot: Dot): boolean {
    for (const { progress, member, isCurrent } of this.links) {
      if (progress.confirmed.covers(dot) || (isCurrent && !holds(member.scope, bucketOf(keyOf(id))))) return true
    }
    return false
  }

  status(): MeshStatus {
    return meshStatus(this.#sources())
  }

  start(seeds: readonly string[], contacts: readonly Contact[]): void {
    if (contacts.some(({ scope }) => !scope)) this.release.expectCompany(this.context.env.clock.now())
    this.neighbourhood.start(seeds, contacts)
  }

  stop(): void {
    this.copies.stop()
    this.waiters.expire()
    this.neighbourhood.stop()
    this.diffSender.stop()
  }

  /** Without a draft, a diff has been merged. */
  committed(draft: Draft | undefined): void {
    this.downlinks.committed(draft)
    this.vouching.committed()
    this.#proceed()
  }

  tick(hasPeers: boolean, now: number): void {
    const { store, committer } = this.context
    this.downlinks.tick(this.neighbourhood.standing, now)
    this.neighbourhood.tick(now)
    this.diffSender.tick(now)
    this.diffReceiver.tick(now)
    if (now >= this.#checkAt) {
      this.#checkAt = now + CHECK_MS
      this.routing.grafts.checkMissing(committer.isBacklogged || this.diffReceiver.isBusy, now)
      for (const part of [
        this.context.inbox,
        this.outbox,
        this.leases,
        this.thrift,
        this.spreading,
        this.devices.witness,
      ]) {
        part.tick(now)
      }
      if (this.cloudlet) this.selfReport.tick(this.cloudlet, now)
      this.roles.recount()
    }
    this.release.tick(now)
    this.cloudlet?.tick(now)
    this.rejoining.tick()
    this.roles.tick(now)
    this.routing.tick(now)
    this.copies.tick(now)
    this.vouching.tick(now)
    this.waiters.check()
    this.health.check(hasPeers, now)
    const uplink = this.forkTo && !holdsAll(store.scope, this.forkTo) && this.cloudlet?.uplink
    if (!uplink || !this.rejoining.trusts(uplink)) return
    this.diffReceiver.fork(uplink, { kind: 'fork', scope: this.forkTo, inherited: store.inherited }, now)
  }

  admits(member: Member): boolean {
    return this.rejoining.admits(member)
  }

  isServed(): boolean {
    return this.thrift.isServed
  }

  isBusy(link: Link): boolean {
    return this.diffSender.isFor(link) || this.diffReceiver.isFrom(link)
  }

  create({ channel, greeting, waitedMs }: AnyGreeted, crowd: number): Link {
    const { member } = greeting
    const link = new Link(this.context, channel, member, this.#crossingTo(member, channel.revision > 0), {
      dialRttMs: greeting.kind === 'welcome' ? waitedMs : undefined,
      isMetered: !!(this.self.metered || member.metered),
      crowd,
    })
    if (this.neighbourhood.site.has(member.peer)) link.moveOnSite(link.openedAt)
    return link
  }

  opening(link: Link): void {
    this.downlinks.opening(link)
    this.rejoining.opened(link)
  }

  opened(link: Link): void {
    this.context.store.noteCompany()
    this.devices.witness.opened(link)
    this.routing.opened(link, this.context.env.clock.now())
  }

  closed(link: Link): void {
    this.diffSender.wake(link)
    this.diffReceiver.closed(link)
    this.downlinks.closed(link)
    this.devices.closed(link)
    this.roles.closed(link)
    this.routing.closed(link, this.context.env.clock.now())
  }

  received(link: Link, message: Message): void {
    const now = this.context.env.clock.now()
    const handlers = this.#handlers as Partial<Record<string, (link: Link, message: Message, now: number) => void>>
    const handle = handlers[message.kind]
    expect(handle, `no ${message.kind} on an open link`)
    handle(link, message, now)
  }

  #sources(): StatusSources {
    const { context, neighbourhood, routing, roles, diffSender, diffReceiver, cloudlet } = this
    return { context, neighbourhood, routing, roles, diffSender, diffReceiver, cloudlet }
  }

  /** There may be more to send or to confirm. */
  #proceed(): void {
    for (const link of this.links.near) link.pump()
    this.downlinks.pump()
    this.copies.committed()
    this.waiters.check()
  }

  #crossingTo(member: Member, isCurrent: boolean): Crossing {
    const { store } = this.context
    const { scope = [] } = member
    const kind = relationOf(this.self, member)
    if (kind === 'uplink') return { kind, inherited: store.inherited }
    if (kind !== 'downlink') return { kind: 'peer' }
    // What a gateway has from above was released there, and a site must not need the WAN for its own writes.
    const released = (dots: ReadonlyVector): boolean => store.scope !== undefined || this.release.allows(dots)
    return { kind, scope, projection: isCurrent ? new Share(store, scope) : undefined, released }
  }
}

import type { Dot } from '#crdt/dot'
import type { Refusal } from '#crdt/errors'
import { brokerRole, Election } from '#overlay/election'
import { Grafts } from '#overlay/grafts'
import type { Member, Message, Send } from '#overlay/messages'
import { Malformed } from '#overlay/shape'
import { Tree } from '#overlay/tree'
import { Copies } from './copies.ts'
import { DiffReceiver } from './diff-receiver.ts'
import { DiffSender } from './diff-sender.ts'
import type { Link, LinkContext } from './link.ts'
import { type LinkListener, Neighbourhood } from './neighbourhood.ts'
import { Waiters } from './waiters.ts'
import type { Warnings } from './warnings.ts'

const MISSING_CHECK_MS = 500

/** Joins a node's links to the tree: routes each message to the state machine that it is for. */
export class Mesh implements LinkListener {
  readonly tree: Tree
  readonly grafts: Grafts
  readonly neighbourhood: Neighbourhood
  readonly diffSender: DiffSender
  readonly diffReceiver: DiffReceiver
  readonly election: Election
  readonly copies: Copies
  /** For conditions on the links and the vector. */
  readonly waiters: Waiters
  #checkAt = 0

  constructor(
    private readonly context: LinkContext,
    private readonly self: Member,
    warnings: Warnings,
  ) {
    const { env, store, committer } = context
    const warn = (refusal: Refusal): void => warnings.refused(refusal)
    this.tree = new Tree(self.peer, env.random)
    this.grafts = new Grafts(store.vector, (peer) => this.tree.isBranch(peer))
    this.neighbourhood = new Neighbourhood(context, self, this.tree, warnings, this)
    this.diffSender = new DiffSender(env, warn)
    this.diffReceiver = new DiffReceiver(env, committer, warn)
    this.election = new Election({ id: self.id, peer: self.peer, full: !self.scope }, this.tree)
    this.election.stand(brokerRole(self.region), true)
    this.copies = new Copies(env.clock, self, store, () => this.links)
    this.waiters = new Waiters(env.clock)
  }

  /** The node id of our region's broker. */
  get broker(): string {
    return this.election.winner(brokerRole(this.self.region))?.id ?? this.self.id
  }

  isBroker(now: number): boolean {
    return this.election.holds(brokerRole(this.self.region), now)
  }

  stop(): void {
    this.copies.stop()
    this.waiters.expire()
    this.neighbourhood.stop()
  }

  get links(): Iterable<Link> {
    return this.neighbourhood.links.values()
  }

  /** Whether a neighbour has `dot` on disk. */
  isConfirmed(dot: Dot): boolean {
    for (const link of this.links) if (link.progress.confirmed.covers(dot)) return true
    return false
  }

  /** How many operations the neighbour furthest ahead has that we lack. */
  behind(): number {
    return Math.max(
      0,
      ...Array.from(this.links, (link) => link.progress.confirmed.countBeyond(this.context.store.vector)),
    )
  }

  /** The log has grown. */
  committed(): void {
    for (const link of this.links) link.pump()
    this.copies.committed()
    this.waiters.check()
  }

  tick(now: number): void {
    this.neighbourhood.tick(now)
    this.diffSender.tick(now)
    this.diffReceiver.tick(now)
    if (now >= this.#checkAt) {
      this.#checkAt = now + MISSING_CHECK_MS
      this.grafts.checkMissing(this.context.committer.isBacklogged || this.diffReceiver.progress !== undefined, now)
    }
    this.#reshape(this.tree.tick(now), now)
    this.#elect(now)
    this.copies.tick(now)
    this.waiters.check()
  }

  opened(link: Link): void {
    const now = this.context.env.clock.now()
    this.grafts.add(link.member.peer, link.progress)
    this.#reshape(this.tree.add(link.member.peer, link.dialRttMs, now), now)
  }

  closed(link: Link): void {
    const now = this.context.env.clock.now()
    this.diffSender.wake(link)
    this.diffReceiver.closed(link)
    this.grafts.remove(link.member.peer)
    this.election.remove(link.member.peer)
    this.#reshape(this.tree.remove(link.member.peer, now), now)
  }

  received(link: Link, message: Message): void {
    const { clock } = this.context.env
    const { neighbourhood, tree, grafts } = this
    const { peer } = link.member
    const now = clock.now()
    link.liveness.heard(now)
    switch (message.kind) {
      case 'entries':
        grafts.active(peer, now)
        link.intake.entries(message.entries)
        break
      case 'part':
        grafts.active(peer, now)
        link.intake.part(message.bytes)
        break
      case 'synced':
        link.intake.afterwards(() => {
          if (link.channel.isOpen) grafts.synced(peer)
          this.#reshape([], clock.now())
        })
        break
      case 'mark':
        this.diffReceiver.afterwards(link, () => link.send({ kind: 'ack' }))
        break
      case 'ack':
        link.window.acknowledge(link.liveness.rttMs ?? 0, now)
        this.diffSender.wake(link)
        link.pump()
        break
      case 'graft':
        link.feed.graft()
        link.pump()
        break
      case 'prune':
        link.feed.prune()
        link.pump()
        break
      case 'have':
      case 'digests':
      case 'wantRanges':
        link.send(link.progress.receive(message))
        link.pump()
        this.#reshape([], now)
        break
      case 'pull':
        this.diffSender.pulled(link)
        link.pump()
        break
      case 'offer':
      case 'diffStart':
      case 'diffChunk':
      case 'diffEnd':
        grafts.active(peer, now)
        this.diffReceiver.receive(link, message, now)
        break
      case 'route':
      case 'beatRequest':
        this.#reshape(tree.receive(peer, message, now), now)
        break
      case 'heartbeat':
        link.liveness.receive(message, clock.timeMs(), now)
        neighbourhood.membership.heard(peer, message.degree)
        neighbourhood.checkTwins(link, now)
        break
      case 'ping':
      case 'pong':
        link.send(link.liveness.receive(message, clock.timeMs(), now))
        if (link.liveness.rttMs !== undefined) this.#reshape(tree.measured(peer, link.liveness.rttMs, now), now)
        break
      case 'disconnect':
      case 'forwardJoin':
      case 'shuffle':
      case 'shuffleReply':
        neighbourhood.run(neighbourhood.membership.receive(peer, message, now))
        break
      case 'nominate':
      case 'elected':
        this.election.receive(peer, message)
        this.#elect(now)
        break
      case 'ask':
      case 'tell':
        this.copies.receive(link, message)
        break
      case 'poll':
        link.send(link.progress.announce())
        link.send({ kind: 'polled' })
        break
      case 'polled':
        link.pollsAnswered++
        this.waiters.check()
        break
      case 'twin':
        neighbourhood.warnOfTwin(message.other)
        break
      case 'hello':
      case 'welcome':
        throw new Malformed(`a second ${message.kind}`)
      default:
        message satisfies never
    }
  }

  #elect(now: number): void {
    const peers = [...this.neighbourhood.links.keys()]
    this.neighbourhood.run(this.election.update(peers, peers.length > 0, now))
  }

  /** Sends what the tree said, then opens and closes feeds to match it. */
  #reshape(sends: readonly Send[], now: number): void {
    this.neighbourhood.run(sends)
    for (const { peer, message } of this.grafts.reconcile(now)) {
      const link = this.neighbourhood.links.get(peer)
      // A feed starts from the receiver's vector, so that must be fresh.
      if (message.kind === 'graft') link?.send(link.progress.announce())
      link?.send(message)
    }
  }
}

import { withSendOnly } from '#crdt/scope'
import { NOTHING } from '#crdt/vector'
import type { Degree } from '#overlay/active-view'
import type { Member } from '#overlay/contact'
import type { Crossing } from '#overlay/crossing'
import type { OperationEntry, PatchEntry } from '#overlay/entry'
import { type Carrier, Feed } from '#overlay/feed'
import { Liveness, QUIET_MS } from '#overlay/liveness'
import type { Message, MessageOf } from '#overlay/messages'
import { Progress } from '#overlay/progress'
import { FAST_RTT_MS } from '#overlay/proximity'
import type { Rejoins } from '#overlay/rejoins'
import type { Relation } from '#overlay/relation'
import { Window } from '#overlay/window'
import type { Committer } from '../commit/committer.ts'
import type { Traffic } from '../ports/environment.ts'
import { coalesce, type Environment } from '../ports/environment.ts'
import type { Store } from '../state/store.ts'
import type { Channel } from './channel.ts'
import type { Effort } from './compression.ts'
import type { Inbox } from './inbox.ts'
import { Intake, type OperationCounts } from './intake.ts'
import { nameOf, Parts } from './parts.ts'

/** A heartbeat that comes after this much may have waited behind it. */
const BULK_BYTES = 2048
/** A node with this many cloudlets keeps quiet on the links to further ones. */
const CROWDED = 128

/** What the links of one node share. */
export interface LinkContext {
  readonly env: Environment
  readonly store: Store
  readonly committer: Committer
  readonly operations: OperationCounts
  readonly traffic: Traffic
  /** At the sockets of metered links. */
  readonly metered: Traffic
  readonly inbox: Inbox
}

/** What a heartbeat tells of its sender. */
export interface Standing {
  readonly degree: Degree
  readonly isOutlet: boolean
  readonly crowd: number
}

/** What is settled when a link opens. */
export interface Terms {
  /** The handshake's round trip, which only the side that dialled knows. */
  readonly dialRttMs: number | undefined
  readonly isMetered: boolean
  /** How many other cloudlets the uplink serves. */
  readonly crowd: number
}

/** One neighbour: a feed to it, an intake from it, and what we know of it. */
export class Link implements Carrier {
  readonly progress: Progress
  readonly window = new Window()
  readonly feed: Feed
  readonly intake: Intake
  readonly parts: Parts
  readonly liveness: Liveness
  readonly openedAt: number
  /** How many of our polls the peer has answered. */
  pollsAnswered = 0
  readonly dialRttMs: number | undefined
  /** How many cloudlets the peer serves. */
  crowd: number
  /** Told after each turn of the feed. */
  onPump: () => void = () => {}
  /** Those that it has gone through or heard of, once it has said. */
  rejoins: Rejoins | undefined
  /** Whether the peer reaches the root by a metered link of its own. */
  isOutlet = false
  #isMetered = false
  /** Set from when a metered link proves to be local until the peer has been told. */
  #hasMovedOnSite = false
  /** The socket's bytes at the last tick, and what had come in by the peer's last heartbeat. */
  #counted: Traffic = { sentBytes: 0, receivedBytes: 0 }
  #bytesAtHeartbeat = 0
  #hasFrames = false
  #polls = 0
  readonly #pumpSoon: () => void

  constructor(
    private readonly context: LinkContext,
    readonly channel: Channel,
    readonly member: Member,
    readonly crossing: Crossing,
    { dialRttMs, isMetered, crowd }: Terms,
  ) {
    const { env, store, committer, operations, inbox } = context
    this.openedAt = env.clock.now()
    this.dialRttMs = dialRttMs
    this.crowd = crossing.kind === 'uplink' ? crowd : 0
    this.progress = new Progress(store.vector, crossing.kind === 'downlink' ? crossing.projection?.writers : undefined)
    this.feed = new Feed(store.log, this.progress, this.window, crossing, this)
    this.intake = new Intake(channel, this.progress, committer, operations, {
      scope: crossing.kind === 'downlink' ? withSendOnly(member.scope, member.sendOnly) : store.scope,
      mayInherit: crossing.kind !== 'downlink' && store.scope !== undefined,
    })
    this.parts = new Parts(inbox, env.clock)
    this.liveness = new Liveness(dialRttMs, channel.connection.handshakeMs, this.openedAt)
    this.#isMetered = isMetered
    const quietMs = isMetered ? QUIET_MS.metered : crowd >= CROWDED ? QUIET_MS.crowded : undefined
    this.liveness.setQuiet(this.isCurrent ? quietMs : undefined, this.openedAt)
    this.intake.onStored = () => this.liveness.received(undefined, env.clock.now())
    channel.effort = this.#effort(this.openedAt)
    channel.onFrame = (kind) => {
      const now = env.clock.now()
      this.#hasFrames = true
      this.liveness.heard(now)
      this.liveness.received(kind, now)
    }
    this.#pumpSoon = coalesce(env.clock, () => this.pump())
  }

  get relation(): Relation {
    return this.crossing.kind
  }

  /** Which additions to the wire format it understands. A node of format 1 has 0. */
  get revision(): number {
    return this.channel.revision
  }

  get isCurrent(): boolean {
    return this.revision > 0
  }

  /** Whether either end pays for its bytes. */
  get isMetered(): boolean {
    return this.#isMetered
  }

  /** A peer of format 1 would take silence for death, so a link to one is never quiet. */
  get isQuiet(): boolean {
    return this.liveness.isQuiet
  }

  get traffic(): Traffic {
    return this.channel.connection.traffic()
  }

  get weDialled(): boolean {
    return this.dialRttMs !== undefined
  }

  send(message: Message | undefined): void {
    if (message && this.isQuiet) this.liveness.sent(message.kind, this.context.env.clock.now())
    this.channel.send(message)
  }

  nameOf(entry: OperationEntry | PatchEntry): string {
    return nameOf(entry)
  }

  /** The peer has proved to be on our own site, where bytes are free. */
  moveOnSite(now: number): void {
    if (!this.#isMetered) return
    this.#isMetered = false
    this.#hasMovedOnSite = true
    this.liveness.setQuiet(undefined, now)
  }

  heardHeartbeat(heartbeat: MessageOf<'heartbeat'>, now: number): void {
    const { receivedBytes } = this.traffic
    const mayBeLate = !this.isQuiet && receivedBytes - this.#bytesAtHeartbeat > BULK_BYTES
    this.#bytesAtHeartbeat = receivedBytes
    this.isOutlet = heartbeat.isOutlet === true
    this.crowd = heartbeat.crowd ?? 0
    this.liveness.heartbeat(heartbeat, this.context.env.clock.timeMs(), mayBeLate, now)
  }

  closed(): void {
    this.#count()
    this.parts.save()
  }

  open(): void {
    this.send(this.liveness.ping(this.context.env.clock.now()))
    this.openProgress()
  }

  openProgress(): void {
    this.send(this.progress.open(() => Math.floor(this.context.env.random() * 2 ** 31)))
  }

  /** Asks for the peer's progress as of now. Returns a test of whether it has come. */
  poll(): () => boolean {
    const number = ++this.#polls
    this.send({ kind: 'poll' })
    return () => this.pollsAnswered >= number && this.progress.known
  }

  /** Sends what the feed has ready. */
  pump(): void {
    if (!this.channel.isOpen) return
    for (const message of this.feed.pump(this.context.env.clock.now())) this.send(message)
    if (this.feed.hasMore) this.#pumpSoon()
    this.onPump()
  }

  tick(standing: Standing, now: number): void {
    const { liveness, progress } = this
    if (this.#count()) {
      liveness.heard(now)
      if (!this.#hasFrames) liveness.received(undefined, now)
    }
    this.#hasFrames = false
    if (liveness.isSilent(now)) {
      this.channel.close('silent')
      return
    }
    this.channel.effort = this.#effort(now)
    if (liveness.takeHeartbeat(standing.degree, now)) {
      this.send(this.#heartbeat(standing))
      // Progress rides with the heartbeat, so a last write is never stranded and an idle link stays quiet.
      this.send(progress.announce())
    } else if (liveness.takeAnswer(now)) {
      this.send(progress.confirm() ?? { kind: 'have', vector: NOTHING, whole: false })
    }
    this.send(liveness.ping(now))
    // A gap may have come due.
    if (this.relation === 'downlink' && !this.isCurrent) this.pump()
  }

  #heartbeat({ degree, isOutlet, crowd }: Standing): Message {
    const onSite = this.#hasMovedOnSite || undefined
    this.#hasMovedOnSite = false
    return {
      kind: 'heartbeat',
      timeMs: this.context.env.clock.timeMs(),
      degree,
      onSite,
      isOutlet: isOutlet || undefined,
      crowd: crowd || undefined,
    }
  }

  #effort(now: number): Effort {
    if (this.#isMetered || this.window.isNarrow(now)) return 'all'
    return (this.liveness.rttMs ?? 0) > FAST_RTT_MS ? 'bulk' : 'none'
  }

  /** Adds what has passed the socket to the metered bytes. Says whether any came in. */
  #count(): boolean {
    const [before, traffic] = [this.#counted, this.traffic]
    this.#counted = traffic
    if (this.#isMetered) {
      this.context.metered.sentBytes += traffic.sentBytes - before.sentBytes
      this.context.metered.receivedBytes += traffic.receivedBytes - before.receivedBytes
    }
    return traffic.receivedBytes > before.receivedBytes
  }
}

import type { Degree } from './active-view.ts'
import type { Message, MessageOf } from './messages.ts'

const HEARTBEAT_MS = 2000
/** Four missed heartbeats on a good link. On a slow one, TCP may need to send a packet several times over. */
export const SILENCE_MS = 8000
const PATIENCE = { fromRttMs: 700, factor: 24, queues: 2, mostMs: 120_000 }
/** Timeouts allow for this many round trips, and on a good link those take no longer than the second figure. */
const SLACK_ROUND_TRIPS = 3
const GOOD_MS = 1000
/** A handshake takes at least this many round trips. */
const HANDSHAKE_ROUND_TRIPS = 5
/**
 * On a quiet link the ends take turns, so something passes every 50 s: nginx drops a connection after 60. Whatever
 * else is sent there gets an answer within `answerMs`, and so a dead link shows as soon as it is used. The links of a
 * crowded hub are quiet too, since their heartbeats would be most of its work.
 */
export const QUIET_MS = { metered: 100_000, crowded: 30_000 }
const QUIET = { answerMs: 4000, graceMs: 2000 }
/** The first pings come quickly, as a round trip measured during start-up is often far too long. */
const PING_MS = { first: 500, most: 30_000 }
const CHALLENGE_MS = 1000
/** Clocks that differ by more than this do not agree. */
export const MAX_SKEW_MS = 10_000
const RTT_SAMPLES = 8

/** These are answers themselves. */
const UNANSWERED: ReadonlySet<Message['kind']> = new Set(['heartbeat', 'have', 'ack', 'pong', 'fragmentAck', 'polled'])

/** Whether a neighbour is still there, how far away it is, and what its clock says. */
export class Liveness {
  /** The peer's wall clock minus ours, once it is known. */
  clockSkewMs: number | undefined
  /** What the peer's wall clock said last. Unlike the skew, it stays true when our own clock jumps. */
  reportedTimeMs: number | undefined
  /** How long data has lately waited in the network. */
  queueMs = 0
  /** On a quiet link, the time between one end's heartbeats. */
  #quietMs: number | undefined
  #heardAt: number
  #challengedUntil: number | undefined
  /** Since when the peer has owed us an answer, and when we owe it one. */
  #awaitedSince: number | undefined
  #answerAt: number | undefined
  #heartbeatAt = 0
  #toldDegree: Degree | undefined
  #pingAt = 0
  #pingGapMs = PING_MS.first
  #pingSentAt: number | undefined
  #rtts: number[] = []

  constructor(
    /** Known only to the side that dialled. */
    private readonly dialRttMs: number | undefined,
    private readonly handshakeMs: number,
    now: number,
  ) {
    this.#heardAt = now
    if (dialRttMs !== undefined) this.#rtts.push(dialRttMs)
  }

  /** The least of the recent round trips: the longer ones measure queues, not distance. */
  get rttMs(): number | undefined {
    return this.#rtts.length > 0 ? Math.min(...this.#rtts) : undefined
  }

  /** The same, or a guess until it has been measured. */
  get likelyRttMs(): number {
    return this.rttMs ?? this.handshakeMs / HANDSHAKE_ROUND_TRIPS
  }

  /** Whether enough has been measured to tell a slow link from a busy start. */
  get isMeasured(): boolean {
    return this.#rtts.length >= 3
  }

  /** How long the peer may be silent when it should speak. */
  get patienceMs(): number {
    const beyondMs = Math.max(0, this.likelyRttMs - PATIENCE.fromRttMs)
    const ms = SILENCE_MS + PATIENCE.factor * beyondMs + PATIENCE.queues * this.queueMs
    return Math.min(PATIENCE.mostMs, ms)
  }

  /** What to add to a timeout that suits a good link. */
  get slackMs(): number {
    const ms = SLACK_ROUND_TRIPS * this.likelyRttMs + this.queueMs
    return Math.min(PATIENCE.mostMs, Math.max(0, ms - GOOD_MS))
  }

  get isQuiet(): boolean {
    return this.#quietMs !== undefined
  }

  /** Both ends must agree, and each hears of a change from the heartbeat that follows it. */
  setQuiet(quietMs: number | undefined, now: number): void {
    if (quietMs === this.#quietMs) return
    this.#quietMs = quietMs
    this.#heardAt = this.#heartbeatAt = now
  }

  get heardAt(): number {
    return this.#heardAt
  }

  /** Any byte is a sign of life. */
  heard(now: number): void {
    this.#heardAt = now
    this.#awaitedSince = this.#challengedUntil = undefined
  }

  sent(kind: Message['kind'], now: number): void {
    if (!UNANSWERED.has(kind)) this.#awaitedSince ??= now
  }

  /** Without a `kind`, part of a frame has come, or what came earlier has reached our disk. */
  received(kind: Message['kind'] | undefined, now: number): void {
    if (!kind || !UNANSWERED.has(kind)) this.#answerAt ??= now + QUIET.answerMs
  }

  /** Says, once, that it is time to answer on a quiet link. */
  takeAnswer(now: number): boolean {
    if (this.#answerAt === undefined || now < this.#answerAt) return false
    this.#answerAt = undefined
    return this.isQuiet
  }

  /** There is reason to think the peer dead, so it gets one ping and little time to answer. */
  challenge(now: number): Message | undefined {
    this.#challengedUntil ??= now + CHALLENGE_MS + 2 * this.likelyRttMs + this.queueMs
    this.#pingAt = now
    return this.ping(now)
  }

  isSilent(now: number): boolean {
    if (now > (this.#challengedUntil ?? now)) return true
    if (this.#quietMs === undefined) return now - this.#heardAt > this.patienceMs
    const dueAt = Math.min(this.#heardAt + this.#quietMs, this.#awaitedSince ?? Number.POSITIVE_INFINITY)
    return now - dueAt > QUIET.graceMs + this.patienceMs
  }

  /** Says, once, that a heartbeat is due. One goes early when our degree has changed, since the peer evicts by it. */
  takeHeartbeat(degree: Degree, now: number): boolean {
    const isTold = this.isQuiet || (degree.all === this.#toldDegree?.all && degree.random === this.#toldDegree.random)
    if (now < this.#heartbeatAt && isTold) return false
    this.#heartbeatAt = now + (this.#quietMs ?? HEARTBEAT_MS)
    this.#toldDegree = degree
    return true
  }

  ping(now: number): Message | undefined {
    if (now < this.#pingAt || this.#pingSentAt !== undefined) return undefined
    if (this.isQuiet && this.isMeasured && this.#challengedUntil === undefined) return undefined
    this.#pingSentAt = now
    this.#pingAt = now + this.#pingGapMs
    this.#pingGapMs = Math.min(PING_MS.most, this.#pingGapMs * 4)
    return { kind: 'ping' }
  }

  pong(now: number): void {
    if (this.#pingSentAt === undefined) return
    this.#rtts = [...this.#rtts.slice(1 - RTT_SAMPLES), now - this.#pingSentAt]
    this.queueMs = now - this.#pingSentAt - this.likelyRttMs
    this.#pingSentAt = undefined
    // Timeouts should not stay long once the queue has gone.
    if (this.queueMs > GOOD_MS) this.#pingAt = Math.min(this.#pingAt, now + HEARTBEAT_MS)
  }

  /** A heartbeat that `mayBeLate`, behind bulk data, makes the peer's clock seem slow. It proves only a fast one. */
  heartbeat({ timeMs }: MessageOf<'heartbeat'>, ownTimeMs: number, mayBeLate: boolean, now: number): void {
    const skewMs = Math.round(timeMs + (this.rttMs ?? 0) / 2 - ownTimeMs)
    this.reportedTimeMs = timeMs
    if (skewMs > -MAX_SKEW_MS || (!mayBeLate && -skewMs > MAX_SKEW_MS + this.patienceMs - SILENCE_MS)) {
      this.clockSkewMs = skewMs
    }
    if (this.#quietMs !== undefined && this.dialRttMs === undefined) {
      this.#heartbeatAt = Math.min(this.#heartbeatAt, now + this.#quietMs / 2)
    }
  }
}

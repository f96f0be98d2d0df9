import type { Degree } from './active-view.ts'
import type { Message, MessageOf } from './messages.ts'

const HEARTBEAT_MS = 2000
/** Four missed heartbeats: noticed within 10 s, with room for a link that takes seconds to answer. */
export const SILENCE_MS = 8000
/** The first pings come quickly, as a round trip measured during start-up is often far too long. */
const PING_MS = { first: 500, most: 30_000 }
const CHALLENGE_MS = 1000
/** Clocks that differ by more than this do not agree. */
export const MAX_SKEW_MS = 10_000
const RTT_SAMPLES = 8

/** Whether a neighbour is still there, how far away it is, and what its clock says. */
export class Liveness {
  /** The peer's wall clock minus ours, once it is known. */
  clockSkewMs: number | undefined
  /** What the peer's wall clock said last. Unlike the skew, it stays true when our own clock jumps. */
  reportedTimeMs: number | undefined
  #heardAt: number
  #heartbeatAt = 0
  #toldDegree: Degree | undefined
  #pingAt = 0
  #pingGapMs = PING_MS.first
  #pingSentAt: number | undefined
  #rtts: number[] = []

  constructor(rttMs: number | undefined, now: number) {
    this.#heardAt = now
    if (rttMs !== undefined) this.#rtts.push(rttMs)
  }

  /** The least of the recent round trips: the longer ones measure queues, not distance. */
  get rttMs(): number | undefined {
    return this.#rtts.length > 0 ? Math.min(...this.#rtts) : undefined
  }

  /** Whether enough has been measured to tell a slow link from a busy start. */
  get isMeasured(): boolean {
    return this.#rtts.length >= 3
  }

  /** Any frame is a sign of life. */
  heard(now: number): void {
    this.#heardAt = now
  }

  /** There is reason to think the peer dead, so it gets one ping and little time to answer. */
  challenge(now: number): Message | undefined {
    this.#heardAt = Math.min(this.#heardAt, now - SILENCE_MS + CHALLENGE_MS + 2 * (this.rttMs ?? 0))
    this.#pingAt = now
    return this.ping(now)
  }

  isSilent(now: number): boolean {
    return now - this.#heardAt > SILENCE_MS
  }

  /** A heartbeat goes early when our degree has changed, since the peer evicts by it. */
  heartbeat(degree: Degree, timeMs: number, now: number): Message | undefined {
    if (now < this.#heartbeatAt && degree.all === this.#toldDegree?.all && degree.random === this.#toldDegree.random) {
      return undefined
    }
    this.#heartbeatAt = now + HEARTBEAT_MS
    this.#toldDegree = degree
    return { kind: 'heartbeat', timeMs, degree }
  }

  ping(now: number): Message | undefined {
    if (now < this.#pingAt || this.#pingSentAt !== undefined) return undefined
    this.#pingSentAt = now
    this.#pingAt = now + this.#pingGapMs
    this.#pingGapMs = Math.min(PING_MS.most, this.#pingGapMs * 4)
    return { kind: 'ping' }
  }

  receive(message: MessageOf<'heartbeat' | 'ping' | 'pong'>, timeMs: number, now: number): Message | undefined {
    if (message.kind === 'ping') return { kind: 'pong' }
    if (message.kind === 'heartbeat') {
      this.reportedTimeMs = message.timeMs
      this.clockSkewMs = Math.round(message.timeMs + (this.rttMs ?? 0) / 2 - timeMs)
    } else if (this.#pingSentAt !== undefined) {
      this.#rtts = [...this.#rtts.slice(1 - RTT_SAMPLES), now - this.#pingSentAt]
      this.#pingSentAt = undefined
    }
    return undefined
  }
}

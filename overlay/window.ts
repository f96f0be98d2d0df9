import { expect } from './shape.ts'

export const WINDOW_BYTES = { least: 8 * 1024, first: 32 * 1024, most: 8 * 2 ** 20 }
/** The receiver holds a window in memory, so only a long round trip earns a large one. */
const NEAR = { rttMs: 100, mostBytes: 2 * 2 ** 20 }
/** The window holds what the link carries in two round trips, or in one and this much more. */
const QUEUE_MS = 100
/** A link is narrow if it queues data at less than this rate. It counts as that for a while. */
const NARROW = { queueMs: 50, bytesPerMs: 2000, forMs: 30_000 }

interface Mark {
  readonly bytes: number
  readonly sentAt: number
  /** How much had been acknowledged when it was sent, and when that last changed or the link left rest. */
  readonly acknowledged: number
  readonly since: number
}

/**
 * Back-pressure for one direction of a link: bounds the bytes sent that are not yet on the peer's disk.
 *
 * It follows the rate that the acks show. What is in flight stands in front of heartbeats and tree messages, and is
 * lost when the link breaks, so it is kept to little more than fills the link.
 */
export class Window {
  /** How long the latest mark waited in the network, beyond the round trip. */
  queueMs = 0
  #size = WINDOW_BYTES.first
  #inFlight = 0
  #unmarked = 0
  #acknowledged = 0
  #since = Number.NEGATIVE_INFINITY
  /** Of the bytes that the next ack is for, those from before the last rest. */
  #stale = 0
  #narrowUntil = Number.NEGATIVE_INFINITY
  readonly #marks: Mark[] = []

  get isOpen(): boolean {
    return this.#inFlight < this.#size
  }

  /** How much to put in one frame. */
  get frameBytes(): number {
    return Math.min(Math.floor(this.#size / 4), 60 * 1024)
  }

  /** When the oldest unanswered mark was sent. */
  get waitingSince(): number | undefined {
    return this.#marks[0]?.sentAt
  }

  /** Whether the link is so slow that compressing saves time. */
  isNarrow(now: number): boolean {
    return now < this.#narrowUntil
  }

  /** Counts bytes as sent, and says whether a mark must follow them. */
  spend(bytes: number, now: number): boolean {
    if (this.#marks.length === 0 && now - this.#since > QUEUE_MS) {
      // The link leaves rest. What trickled out earlier has arrived long ago, and says nothing of the rate.
      this.#since = now
      this.#stale = this.#unmarked
    }
    this.#inFlight += bytes
    this.#unmarked += bytes
    if (this.#unmarked < this.#size / 4) return false
    this.#marks.push({ bytes: this.#unmarked, sentAt: now, acknowledged: this.#acknowledged, since: this.#since })
    this.#unmarked = 0
    return true
  }

  /** `heldMs` is how long the peer took to store what the mark followed. */
  acknowledge(rttMs: number, heldMs: number, now: number): void {
    const mark = this.#marks.shift()
    expect(mark, 'a mark before an ack')
    this.#inFlight -= mark.bytes
    this.#acknowledged += mark.bytes - this.#stale
    this.#stale = 0
    this.#since = now
    this.queueMs = Math.max(0, now - mark.sentAt - heldMs - rttMs)

    const bytesPerMs = (this.#acknowledged - mark.acknowledged) / Math.max(1, now - mark.since)
    const spareMs = Math.max(rttMs, QUEUE_MS)
    const fitting = bytesPerMs * (rttMs + heldMs + spareMs)
    // A low rate without a queue only shows that there was little to send, or that the window was too small.
    const isEmpty = this.queueMs < spareMs / 8
    const size =
      this.queueMs > spareMs ? Math.max(fitting, this.#size / 2) : Math.max(fitting * (isEmpty ? 3 : 1), this.#size)
    const most = Math.min(WINDOW_BYTES.most, NEAR.mostBytes * Math.max(1, rttMs / NEAR.rttMs))
    // Unmarked bytes alone must never fill the window, or no ack would come to open it.
    this.#size = Math.round(Math.max(WINDOW_BYTES.least, 2 * this.#unmarked, Math.min(most, size, 2 * this.#size)))
    if (this.queueMs > NARROW.queueMs && bytesPerMs < NARROW.bytesPerMs) this.#narrowUntil = now + NARROW.forMs
  }
}

import { expect } from './shape.ts'

export const WINDOW_BYTES = { least: 16 * 1024, first: 128 * 1024, most: 2 * 2 ** 20 }
/** The window shrinks when it adds more than this to the link's round trip. */
const QUEUE_MS = 500

/**
 * Back-pressure for one direction of a link: bounds the bytes sent that are not yet on the peer's disk.
 *
 * It also bounds them in time. Whatever is in flight stands in front of heartbeats and tree messages, so
 * on a slow link the window shrinks until those wait for a fraction of a second, not for minutes.
 */
export class Window {
  #size = WINDOW_BYTES.first
  #inFlight = 0
  #unmarked = 0
  readonly #marks: Array<{ readonly bytes: number; readonly sentAt: number }> = []

  get isOpen(): boolean {
    return this.#inFlight < this.#size
  }

  /** How much to put in one frame. */
  get frameBytes(): number {
    return Math.min(this.#size / 4, 60 * 1024)
  }

  /** When the oldest unanswered mark was sent. */
  get waitingSince(): number | undefined {
    return this.#marks[0]?.sentAt
  }

  /** Counts bytes as sent, and says whether a mark must follow them. */
  spend(bytes: number, now: number): boolean {
    this.#inFlight += bytes
    this.#unmarked += bytes
    if (this.#unmarked < this.#size / 4) return false
    this.#marks.push({ bytes: this.#unmarked, sentAt: now })
    this.#unmarked = 0
    return true
  }

  acknowledge(rttMs: number, now: number): void {
    const mark = this.#marks.shift()
    expect(mark, 'a mark before an ack')
    this.#inFlight -= mark.bytes
    const size = this.#size * (now - mark.sentAt > rttMs + QUEUE_MS ? 0.75 : 1.25)
    // Unmarked bytes alone must never fill the window, or no ack would come to open it.
    this.#size = Math.max(WINDOW_BYTES.least, 2 * this.#unmarked, Math.min(WINDOW_BYTES.most, Math.round(size)))
  }
}

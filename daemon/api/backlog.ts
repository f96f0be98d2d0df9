/**
 * A catch-up's pages are kept small beyond the first size, and only those go on beyond the second. Beyond the third,
 * watchers are cut off.
 */
const BACKLOG_BYTES = { roomy: 40 * 2 ** 20, full: 44 * 2 ** 20, most: 64 * 2 ** 20 }
/** A page up to this size never waits, so that watchers of large values cannot hold up the others. */
const SMALL_BYTES = 16 * 1024
/** A watcher that has taken nothing for this long gives way to a page that waits for room. */
const STUCK_MS = 30_000
const CHECK_MS = 20

export interface Holder {
  /** Ends its stream, and lets go of all that it holds. */
  cut(): void
}

/** The memory of the events that a node's watchers have yet to read. A watcher that is cut off can resume. */
export class Backlog {
  #bytes = 0
  /** When each last took something, the longest ago first. */
  readonly #holders = new Map<Holder, number>()
  /** The catch-ups that wait, in order, and the size of each one's page. */
  readonly #line = new Map<() => void, number>()
  #isServing = false

  /** How large a page may be without having to wait. */
  get roomBytes(): number {
    return this.#bytes < BACKLOG_BYTES.roomy ? BACKLOG_BYTES.full - this.#bytes : SMALL_BYTES
  }

  /** Any page fits beside a small backlog. */
  fits(bytes: number): boolean {
    return bytes <= this.roomBytes || this.#bytes < BACKLOG_BYTES.full / 8
  }

  add(holder: Holder, bytes: number): void {
    this.#bytes += bytes
    if (!this.#holders.has(holder)) this.#holders.set(holder, performance.now())
    if (this.#bytes <= BACKLOG_BYTES.most) return
    for (const [slowest] of this.#holders) if (this.#bytes > BACKLOG_BYTES.most) slowest.cut()
  }

  /** `holder` has passed on more of its events, which has freed `bytes`. */
  moved(holder: Holder, bytes: number, holdsMore: boolean): void {
    this.#bytes -= bytes
    this.#holders.delete(holder)
    if (holdsMore) this.#holders.set(holder, performance.now())
  }

  /** Calls `proceed` when `bytes` fit, unless the function that it returns is called first. */
  awaitRoom(bytes: number, proceed: () => void): () => void {
    this.#line.set(proceed, bytes)
    if (!this.#isServing) setImmediate(() => this.#serve())
    this.#isServing = true
    return () => this.#line.delete(proceed)
  }

  /** One catch-up in each turn of the event loop, so that a crowd of them does not hold up requests and links. */
  #serve(): void {
    this.#isServing = this.#line.size > 0
    if (!this.#isServing) return
    const proceed = this.#firstThatFits()
    if (proceed) this.#line.delete(proceed)
    proceed?.()
    if (proceed || this.#cutStuck()) setImmediate(() => this.#serve())
    else setTimeout(() => this.#serve(), CHECK_MS).unref()
  }

  #firstThatFits(): (() => void) | undefined {
    for (const [proceed, bytes] of this.#line) if (this.fits(bytes)) return proceed
    return undefined
  }

  #cutStuck(): boolean {
    const [[slowest, movedAt] = [undefined, 0]] = this.#holders
    if (!slowest || performance.now() - movedAt < STUCK_MS) return false
    slowest.cut()
    return true
  }
}

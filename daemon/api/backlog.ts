/** A catch-up reads on only below the first size. Beyond the second, watchers are cut off. */
const BACKLOG_BYTES = { roomy: 24 * 2 ** 20, most: 56 * 2 ** 20 }
/** A watcher that has taken nothing for this long gives way to a catch-up that waits for room. */
const STUCK_MS = 3000

export interface Holder {
  /** Ends its stream, and lets go of all that it holds. */
  cut(): void
}

/** The memory of the events that a node's watchers have yet to read. A watcher that is cut off can resume. */
export class Backlog {
  #bytes = 0
  /** When each last took something, the longest ago first. */
  readonly #holders = new Map<Holder, number>()
  /** The last is served first, so that a crowd of stuck watchers does not keep out one that came after them. */
  readonly #line: Array<() => void> = []
  #cancelTurn: (() => void) | undefined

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
    if (bytes > 0) this.#schedule()
  }

  /** Calls `proceed` when there is room for a page, unless the function that it returns is called first. */
  awaitRoom(proceed: () => void): () => void {
    this.#line.push(proceed)
    this.#schedule()
    return () => {
      if (this.#line.includes(proceed)) this.#line.splice(this.#line.indexOf(proceed), 1)
    }
  }

  get #hasRoom(): boolean {
    return this.#bytes < BACKLOG_BYTES.roomy
  }

  /** One catch-up in each turn of the event loop, so that its page is counted before the next may read. */
  #schedule(): void {
    if (this.#line.length === 0) return
    this.#cancelTurn?.()
    if (this.#hasRoom) {
      const turn = setImmediate(() => this.#turn())
      this.#cancelTurn = () => clearImmediate(turn)
    } else {
      const [movedAt = 0] = this.#holders.values()
      const turn = setTimeout(() => this.#turn(), Math.max(1, movedAt + STUCK_MS - performance.now())).unref()
      this.#cancelTurn = () => clearTimeout(turn)
    }
  }

  #turn(): void {
    for (const [holder, movedAt] of this.#holders) {
      if (this.#hasRoom || performance.now() - movedAt < STUCK_MS) break
      holder.cut()
    }
    if (this.#hasRoom) this.#line.pop()?.()
    this.#schedule()
  }
}

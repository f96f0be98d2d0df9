/** Reads for one part of the page. Each cancels the one before, so a slow reply never replaces a newer one. */
export class LatestRead {
  #running: AbortController | undefined

  get isRunning(): boolean {
    return this.#running !== undefined
  }

  /** Calls `show` with the outcome, unless another read has started since. */
  async run<T>(read: (signal: AbortSignal) => Promise<T>, show: (outcome: T | Error) => void): Promise<void> {
    this.#running?.abort()
    this.#running = new AbortController()
    const { signal } = this.#running
    const outcome = await read(signal).catch((error: Error) => error)
    if (signal.aborted) return
    this.#running = undefined
    show(outcome)
  }
}

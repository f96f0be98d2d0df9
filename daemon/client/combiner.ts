import { CoppiceError, type CoppiceErrorCode } from './errors.ts'

/** Smaller than all that may be waiting, so that the node works on one request while we prepare the next. */
const REQUEST = { calls: 128, size: 256 * 1024 }
/** The refusals that one call can bring on a whole request. */
const CONTAGIOUS = new Set<CoppiceErrorCode>(['invalid', 'wrong_type', 'too_large', 'not_found', 'not_held', 'damaged'])

interface Waiting<Item, Result> {
  readonly item: Item
  resolve(result: Result): void
  reject(error: unknown): void
}

/**
 * Sends the calls that are made in one turn of the event loop as one request. A refused request has changed
 * nothing, so it is halved and sent again until each call has its own answer.
 */
export class Combiner<Item, Result> {
  #waiting: Array<Waiting<Item, Result>> = []
  #size = 0

  constructor(private readonly send: (items: Item[]) => Promise<readonly Result[]>) {}

  add(item: Item, size: number): Promise<Result> {
    if (this.#waiting.length >= REQUEST.calls || this.#size + size > REQUEST.size) this.#flush()
    if (this.#waiting.length === 0) setImmediate(() => this.#flush())
    this.#size += size
    return new Promise((resolve, reject) => this.#waiting.push({ item, resolve, reject }))
  }

  #flush(): void {
    if (this.#waiting.length > 0) void this.#run(this.#waiting)
    this.#waiting = []
    this.#size = 0
  }

  async #run(calls: ReadonlyArray<Waiting<Item, Result>>): Promise<void> {
    try {
      const results = await this.send(calls.map(({ item }) => item))
      for (const [index, { resolve }] of calls.entries()) resolve(results[index] as Result)
    } catch (error) {
      if (calls.length > 1 && error instanceof CoppiceError && CONTAGIOUS.has(error.code) && !error.mayHaveApplied) {
        await this.#run(calls.slice(0, calls.length / 2))
        await this.#run(calls.slice(calls.length / 2))
      } else {
        for (const { reject } of calls) reject(error)
      }
    }
  }
}

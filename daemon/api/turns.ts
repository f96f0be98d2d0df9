import { Refusal } from '#crdt/errors'

const MAX_IN_LINE = 4

/** Lets one request at a time do work that needs a thread, or room on the disk. */
export class Turns {
  #last = Promise.resolve()
  #inLine = 0

  constructor(private readonly what: string) {}

  /** Waits for its turn, and resolves to the function that ends it. */
  async take(): Promise<() => void> {
    if (this.#inLine >= MAX_IN_LINE) {
      throw new Refusal(
        'overloaded',
        `This node has ${MAX_IN_LINE} ${this.what} to do already. Retry when they are done.`,
      )
    }
    const before = this.#last
    const { promise, resolve } = Promise.withResolvers<void>()
    this.#inLine++
    this.#last = promise.then(() => void this.#inLine--)
    await before
    return resolve
  }
}

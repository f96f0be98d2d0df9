import { Refusal } from '#crdt/errors'

/** For all requests in progress, with their bodies and the replies that are not yet sent. */
const BUDGET_BYTES = 48 * 2 ** 20
/** Up to this size a request is never refused, so that large ones cannot crowd out the ordinary. */
const SMALL_BYTES = 40 * 1024

/** The memory that requests may hold. Small ones are bounded by their number, which the server limits. */
export class Budget {
  heldBytes = 0
}

/** One request's part of the budget. */
export class Share {
  #bytes = 0

  constructor(private readonly budget: Budget) {}

  get isSmall(): boolean {
    return this.#bytes <= SMALL_BYTES
  }

  /** Refuses unless `bytes` more would fit now. A request that has the node to itself always fits. */
  checkRoom(bytes: number): void {
    const own = this.#bytes + bytes
    const others = this.budget.heldBytes - this.#bytes
    if (own > SMALL_BYTES && own + others > BUDGET_BYTES && others > BUDGET_BYTES / 8) {
      throw new Refusal('overloaded', 'Too many large requests are in progress on this node. Retry shortly.')
    }
  }

  take(bytes: number): void {
    this.checkRoom(bytes)
    this.#bytes += bytes
    this.budget.heldBytes += bytes
  }

  raiseTo(bytes: number): void {
    if (bytes > this.#bytes) this.take(bytes - this.#bytes)
  }

  release(): void {
    this.budget.heldBytes -= this.#bytes
    this.#bytes = 0
  }

  /** A large share lasts to the end of this turn, or many large reads could each hold up the event loop within it. */
  releaseAfterTurn(): void {
    if (this.isSmall) this.release()
    else setImmediate(() => this.release())
  }
}

import { type ReadonlyVector, Vector } from '#crdt/vector'
import type { Link } from '../links/link.ts'
import type { Copies } from './copies.ts'

/** A full node that has known others waits this long for one before it acts as if it were alone. */
const ALONE_MS = 2000
const ASK_MS = 1000

/**
 * When a full node may tell a cloudlet of operations: once another full node has them on disk.
 * Otherwise its death would leave the cloudlet with a past that no full node can ever get.
 */
export class Release {
  /** What another full node has confirmed, beyond what the links have announced. */
  readonly #shared = new Vector()
  #asking = false
  /** Whether a feed has been told to wait, and not been woken since. */
  #isAwaited = false
  #accompaniedAt: number | undefined
  #isAlone = true

  constructor(
    private readonly ours: ReadonlyVector,
    private readonly copies: Copies,
    private readonly fullLinks: () => Link[],
    /** More may be released now. */
    private readonly onChange: () => void,
  ) {}

  expectCompany(now: number): void {
    this.#accompaniedAt = now
    this.#isAlone = false
  }

  tick(now: number): void {
    if (this.fullLinks().length > 0) {
      this.expectCompany(now)
      // There was nobody to ask, or no answer, and no commit need ever come to try again.
      if (this.#isAwaited && !this.#asking) this.#wake()
    }
    if (this.#isAlone || now - (this.#accompaniedAt ?? now) < ALONE_MS) return
    this.#isAlone = true
    this.#wake()
  }

  /** If the answer is no, it sets about changing that. */
  allows(dots: ReadonlyVector): boolean {
    const links = this.fullLinks()
    if (this.#isAlone && links.length === 0) return true
    if (this.#unshared(dots, links).size === 0) return true
    this.#isAwaited = true
    if (!this.#asking && links.length > 0) void this.#ask(links)
    return false
  }

  #unshared(dots: ReadonlyVector, links: readonly Link[]): Vector {
    return links.reduce((rest, { progress }) => rest.beyond(progress.confirmed), dots).beyond(this.#shared)
  }

  /** Announcements are slow, and a cloudlet's own buckets are waiting behind this. */
  async #ask(links: readonly Link[]): Promise<void> {
    this.#asking = true
    const dots = this.#unshared(this.ours, links)
    const slackMs = Math.min(...links.map(({ liveness }) => liveness.slackMs))
    const copies = await this.copies.gather({ dots, buckets: undefined }, 2, ASK_MS + slackMs)
    if (copies === 2) this.#shared.join(dots)
    this.#asking = false
    if (copies === 2) this.#wake()
  }

  #wake(): void {
    this.#isAwaited = false
    this.onChange()
  }
}

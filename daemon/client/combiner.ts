import { messageOf } from '#crdt/errors'
import { bucketOf } from '#crdt/scope'
import { platform } from '#platform'
import { CoppiceError, type CoppiceErrorCode } from './errors.ts'

/** Smaller than all that may be waiting, so that the node works on one request while we prepare the next. */
const REQUEST = { calls: 128, size: 256 * 1024 }
/** The refusals that one call can bring on a whole request. */
const CONTAGIOUS = new Set<CoppiceErrorCode>([
  'invalid',
  'forbidden',
  'guarded',
  'wrong_type',
  'too_large',
  'not_found',
  'damaged',
])

interface Waiting<Item, Result> {
  readonly item: Item
  /** Names the buckets that it needs. */
  readonly buckets: string
  resolve(result: Result): void
  reject(error: unknown): void
}

/**
 * Sends the calls that are made in one turn of the event loop as one request. A refused request has changed
 * nothing, so it is split and sent again until each call has its own answer.
 */
export class Combiner<Item, Result> {
  #waiting: Array<Waiting<Item, Result>> = []
  #size = 0

  /** `send` is told whether the items need different buckets, and so perhaps different nodes. */
  constructor(private readonly send: (items: Item[], isMixed: boolean) => Promise<readonly Result[]>) {}

  add(item: Item, size: number, keys: readonly string[]): Promise<Result> {
    if (this.#waiting.length >= REQUEST.calls || this.#size + size > REQUEST.size) this.#flush()
    if (this.#waiting.length === 0) platform.defer(() => this.#flush())
    this.#size += size
    const buckets =
      keys.length === 1 ? bucketOf(String(keys[0])) : [...new Set(keys.map((key) => bucketOf(String(key))))].join('/')
    return new Promise((resolve, reject) => this.#waiting.push({ item, buckets, resolve, reject }))
  }

  #flush(): void {
    if (this.#waiting.length > 0) void this.#run(this.#waiting)
    this.#waiting = []
    this.#size = 0
  }

  async #run(calls: ReadonlyArray<Waiting<Item, Result>>): Promise<void> {
    const isMixed = calls.some(({ buckets }) => buckets !== calls[0]?.buckets)
    try {
      const results = await this.send(
        calls.map(({ item }) => item),
        isMixed,
      )
      for (const [index, { resolve }] of calls.entries()) resolve(results[index] as Result)
    } catch (error) {
      const code = error instanceof CoppiceError && calls.length > 1 ? error.code : undefined
      const isDoubtful = error instanceof CoppiceError && error.mayHaveApplied
      if (code === 'not_held' && isMixed && !isDoubtful) {
        // Side by side, so that those which this node can serve do not wait for a holder of the others.
        const groups = new Set(calls.map(({ buckets }) => buckets))
        await Promise.all([...groups].map((group) => this.#run(calls.filter(({ buckets }) => buckets === group))))
      } else if (code && CONTAGIOUS.has(code) && !isDoubtful) {
        await this.#run(calls.slice(0, calls.length / 2))
        await this.#run(calls.slice(calls.length / 2))
      } else {
        for (const { reject } of calls) reject(code && CONTAGIOUS.has(code) ? undecided(error) : error)
      }
    }
  }
}

/** The refusal is meant for one of the calls, and to find out which could apply the others twice. */
function undecided(refusal: unknown): CoppiceError {
  const error = new CoppiceError(
    'unreachable',
    `A request with this write had no answer, and its retry was refused for one of its writes: ${messageOf(refusal)}`,
  )
  error.mayHaveApplied = true
  return error
}

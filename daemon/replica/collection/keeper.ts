import { type CellId, FIELD, isFleeting, kindOf, nameOf } from '#crdt/cell-id'
import { cellsIn } from '#crdt/ranges'
import type { Row } from '#crdt/rows'
import { putCell } from '#crdt/summary'
import { type ReadonlyVector, Vector } from '#crdt/vector'
import { placeOfBucket } from '#crdt/writers'
import { payloadBytes } from '#overlay/cell-shapes'
import type { Committer } from '../commit/committer.ts'
import type { Writer } from '../commit/writer.ts'
import type { Environment } from '../ports/environment.ts'
import type { Store } from '../state/store.ts'
import { roundMs } from './sweep.ts'

const PAGE = 512
/** While more is here than should be, it looks this often for news of its delivery. */
const RETRY_MS = 10_000
/** Ages are told apart to within about 4%. */
const STEPS_PER_DOUBLING = 16

/** How much of what is delivered a cloudlet keeps of the buckets that it only sends. */
export interface Keep {
  readonly keepMs: number
  readonly keepBytes: number
}

export interface Delivery {
  /** Resolves to whether a full node has `dots`, and has made sure that another has if it knows one. */
  isReleased(dots: ReadonlyVector): Promise<boolean>
  uplinkHas(): ReadonlyVector | undefined
  isShortOfRoom(): boolean
}

/** Drops a device's own values once they are delivered and old. It never drops one that is not delivered. */
export class Keeper {
  /** Since the node started. */
  dropped = 0
  #released = new Vector()
  #isRunning = false
  #dueAt = 0
  #retryAt = Number.POSITIVE_INFINITY
  #writtenBytes = 0

  constructor(
    private readonly env: Environment,
    private readonly sendOnly: readonly string[],
    private readonly keep: Keep,
    private readonly parts: { readonly store: Store; readonly committer: Committer; readonly writer: Writer },
    private readonly delivery: Delivery,
  ) {}

  wrote(bytes: number): void {
    this.#writtenBytes += bytes
  }

  tick(now: number): void {
    // A full node that has lost its disk takes back its word.
    const has = this.delivery.uplinkHas()
    if (has && !has.coversAll(this.#released)) this.#released = this.#released.meet(has)
    const isDue = now >= this.#dueAt || this.#writtenBytes > this.keep.keepBytes / 8
    if (!this.#isRunning && (isDue || now >= this.#retryAt)) void this.#run(isDue)
  }

  async #run(isDue: boolean): Promise<void> {
    const { clock } = this.env
    this.#isRunning = true
    if (isDue) this.#writtenBytes = 0
    const hasNews = await this.#askForRelease()
    if (isDue || hasNews) {
      const isOverdue = await this.#sweep()
      this.#dueAt = clock.now() + roundMs(this.keep.keepMs)
      this.#retryAt = isOverdue ? 0 : Number.POSITIVE_INFINITY
    }
    if (Number.isFinite(this.#retryAt)) this.#retryAt = clock.now() + RETRY_MS
    this.#isRunning = false
  }

  async #askForRelease(): Promise<boolean> {
    const { writers, delivered } = this.parts.store
    const dots = writers.at(this.sendOnly.map(placeOfBucket)).meet(delivered).beyond(this.#released)
    if (dots.size === 0 || !(await this.delivery.isReleased(dots))) return false
    this.#released.join(dots)
    return true
  }

  /** Says whether anything had to stay for want of delivery. */
  async #sweep(): Promise<boolean> {
    const { store } = this.parts
    const timeMs = this.env.clock.timeMs()
    // One from the future is as stale as an old one: the clock has been set back.
    const ageOf = ({ cell }: Row): number => Math.min(...cell.map((sibling) => Math.abs(timeMs - sibling.timeMs)))
    const stepOf = (row: Row): number => Math.floor(Math.log2(1 + ageOf(row)) * STEPS_PER_DOUBLING)

    // The youngest that fit stay. In the step where the room runs out, the first keys go.
    const sizes: number[] = []
    const keepBytes = this.delivery.isShortOfRoom() ? 0 : this.keep.keepBytes
    if (Number.isFinite(keepBytes)) {
      await this.#eachRow((id, row) => {
        sizes[stepOf(row)] = (sizes[stepOf(row)] ?? 0) + bytesOf(id, row)
      })
    }
    let [lastStep, excess] = [0, (sizes[0] ?? 0) - keepBytes]
    while (excess <= 0 && lastStep < sizes.length) excess += sizes[++lastStep] ?? 0

    let isOverdue = false
    await this.#eachRow((id, row) => {
      const isTooMuch = excess > 0 ? stepOf(row) >= lastStep : Number.isFinite(keepBytes) && stepOf(row) > lastStep
      if (!isTooMuch && ageOf(row) < this.keep.keepMs) return
      if (!row.cell.every((sibling) => this.#released.covers(sibling)) || !this.parts.committer.allowsUnlogged) {
        isOverdue = true
        return
      }
      if (stepOf(row) === lastStep) excess -= bytesOf(id, row)
      store.noteDropped(Vector.of(row.cell))
      putCell(store.unlogged, id, row, [])
      this.dropped++
    })
    return isOverdue
  }

  /** Visits the rows that may be dropped some day, a page at a time, while no draft is open. */
  async #eachRow(visit: (id: CellId, row: Row) => void): Promise<void> {
    const { store, committer, writer } = this.parts
    // A new tally of the running origin would void the total of its old one.
    const mayGo = (id: CellId): boolean =>
      !isFleeting(id) && !(kindOf(id) === FIELD.tally && nameOf(id) === writer.origin)
    const rows = cellsIn(store, this.sendOnly)[Symbol.iterator]()
    for (let isDone = false; !isDone; ) {
      if (store.pressure >= 1 && !committer.checkpointer.refusal) await committer.checkpointer.saveIfPossible()
      await committer.between(() => {
        for (let count = 0; count < PAGE && !isDone; count++) {
          const next = rows.next()
          isDone = next.done === true
          // The scan may be from before later commits.
          const [id] = next.done ? [] : next.value
          const row = id !== undefined && mayGo(id) && store.get(id)
          if (row && row.cell.length > 0) visit(id, row)
        }
      })
    }
  }
}

function bytesOf(id: CellId, { cell }: Row): number {
  return cell.reduce((sum, { payload }) => sum + payloadBytes(payload), id.length)
}

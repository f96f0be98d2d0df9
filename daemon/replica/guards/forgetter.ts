import { type CellId, FIELD, fieldPrefix } from '#crdt/cell-id'
import { Refusal } from '#crdt/errors'
import type { Batch } from '#crdt/write'
import type { Writer } from '../commit/writer.ts'
import { reservedKey } from '../formats/seat.ts'
import { type Guard, isActive } from '../state/seats.ts'
import { isHome, withoutRun } from './holder.ts'
import type { Judge, Setting } from './judge.ts'
import { pagesOf } from './pages.ts'
import { sizeOf, verdictIn } from './verdict.ts'

/** Verdicts lie in order of id, so each round reads them all. It waits until this share of the retention is due. */
const SLACK = 1 / 4
const LOOK_MS = { least: 200, most: 60_000 }

/** Deletes old verdicts, and raises `forgotten` in the same operation, so that no late ask runs a second time. */
export class Forgetter {
  #dueAt = 0
  #isStopped = false

  constructor(
    private readonly setting: Setting,
    private readonly writer: Writer,
    private readonly judge: Judge,
    private readonly retentionMs: number,
    private readonly agreedTimeMs: () => number,
  ) {}

  tick(now: number): void {
    if (now >= this.#dueAt && !this.setting.store.seats.isEmpty) void this.#run()
  }

  stop(): void {
    this.#isStopped = true
  }

  async #run(): Promise<void> {
    const { env, store } = this.setting
    this.#dueAt = Number.POSITIVE_INFINITY
    for (const bucket of [...store.seats.buckets]) {
      const guard = store.seats.get(bucket)
      const untilMs = guard && this.#forgettable(guard)
      if (untilMs === undefined || sizeOf(store, bucket, 'verdicts') === 0) continue
      await this.#forget(bucket, untilMs).catch((error) => {
        if (!(error instanceof Refusal)) throw error
      })
    }
    this.#dueAt = env.clock.now() + Math.min(LOOK_MS.most, Math.max(LOOK_MS.least, this.retentionMs / 16))
  }

  /** The age up to which verdicts can go, if it falls to this node and is worth a round. */
  #forgettable(guard: Guard): number | undefined {
    const { holder } = this.setting
    const { seat, written } = guard
    if (isHome(guard, holder)) {
      const untilMs = this.judge.ageOf(guard) - this.retentionMs
      return untilMs - seat.oldestMs > this.retentionMs * SLACK ? untilMs : undefined
    }
    // Nobody writes the seat of a removed guard, so its age stands still.
    const isOver = !isActive(guard) && this.agreedTimeMs() - written.timeMs > this.retentionMs
    return isOver && withoutRun(seat.holder) === holder.name ? seat.ageMs : undefined
  }

  async #forget(bucket: string, untilMs: number): Promise<void> {
    const { env, store } = this.setting
    for await (const page of pagesOf(env.clock, store, fieldPrefix(reservedKey(bucket, 'verdicts'), FIELD.mapField))) {
      if (this.#isStopped) return
      const ids = page.flatMap(([id, { cell }]) => ((verdictIn(cell)?.ageMs ?? 0) <= untilMs ? id : []))
      if (ids.length > 0) await this.writer.commit({ bytes: 0 }, (batch) => this.#remove(batch, bucket, ids, {}))
    }
    if (this.#isStopped || !isActive(store.seats.get(bucket))) return
    await this.writer.commit({ bytes: 0 }, (batch) => this.#remove(batch, bucket, [], { oldestMs: untilMs }))
  }

  #remove(batch: Batch, bucket: string, ids: readonly CellId[], change: { oldestMs?: number }): void {
    const guard = this.setting.store.seats.in(batch.rows, bucket)
    if (!guard || (isActive(guard) && !isHome(guard, this.setting.holder))) {
      throw new Refusal('not_guarded', 'The seat has moved.')
    }
    const forgotten = Math.max(guard.seat.forgotten, ...ids.map((id) => highestIn(batch, id)))
    for (const id of ids) batch.remove(id)
    // A removal has raised `forgotten` already. To write its seat would fork a new guard that this node has yet to see.
    if (!guard.seat.removed) this.judge.advance(batch, guard, { forgotten, ...change })
  }
}

function highestIn({ rows }: Batch, id: CellId): number {
  return Math.max(0, ...rows.get(id).cell.map((sibling) => verdictIn([sibling])?.n ?? 0))
}

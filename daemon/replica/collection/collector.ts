import { type CellId, isFleeting } from '#crdt/cell-id'
import { isRepeated } from '#crdt/counter'
import type { Dot } from '#crdt/dot'
import type { Row, WritableRows } from '#crdt/rows'
import { putCell } from '#crdt/summary'
import { Vector } from '#crdt/vector'
import type { Committer } from '../commit/committer.ts'
import type { Writer } from '../commit/writer.ts'
import { isTrace } from '../formats/row-format.ts'
import type { Environment } from '../ports/environment.ts'
import type { LogLimits, Needed } from '../state/log.ts'
import type { Store } from '../state/store.ts'
import { Caretaker, type Company } from './caretaker.ts'
import { roundMs, Sweep } from './sweep.ts'

export interface Retention extends LogLimits {
  readonly tombstoneRetentionMs: number
  readonly retryWindowMs: number
}

/** What the collector needs to know of the other nodes. */
export interface Audience extends Company {
  neededLog(): Needed
  /** Whether we may forget this delete: another node has it, and a session's token can still name it briefly. */
  isShared(id: CellId, dot: Dot): boolean
}

const LOG_ROUND_MS = 200

/**
 * Drops old log entries, tombstones, receipts and attempts, asking nobody. Retention is a matter of cost, never of
 * safety: a peer that needed what was dropped gets a diff instead.
 */
export class Collector {
  tombstonesDropped = 0
  readonly caretaker: Caretaker
  #logAt = 0
  readonly #sweeps: Sweep[]

  constructor(
    private readonly env: Environment,
    private readonly retention: Retention,
    private readonly parts: { readonly store: Store; readonly committer: Committer; readonly writer: Writer },
    private readonly audience: Audience,
  ) {
    const { tombstoneRetentionMs, retryWindowMs } = retention
    this.caretaker = new Caretaker(env, retention, parts, audience)
    const lapse = (ids: readonly CellId[]): Promise<void> => this.#unlogged(ids, dropFleeting)
    const bury = (ageMs: number): Sweep =>
      new Sweep(env, 'buried', ageMs, (ids) =>
        // An attempt that a take-back has left must last the retry window too.
        this.#unlogged(ageMs < retryWindowMs ? ids.filter((id) => !isFleeting(id)) : ids, (...row) =>
          this.#dropTombstones(...row),
        ),
      )
    this.#sweeps = [
      bury(tombstoneRetentionMs),
      ...(retryWindowMs > tombstoneRetentionMs ? [bury(retryWindowMs)] : []),
      new Sweep(env, 'received', retryWindowMs, lapse),
      // Format 1 gave attempts this mark.
      new Sweep(env, 'spent', retryWindowMs, (ids) => lapse(ids).then(() => this.caretaker.removeSpent(ids))),
    ]
  }

  tick(now: number): void {
    const { store, committer } = this.parts
    const { logRetentionMs, logMaxBytes, tombstoneRetentionMs, retryWindowMs } = this.retention
    // Only what a checkpoint has saved can be collected.
    const unsavedMs = now - (store.dirtySince ?? now)
    const tooOld = unsavedMs >= roundMs(Math.min(logRetentionMs, tombstoneRetentionMs, retryWindowMs))
    if (tooOld || store.unsavedBytes > logMaxBytes / 4) committer.checkpointer.request()

    if (now >= this.#logAt) {
      this.#logAt = now + LOG_ROUND_MS
      const needed = this.audience.neededLog()
      store.log.collect(this.retention, needed, this.env.clock.timeMs())
      committer.headroom.tick(now, needed.position)
    }
    for (const sweep of this.#sweeps) sweep.tick(now)
    this.caretaker.tick(now)
  }

  /** Changes rows on this node alone. */
  async #unlogged(ids: readonly CellId[], change: (rows: WritableRows, id: CellId, row: Row) => void): Promise<void> {
    const { store, committer } = this.parts
    // A sweep is quicker than checkpoints, and would otherwise pass over most of its rows.
    if (store.pressure >= 1 && !committer.checkpointer.refusal) await committer.checkpointer.saveIfPossible()
    return committer.between(() => {
      if (!committer.allowsUnlogged) return
      // The mark on disk says nothing of a row that has changed since.
      for (const id of ids) if (!store.isUnsaved(id)) change(store.unlogged, id, store.get(id))
    })
  }

  #dropTombstones(rows: WritableRows, id: CellId, row: Row): void {
    if (isRepeated(id, row.cell)) return
    // Dropping a tombstone that no peer has would make every later diff on every link a complete one.
    const dropped = row.cell.filter((sibling) => isTrace(id, sibling) && this.audience.isShared(id, sibling))
    if (dropped.length === 0) return
    this.tombstonesDropped += dropped.length
    this.parts.store.raiseTombstoneFloor(Vector.of(dropped))
    putCell(
      rows,
      id,
      row,
      row.cell.filter((sibling) => !dropped.includes(sibling)),
    )
  }
}

function dropFleeting(rows: WritableRows, id: CellId, row: Row): void {
  if (!isFleeting(id) || isRepeated(id, row.cell) || row.cell.some((sibling) => isTrace(id, sibling))) return
  putCell(rows, id, row, [])
}

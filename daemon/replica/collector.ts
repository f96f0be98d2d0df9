import { isLive } from '#crdt/cell'
import type { CellId } from '#crdt/cell-id'
import type { Dot } from '#crdt/dot'
import { putCell } from '#crdt/summary'
import type { Committer } from './committer.ts'
import type { Environment } from './environment.ts'
import type { LogLimits } from './log.ts'
import type { Store } from './store.ts'

export interface Retention extends LogLimits {
  readonly tombstoneRetentionMs: number
}

/** What the collector needs to know of the other nodes. */
export interface Audience {
  /** The first log position that a feed still needs. */
  neededPosition(): number
  /** Whether some other node is known to have `dot`, or there is none. */
  isShared(dot: Dot): boolean
}

const ROUND_MS = { least: 200, most: 600_000 }

/**
 * Drops old log entries and old tombstones, asking nobody. Retention is a matter of cost, never of safety:
 * a peer that needed what was dropped gets a diff instead.
 */
export class Collector {
  tombstonesDropped = 0
  #logAt = 0
  #tombstonesAt = 0
  #sweeping = false

  constructor(
    private readonly env: Environment,
    private readonly retention: Retention,
    private readonly store: Store,
    private readonly committer: Committer,
    private readonly audience: Audience,
  ) {}

  tick(now: number): void {
    const { logRetentionMs, logMaxBytes, tombstoneRetentionMs } = this.retention
    // Only what a checkpoint has saved can be collected.
    const { dirtySince, unsavedBytes } = this.store
    const tooOld = dirtySince !== undefined && now - dirtySince >= round(Math.min(logRetentionMs, tombstoneRetentionMs))
    if (tooOld || unsavedBytes > logMaxBytes / 4) this.committer.requestCheckpoint()

    if (now >= this.#logAt) {
      this.#logAt = now + ROUND_MS.least
      this.store.log.collect(this.retention, this.audience.neededPosition(), this.env.clock.timeMs())
    }
    if (now >= this.#tombstonesAt && !this.#sweeping) void this.#sweep()
  }

  async #sweep(): Promise<void> {
    this.#sweeping = true
    const { clock, storage } = this.env
    const retentionMs = this.retention.tombstoneRetentionMs
    // Tombstones buried in the future date from before the clock was set back.
    const ranges = [
      [Number.MIN_SAFE_INTEGER, clock.timeMs() - retentionMs],
      [clock.timeMs() + retentionMs, Number.MAX_SAFE_INTEGER],
    ] as const
    for (const [fromMs, untilMs] of ranges) {
      for (const page of storage.cells.marked('buried', fromMs, untilMs)) {
        await this.committer.between(() => this.#dropTombstones(page))
      }
    }
    this.#tombstonesAt = clock.now() + round(retentionMs)
    this.#sweeping = false
  }

  #dropTombstones(ids: readonly CellId[]): void {
    if (!this.committer.allowsUnlogged) return
    for (const id of ids) {
      // The mark on disk says nothing of a row that has changed since.
      if (this.store.isUnsaved(id)) continue
      const row = this.store.get(id)
      // Dropping a tombstone that no peer has would make every later diff on every link a complete one.
      const dropped = row.cell.filter((sibling) => !isLive(sibling) && this.audience.isShared(sibling))
      if (dropped.length === 0) continue
      this.tombstonesDropped += dropped.length
      for (const tombstone of dropped) this.store.tombstoneFloor.add(tombstone)
      putCell(
        this.store.unlogged(),
        id,
        row,
        row.cell.filter((sibling) => !dropped.includes(sibling)),
      )
    }
  }
}

/** How often to look, so that a retention is met to within a fraction of itself. */
function round(retentionMs: number): number {
  return Math.min(ROUND_MS.most, Math.max(ROUND_MS.least, retentionMs / 8))
}

import type { CellId } from '#crdt/cell-id'
import { Refusal } from '#crdt/errors'
import { Layer } from '#crdt/layer'
import { EMPTY, type Row } from '#crdt/rows'
import { checkpoint, FIRST_CHECKPOINT } from '#daemon/replica/checkpoint'
import { diffBlocks, mergeBlocks } from '#daemon/replica/diff-format'
import { applyRewrite } from '#daemon/replica/rewrite'
import { marksOf } from '#daemon/replica/row-format'
import type { CellStorage, LogStorage, Storage } from '#daemon/replica/storage'
import type { Entry } from '#overlay/entry'
import { bytes, decode, encode, list } from '#overlay/shape'
import { NO_ROWS } from '../rows.ts'
import type { Dice } from './random.ts'
import type { Process } from './scheduler.ts'

/** Told what reaches the log, which is how the checker learns of operations. */
export interface DiskListener {
  appending(entries: readonly Entry[]): void
  synced(entries: readonly Entry[]): void
}

/** What survives a power cut. */
export class Disk {
  segments = new Map<number, Entry[]>()
  rows = new Layer(NO_ROWS)
  marks = new Map<CellId, ReturnType<typeof marksOf>>()
  checkpoint = FIRST_CHECKPOINT
  isFull = false
  syncMs = 0.2
  /** What has been written but not synced. A power cut may or may not keep each. */
  readonly unsynced = new Set<() => void>()

  clone(): Disk {
    const copy = new Disk()
    copy.segments = new Map([...this.segments].map(([start, entries]) => [start, [...entries]]))
    copy.rows.absorb(this.rows)
    copy.marks = new Map(this.marks)
    copy.checkpoint = this.checkpoint
    copy.syncMs = this.syncMs
    return copy
  }

  cutPower(dice: Dice): void {
    for (const keep of this.unsynced) if (dice.chance(0.5)) keep()
    this.unsynced.clear()
  }

  open(process: Process, listener?: DiskListener): Storage {
    return { log: this.#log(process, listener), cells: this.#cells(process) }
  }

  #write(process: Process, syncs: number, apply: () => void): Promise<void> {
    if (this.isFull) return Promise.reject(new Refusal('disk_full', 'The disk is full.'))
    this.unsynced.add(apply)
    return new Promise((resolve) =>
      process.after(this.syncMs * syncs, () => {
        this.unsynced.delete(apply)
        apply()
        resolve()
      }),
    )
  }

  #log(process: Process, listener: DiskListener | undefined): LogStorage {
    return {
      list: () => [...this.segments.keys()].sort((a, b) => a - b),
      append: (start, entries) => {
        if (!this.isFull) listener?.appending(entries)
        return this.#write(process, 1, () => {
          if (!this.segments.has(start)) this.segments.set(start, [])
          this.segments.get(start)!.push(...entries)
          listener?.synced(entries)
        })
      },
      read: (start) => ({ entries: [...(this.segments.get(start) ?? [])], damaged: !this.segments.has(start) }),
      sync() {},
      remove: (start) => void this.segments.delete(start),
      setAside() {},
    }
  }

  #save(changes: Iterable<readonly [CellId, Row]>, next: typeof FIRST_CHECKPOINT, timeMs: number): void {
    for (const [id, row] of changes) {
      this.rows.set(id, row)
      if (row === EMPTY) this.marks.delete(id)
      else this.marks.set(id, marksOf(id, row, timeMs))
    }
    // Through its encoding, so that nothing in it is shared with the replica.
    this.checkpoint = decode(checkpoint, encode(checkpoint, next))
  }

  #cells(process: Process): CellStorage {
    /** What readers see while a merge is not yet revealed. */
    let pinned: Disk | undefined
    const visible = () => pinned ?? this
    return {
      get: (id) => visible().rows.get(id),
      scan: (prefix, after) => visible().rows.scan(prefix, after),
      checkpoint: () => visible().checkpoint,
      flush: (changes, next, timeMs) => this.#write(process, 5, () => this.#save(changes, next, timeMs)),
      marked: (mark, fromMs, untilMs) => {
        const inRange = (at: number | undefined) => at !== undefined && at >= fromMs && at <= untilMs
        const ids = [...visible().marks].filter(([, marks]) => inRange(marks[mark])).map(([id]) => id)
        return ids.length > 0 ? [ids] : []
      },
      spool: async (...request) => {
        const { vector, gapFloor } = this.checkpoint
        const file = encode(list(bytes), [...diffBlocks(this.rows, this.checkpoint, ...request)])
        await this.#write(process, 50, () => {})
        return {
          size: file.length,
          vector,
          gapFloor,
          async *chunks() {
            yield file
          },
          discard() {},
        }
      },
      rewrite: (change, timeMs) => {
        const changed = new Layer(this.rows)
        const next = applyRewrite(changed, this.checkpoint, change)
        return this.#write(process, 20, () => this.#save(changed.changes, next, timeMs))
      },
      stage: () => {
        const chunks: Uint8Array[] = []
        let merging = false
        return {
          append: (chunk) => this.#write(process, 0, () => void chunks.push(chunk)),
          merge: async (timeMs) => {
            await this.#write(process, 0, () => {})
            const merged = new Layer(this.rows)
            const next = mergeBlocks(merged, this.checkpoint, decode(list(bytes), Buffer.concat(chunks)))
            merging = true
            pinned = this.clone()
            await this.#write(process, 200, () => this.#save(merged.changes, next, timeMs))
          },
          discard() {
            if (merging) pinned = undefined
          },
        }
      },
    }
  }
}

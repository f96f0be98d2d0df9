import type { CellId } from '#crdt/cell-id'
import { Refusal } from '#crdt/errors'
import { Layer } from '#crdt/layer'
import type { Row } from '#crdt/rows'
import { checkpoint, FIRST_CHECKPOINT } from '#daemon/replica/formats/checkpoint'
import { makeDiff, mergeBlocks } from '#daemon/replica/formats/diff-format'
import { aliasOf, applyRewrite } from '#daemon/replica/formats/rewrite'
import { marksOf } from '#daemon/replica/formats/row-format'
import type { CellStorage, LogStorage, SegmentBase, Stage, Storage } from '#daemon/replica/ports/storage'
import type { Contact } from '#overlay/contact'
import type { Entry } from '#overlay/entry'
import { bytes, decode, encode, list } from '#overlay/shape'
import type { Sighting } from '#overlay/sighting'
import { NO_ROWS } from '../rows.ts'
import type { Dice } from './random.ts'
import type { Process } from './scheduler.ts'

const PAGE = 512

type Timer = Pick<Process, 'after'>

/** Told what reaches the log, which is how the checker learns of operations. */
export interface DiskListener {
  appending(entries: readonly Entry[]): void
  synced(entries: readonly Entry[]): void
  renaming(origin: string, alias: string): void
}

/** What survives a power cut. */
export class Disk {
  segments = new Map<number, { base: SegmentBase | undefined; records: Array<readonly Entry[]> }>()
  rows = new Layer(NO_ROWS)
  marks = new Map<CellId, ReturnType<typeof marksOf>>()
  checkpoint = FIRST_CHECKPOINT
  /** As in peers.json, which is absent until the node has had a neighbour. */
  contacts: Contact[] | undefined
  sightings: readonly Sighting[] = []
  holderSalt = 0
  /** For the checker: the writes to send-only buckets that have been made on this disk. */
  sent: readonly unknown[] = []
  /** What is on its way in. Nothing syncs it. */
  parcels = new Set<{ label: Uint8Array; chunks: Uint8Array[] }>()
  isFull = false
  syncMs = 0.2
  /** How many writes have waited for the disk. */
  syncs = 0
  /** What has been written but not synced. A power cut may or may not keep each. */
  readonly unsynced = new Set<() => void>()

  clone(): Disk {
    const copy = new Disk()
    copy.segments = new Map(
      [...this.segments].map(([start, { base, records }]) => [start, { base, records: [...records] }]),
    )
    copy.rows.absorb(this.rows)
    copy.marks = new Map(this.marks)
    copy.checkpoint = this.checkpoint
    copy.contacts = this.contacts
    copy.sightings = this.sightings
    copy.sent = this.sent
    copy.holderSalt = this.holderSalt
    copy.parcels = new Set(Array.from(this.parcels, ({ label, chunks }) => ({ label, chunks: [...chunks] })))
    copy.syncMs = this.syncMs
    return copy
  }

  /** A copy in which one file is as on `older`, and so gone if that has none. */
  withFileOf(older: Disk, file: 'cells' | 'log' | 'contacts' | number): Disk {
    const [copy, { rows, marks, checkpoint, segments, contacts }] = [this.clone(), older.clone()]
    if (typeof file !== 'number') {
      return Object.assign(
        copy,
        { cells: { rows, marks, checkpoint }, log: { segments }, contacts: { contacts } }[file],
      )
    }
    if (segments.has(file)) copy.segments.set(file, segments.get(file)!)
    else copy.segments.delete(file)
    return copy
  }

  cutPower(dice: Dice): void {
    for (const keep of this.unsynced) if (dice.chance(0.5)) keep()
    this.unsynced.clear()
    for (const { chunks } of this.parcels) if (dice.chance(0.3)) chunks.length = dice.below(chunks.length + 1)
  }

  open(process: Timer, listener?: DiskListener): Storage {
    return { log: this.#log(process, listener), cells: this.#cells(process, listener) }
  }

  #write(process: Timer, syncs: number, apply: () => void): Promise<void> {
    if (this.isFull) return Promise.reject(new Refusal('disk_full', 'The disk is full.'))
    if (syncs > 0) this.syncs++
    this.unsynced.add(apply)
    return new Promise((resolve) =>
      process.after(this.syncMs * syncs, () => {
        this.unsynced.delete(apply)
        apply()
        resolve()
      }),
    )
  }

  #log(process: Timer, listener: DiskListener | undefined): LogStorage {
    return {
      list: () => [...this.segments.keys()].sort((a, b) => a - b),
      append: (base, entries) => {
        if (!this.isFull) listener?.appending(entries)
        return this.#write(process, 1, () => {
          if (!this.segments.has(base.start)) this.segments.set(base.start, { base, records: [] })
          this.segments.get(base.start)!.records.push(entries)
          listener?.synced(entries)
        })
      },
      read: (start) => {
        const segment = this.segments.get(start)
        return { entries: segment?.records.flat() ?? [], damaged: !segment, base: segment?.base }
      },
      sync() {},
      remove: (start) => void this.segments.delete(start),
      setAside() {},
    }
  }

  #save(changes: Iterable<readonly [CellId, Row]>, next: typeof FIRST_CHECKPOINT, timeMs: number): void {
    for (const [id, row] of changes) {
      this.rows.set(id, row)
      const marks = marksOf(id, row, timeMs)
      if (Object.values(marks).some((at) => at !== undefined)) this.marks.set(id, marks)
      else this.marks.delete(id)
    }
    // Through its encoding, so that nothing in it is shared with the replica.
    this.checkpoint = decode(checkpoint, encode(checkpoint, next))
  }

  #cells(process: Timer, listener: DiskListener | undefined): CellStorage {
    /** What readers see while a merge is not yet revealed. */
    let pinned: Disk | undefined
    const visible = () => pinned ?? this
    const stages = new Set<Stage>()
    const open = (parcel: { label: Uint8Array; chunks: Uint8Array[] }): Stage => {
      const { label, chunks } = parcel
      let merging = false
      let appended = Promise.resolve()
      const blocks = () => appended.then(() => [...decode(list(bytes), Buffer.concat(chunks))])
      const stage = {
        label,
        size: Buffer.concat(chunks).length,
        append: (chunk: Uint8Array) => {
          stage.size += chunk.length
          appended = Promise.all([appended, this.#write(process, 0, () => void chunks.push(chunk))]).then(() => {})
          return appended
        },
        read: (count: number) => Buffer.concat(chunks).subarray(0, count),
        blocks,
        merge: async (timeMs: number) => {
          const diff = await blocks()
          await this.#write(process, 0, () => {})
          const merged = new Layer(this.rows)
          const next = mergeBlocks(merged, this.checkpoint, diff)
          merging = true
          pinned = this.clone()
          await this.#write(process, 200, () => this.#save(merged.changes, next, timeMs))
        },
        discard: () => {
          if (stages.delete(stage) && merging) pinned = undefined
          this.parcels.delete(parcel)
        },
      }
      this.parcels.add(parcel)
      stages.add(stage)
      return stage
    }
    for (const parcel of [...this.parcels]) open(parcel)
    return {
      get: (id) => visible().rows.get(id),
      scan: (prefix, after) => visible().rows.scan(prefix, after),
      scanBack: (prefix, before) => visible().rows.scanBack(prefix, before),
      checkpoint: () => visible().checkpoint,
      flush: (changes, next, timeMs) => this.#write(process, 5, () => this.#save(changes, next, timeMs)),
      marked: (mark, fromMs, untilMs) => {
        const inRange = (at: number | undefined) => at !== undefined && at >= fromMs && at <= untilMs
        const ids: CellId[] = []
        visible().marks.forEach((marks, id) => void (inRange(marks[mark]) && ids.push(id)))
        return Array.from({ length: Math.ceil(ids.length / PAGE) }, (_, page) =>
          ids.slice(page * PAGE, (page + 1) * PAGE),
        )
      },
      seats: () => Array.from(visible().rows.scan('k'), ([id]) => id).filter((id) => id.endsWith('/.tx/seat')),
      spool: async (...request) => {
        const { vector, inherited, blocks } = makeDiff(this.rows, this.checkpoint, ...request)
        const file = encode(list(bytes), [...blocks])
        await this.#write(process, 50, () => {})
        return {
          size: file.length,
          vector,
          inherited,
          async *chunks(offset) {
            yield file.subarray(offset)
          },
          discard() {},
        }
      },
      rewrite: (change, timeMs) => {
        if (change.kind === 'rejoin') {
          for (const { origin } of this.checkpoint.vector.dots())
            listener?.renaming(origin, aliasOf(origin, change.rejoin))
        }
        const changed = new Layer(this.rows)
        const next = applyRewrite(changed, this.checkpoint, change)
        return this.#write(process, 20, () => {
          this.#save(changed.changes, next, timeMs)
          for (const stage of stages) stage.discard()
        })
      },
      stage: (label) => open({ label, chunks: [] }),
      staged: () => [...stages],
    }
  }
}

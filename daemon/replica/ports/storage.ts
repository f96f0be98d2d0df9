import type { CellId } from '#crdt/cell-id'
import type { Want } from '#crdt/diff'
import { Refusal } from '#crdt/errors'
import type { Rows } from '#crdt/rows'
import type { ReadonlyVector } from '#crdt/vector'
import type { Entry } from '#overlay/entry'
import type { Checkpoint } from '../formats/checkpoint.ts'
import type { Rewrite } from '../formats/rewrite.ts'
import type { Mark } from '../formats/row-format.ts'
import type { UnsavedRows } from '../formats/unsaved-rows.ts'

/**
 * A node's disk: a log, and cells that trail it. A promise that resolves means that the data survives a power
 * cut. One that rejects with a `Refusal` changed nothing; any other rejection stops the node.
 */
export interface Storage {
  readonly log: LogStorage
  readonly cells: CellStorage
  /** Absent if the disk's room cannot be measured or freed. */
  readonly space?: Space | undefined
}

export function diskFull(): Refusal {
  return new Refusal(
    'disk_full',
    "The node's disk is full. Delete keys, or free some space; writes resume without a restart.",
  )
}

export interface SpaceReport {
  readonly freeBytes: number
  readonly totalBytes: number
  readonly cellBytes: number
}

/** The room on a node's disk. Its promises resolve also when the disk is too full for their work. */
export interface Space {
  measure(): SpaceReport
  /**
   * Whether a `flush` that found no room has emptied some rows ahead of their checkpoint. Replaying the log then
   * leaves out their tombstones. No diff is made until a `flush` has succeeded.
   */
  readonly isAhead: boolean
  /** How often a diff, a backup or a rewrite has found no room. */
  readonly shortages: number
  /** Lets a checkpoint have the space that is held in reserve. */
  releaseReserve(): void
  /** Hands back all free pages of the cells. */
  shrink(): Promise<void>
  /** As `shrink`, after moving rows together if many have been deleted. */
  repack(): Promise<void>
}

/** A segment fails its checksum, or was written on top of another state than the cells and the log before it. */
export type LogTrouble = 'damaged' | 'unapplied'

/** Names a segment, and the state that its first entry was applied to. */
export interface SegmentBase {
  readonly start: number
  readonly fingerprint: number
  readonly jumps: number
}

export interface SegmentContent {
  /** Those before any damage. A record torn by a power cut is not damage: it was never acknowledged. */
  readonly entries: Entry[]
  readonly damaged: boolean
  /** Absent in format 1. */
  readonly base?: SegmentBase | undefined
}

export interface LogStorage {
  /** The segments, by their first position, in order. */
  list(): number[]
  /**
   * Adds one record, whole or not at all. One append runs at a time, and never to an earlier segment.
   * An `essential` one may use the space that is held in reserve.
   */
  append(segment: SegmentBase, entries: readonly Entry[], essential?: boolean): Promise<void>
  read(segment: number): SegmentContent
  /** Makes a segment from an earlier run durable: a killed process may have left it in the kernel's cache. */
  sync(segment: number): void
  remove(segment: number): void
  /** Keeps a copy of a segment that cannot be used, for an operator to look at. */
  setAside(segment: number, trouble: LogTrouble): void
}

/** Its rows are those of the last checkpoint. One `flush` or `merge` runs at a time. */
export interface CellStorage extends Rows {
  checkpoint(): Checkpoint
  flush(changes: UnsavedRows, checkpoint: Checkpoint, timeMs: number): Promise<void>
  /** The ids of the rows whose mark lies in a range of wall time, in order of mark, a page at a time. */
  marked(mark: Mark, fromMs: number, untilMs: number): Iterable<CellId[]>
  /** The ids of the heads whose keys end as a seat's does. */
  seats(): CellId[]
  /** Writes a diff of the last checkpoint. */
  spool(want: Want): Promise<Spool>
  /** Starts a file for what is on its way in. It outlasts a restart, until it is discarded or the cells are rewritten. */
  stage(label: Uint8Array): Stage
  staged(): Stage[]
  /** Changes the last checkpoint, in one transaction. No log may lie behind it. */
  rewrite(change: Rewrite, timeMs: number): Promise<void>
}

/** A diff on its way out. It lies in a file, so that a slow peer pins no snapshot of the database. */
export interface Spool {
  readonly size: number
  /** What the receiver covers after merging it. */
  readonly vector: ReadonlyVector
  readonly inherited: ReadonlyVector
  chunks(offset: number): AsyncIterable<Uint8Array>
  discard(): void
}

/** A diff or a large entry on its way in. Calls take effect in order. A power cut may shorten it, or spoil its end. */
export interface Stage {
  readonly label: Uint8Array
  /** With the chunks that are still being appended. */
  readonly size: number
  append(chunk: Uint8Array): Promise<void>
  /** The first `bytes`, or fewer if they are not there. */
  read(bytes: number): Uint8Array
  /** The blocks of a whole diff, once it is appended. Throws `Malformed` if they are bad. */
  blocks(): Promise<Uint8Array[]>
  /** Merges the diff into the last checkpoint, in one transaction. Rejects with `Malformed` if it is bad. */
  merge(timeMs: number, onProgress: (bytes: number) => void): Promise<void>
  /** Until this call, readers see the rows and the checkpoint from before the merge. */
  discard(): void
}

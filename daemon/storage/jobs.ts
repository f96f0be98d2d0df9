/** The work on the database that takes too long for the event loop. It runs in a worker thread. */

import { closeSync, openSync, writeFileSync } from 'node:fs'
import { isIndexRow } from '#crdt/cell-id'
import { Refusal } from '#crdt/errors'
import type { WritableRows } from '#crdt/rows'
import { withSendOnly } from '#crdt/scope'
import { decode, encode, list } from '#overlay/shape'
import { type Checkpoint, checkpoint } from '../replica/formats/checkpoint.ts'
import { diffSummary, makeDiff, mergeBlocks, want } from '../replica/formats/diff-format.ts'
import { applyRewrite, rewrite } from '../replica/formats/rewrite.ts'
import type { PackedRows } from '../replica/formats/unsaved-rows.ts'
import { diskFull } from '../replica/ports/storage.ts'
import { notePassing } from '../system/memory.ts'
import { type CellTable, type StoredRow, storedRow } from './cell-table.ts'
import { purge, repack, shrink, TURN_MS } from './compaction.ts'
import { isFull } from './disk.ts'
import { eraseOutside } from './erase.ts'
import { type CellReport, inspectCells } from './inspect.ts'
import { readRecords, toRecord } from './records.ts'

export interface JobContext {
  readonly table: CellTable
  onProgress(amount: number): void
}

/** How long an erasure waits for others to stop reading the database. */
const READERS_MS = 10_000

export const jobs = {
  flush({ table }: JobContext, packed: PackedRows, slices: readonly Uint8Array[], encodedCheckpoint: Uint8Array): void {
    const save = (): void =>
      table.transaction('IMMEDIATE', () => {
        table.putPacked(packed)
        for (const slice of slices) for (const row of rowsIn(slice)) table.put(row)
        table.putCheckpoint(encodedCheckpoint)
        table.isAhead = false
      })
    try {
      save()
    } catch (error) {
      if (!isFull(error)) throw error
      // Replaying the log would not bring back an entry of an index that its key's head still names.
      const mayGo = ({ id, data }: StoredRow): boolean => !data && !isIndexRow(id)
      const emptied = slices.flatMap((slice) =>
        rowsIn(slice)
          .filter(mayGo)
          .map(({ id }) => id),
      )
      purge(table, emptied)
      shrink(table, Number.POSITIVE_INFINITY)
      try {
        save()
      } finally {
        table.trim(TURN_MS)
      }
    }
  },

  /** Writes a diff to `path`, and returns its summary. */
  spool({ table }: JobContext, path: string, wanted: Uint8Array): Uint8Array {
    const fd = openSync(path, 'w', 0o600)
    try {
      return table.transaction('DEFERRED', () => {
        if (table.isAhead) throw diskFull()
        const diff = makeDiff(table, table.checkpoint(), decode(want, wanted))
        for (const block of diff.blocks) writeFileSync(fd, toRecord(block))
        return new Uint8Array(encode(diffSummary, diff))
      })
    } finally {
      closeSync(fd)
    }
  },

  merge({ table, onProgress }: JobContext, path: string, offset: number, timeMs: number): void {
    change(table, timeMs, (rows, old) => mergeBlocks(rows, old, readRecords(path, offset, onProgress)))
  },

  rewrite({ table }: JobContext, encoded: Uint8Array, timeMs: number): void {
    const wanted = decode(rewrite, encoded)
    if (wanted.kind === 'narrow') shrink(table, Number.POSITIVE_INFINITY)
    const trimmed = wanted.kind === 'narrow' ? table.trim(READERS_MS) : 'done'
    if (trimmed === 'refused') throw diskFull()
    if (trimmed === 'busy') {
      throw new Refusal(
        'overloaded',
        "Another program is reading this node's database, so nothing was changed. Retry when it is done.",
      )
    }
    if (wanted.kind === 'narrow' && table.usage().freeBytes > 0) throw diskFull()
    try {
      change(table, timeMs, (rows, old) => {
        if (wanted.kind === 'narrow') eraseOutside(table, withSendOnly(wanted.scope, wanted.sendOnly))
        return applyRewrite(rows, old, wanted)
      })
    } catch (error) {
      if (!isFull(error)) throw error
      throw new Refusal(
        'disk_full',
        "The node's disk is too full to rewrite its database, which takes about twice the size of what is kept. " +
          'Nothing was changed. Delete keys, or free some space.',
      )
    }
    table.trim(READERS_MS)
  },

  shrink({ table }: JobContext, pages: number): void {
    shrink(table, pages)
  },

  repack({ table }: JobContext): boolean {
    return repack(table)
  },

  inspect({ table }: JobContext): CellReport {
    return table.transaction('DEFERRED', () => inspectCells(table))
  },
}

function rowsIn(slice: Uint8Array): readonly StoredRow[] {
  notePassing(slice.length)
  return decode(list(storedRow), Buffer.from(slice.buffer))
}

/** Changes the rows and their checkpoint in one transaction. */
function change(table: CellTable, timeMs: number, work: (rows: WritableRows, old: Checkpoint) => Checkpoint): void {
  try {
    table.transaction('IMMEDIATE', () => {
      const next = table.withRows(timeMs, (rows) => work(rows, table.checkpoint()))
      table.putCheckpoint(encode(checkpoint, next))
    })
  } catch (error) {
    // What was rolled back still takes up room in SQLite's log.
    table.trim()
    throw error
  }
}

/** The work on the database that takes too long for the event loop. It runs in a worker thread. */

import { closeSync, openSync, writeFileSync } from 'node:fs'
import { type CellId, isHead } from '#crdt/cell-id'
import type { Row, WritableRows } from '#crdt/rows'
import { decode, encode, list } from '#overlay/shape'
import { notePassing } from '../memory.ts'
import { type Checkpoint, checkpoint } from '../replica/checkpoint.ts'
import { diffBlocks, mergeBlocks, want } from '../replica/diff-format.ts'
import { applyRewrite, rewrite } from '../replica/rewrite.ts'
import type { PackedRows } from '../replica/unsaved-rows.ts'
import { type CellTable, storedRow, toStored } from './cell-table.ts'
import { type CellReport, inspectCells } from './inspect.ts'
import { readRecords, toRecord } from './records.ts'

export interface JobContext {
  readonly table: CellTable
  onProgress(amount: number): void
}

/** Free pages are handed back to the file system once they are this share of the database. */
const FREE_SHARE = 0.25

export const jobs = {
  flush({ table }: JobContext, packed: PackedRows, slices: readonly Uint8Array[], encodedCheckpoint: Uint8Array): void {
    table.transaction('IMMEDIATE', () => {
      table.putPacked(packed)
      for (const slice of slices) {
        notePassing(slice.length)
        for (const row of decode(list(storedRow), Buffer.from(slice.buffer))) table.put(row)
      }
      table.putCheckpoint(encodedCheckpoint)
      const [[free, total] = [0, 0]] = table.query<[number, number]>(
        'SELECT * FROM pragma_freelist_count, pragma_page_count',
      )
      if (free > Math.max(256, total * FREE_SHARE)) table.db.exec('PRAGMA incremental_vacuum(4096)')
    })
  },

  /** Writes a diff to `path`, and returns the checkpoint that it was made from. */
  spool({ table }: JobContext, path: string, wanted: Uint8Array): Uint8Array {
    const fd = openSync(path, 'w', 0o600)
    try {
      return table.transaction('DEFERRED', () => {
        const from = table.checkpoint()
        for (const block of diffBlocks(table, from, decode(want, wanted))) writeFileSync(fd, toRecord(block))
        return new Uint8Array(encode(checkpoint, { ...from, segments: [], stamps: [] }))
      })
    } finally {
      closeSync(fd)
    }
  },

  merge({ table, onProgress }: JobContext, path: string, offset: number, timeMs: number): void {
    change(table, timeMs, (rows, old) => mergeBlocks(rows, old, readRecords(path, offset, onProgress)))
  },

  rewrite({ table }: JobContext, encoded: Uint8Array, timeMs: number): void {
    change(table, timeMs, (rows, old) => applyRewrite(rows, old, decode(rewrite, encoded)))
  },

  /** Leaves nothing of deleted rows in the file. */
  vacuum({ table }: JobContext): void {
    table.db.exec('VACUUM')
    table.trim()
  },

  trim({ table }: JobContext): void {
    table.trim()
  },

  inspect({ table }: JobContext): CellReport {
    return table.transaction('DEFERRED', () => inspectCells(table))
  },
}

/** Changes the rows and their checkpoint in one transaction. */
function change(table: CellTable, timeMs: number, work: (rows: WritableRows, old: Checkpoint) => Checkpoint): void {
  // A key's head changes with each of its fields, so the last head stays in memory until the next.
  let head: readonly [CellId, Row] | undefined
  const put = (id: CellId, row: Row): void => table.put(toStored(id, row, timeMs))
  const rows: WritableRows = {
    get: (id) => (id === head?.[0] ? head[1] : table.get(id)),
    scan: (prefix, after) => table.scan(prefix, after),
    set(id, row) {
      if (head && isHead(id) && id !== head[0]) put(...head)
      if (isHead(id)) head = [id, row]
      else put(id, row)
    },
  }
  table.transaction('IMMEDIATE', () => {
    const next = work(rows, table.checkpoint())
    if (head) put(...head)
    table.putCheckpoint(encode(checkpoint, next))
  })
}

/** The work on the database that takes too long for the event loop. It runs in a worker thread. */
import { closeSync, openSync, writeFileSync } from 'node:fs'
import { type CellId, isHead } from '#crdt/cell-id'
import type { Row, WritableRows } from '#crdt/rows'
import { decode, encode, list, vector } from '#overlay/shape'
import { checkpoint } from '../replica/checkpoint.ts'
import { diffBlocks, mergeBlocks } from '../replica/diff-format.ts'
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
  flush({ table }: JobContext, rows: Uint8Array, encodedCheckpoint: Uint8Array): void {
    table.transaction('IMMEDIATE', () => {
      for (const row of decode(list(storedRow), Buffer.from(rows.buffer, rows.byteOffset, rows.length))) table.put(row)
      table.putCheckpoint(encodedCheckpoint)
      const [[free, total] = [0, 0]] = table.query<[number, number]>(
        'SELECT * FROM pragma_freelist_count, pragma_page_count',
      )
      if (free > Math.max(256, total * FREE_SHARE)) table.db.exec('PRAGMA incremental_vacuum(4096)')
    })
  },

  /** Writes a diff to `path`, and returns the vector that it brings. */
  spool({ table }: JobContext, path: string, base: Uint8Array): Uint8Array {
    const fd = openSync(path, 'w', 0o600)
    try {
      return table.transaction('DEFERRED', () => {
        const from = table.checkpoint()
        for (const block of diffBlocks(table, from, decode(vector, base))) writeFileSync(fd, toRecord(block))
        return encode(vector, from.vector)
      })
    } finally {
      closeSync(fd)
    }
  },

  merge({ table, onProgress }: JobContext, path: string, offset: number, timeMs: number): void {
    // Each field that is merged changes its key's head, so the last head stays in memory until the next.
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
      const merged = mergeBlocks(rows, table.checkpoint(), readRecords(path, offset, onProgress))
      if (head) put(...head)
      table.putCheckpoint(encode(checkpoint, merged))
    })
  },

  trim({ table }: JobContext): void {
    table.trim()
  },

  inspect({ table }: JobContext): CellReport {
    return table.transaction('DEFERRED', () => inspectCells(table))
  },
}

/** Gives the database's unused room back to the disk. It runs in a worker thread, and works on a disk that is full. */

import type { CellId } from '#crdt/cell-id'
import { putCell } from '#crdt/summary'
import { type CellTable, PAGE_BYTES, walBytesOf } from './cell-table.ts'
import { isFull, spaceAt } from './disk.ts'

/** How many items one transaction takes, and how large it may make SQLite's log. */
const STEP = { first: 128, most: 16_384, bytes: 16 * 2 ** 20 }
/** The main thread reads for one turn of its event loop at a time. On a busy machine, that can last this long. */
export const TURN_MS = 2000

/** Hands back up to `most` free pages, by moving the last pages of the file into them. */
export function shrink(table: CellTable, most: number): void {
  inSteps(table, Math.min(most, table.usage().freeBytes / PAGE_BYTES), (from, until) =>
    table.db.exec(`PRAGMA incremental_vacuum(${until - from})`),
  )
}

/**
 * Empties cells ahead of the checkpoint that would. That one is a single transaction, which needs room for every page
 * that it touches. Replaying the log over the result shows the same as before, though with fewer tombstones.
 */
export function purge(table: CellTable, ids: readonly CellId[]): void {
  inSteps(table, ids.length, (from, until) => {
    table.withRows(Date.now(), (rows) => {
      for (const id of ids.slice(from, until)) putCell(rows, id, rows.get(id), [])
    })
    table.isAhead = true
  })
}

/**
 * Moves the rows of thinly filled pages to the end of the table. New rows only ever go there, so the holes that
 * scattered deletes leave are of no use until their whole page is free. Says whether it got through them all.
 */
export function repack(table: CellTable): boolean {
  const runs = table.transaction('DEFERRED', () => [...thinPages(table)])
  return inSteps(table, runs.length, (from, until) => {
    for (const run of runs.slice(from, until)) {
      table.run(
        'UPDATE cells SET rowid = rowid + (SELECT max(rowid) FROM cells) + 1 - ?1 WHERE rowid BETWEEN ?1 AND ?2',
        ...run,
      )
    }
  })
}

/** The first and last row id of each page that could hold a quarter more, and holds no part of a large value. */
function* thinPages(table: CellTable): Iterable<[number, number]> {
  const pages = table.db.prepare(
    "SELECT ncell, unused, mx_payload FROM dbstat WHERE name = 'cells' AND pagetype = 'leaf'",
  )
  pages.setReturnArrays(true)
  const nextRows = 'SELECT min(id), max(id) FROM (SELECT rowid AS id FROM cells WHERE rowid > ? ORDER BY rowid LIMIT ?)'
  let after = 0
  for (const [count, unusedBytes, largestBytes] of pages.iterate() as Iterable<[number, number, number]>) {
    const [run] = table.query<[number, number]>(nextRows, after, count)
    if (!run || count === 0) return
    if (unusedBytes > Math.max(PAGE_BYTES / 5, largestBytes)) yield run
    after = run[1]
  }
}

/**
 * Works through `count` items in transactions that are each as large as the disk has room for. It stops for a long
 * reader, whose snapshot would make each step take room and free none. Says whether it got to the end.
 */
function inSteps(table: CellTable, count: number, work: (from: number, until: number) => void): boolean {
  let done = 0
  for (let size = STEP.first; table.trim(TURN_MS) !== 'busy' && done < count; ) {
    const until = Math.min(count, done + size)
    const roomBytes = Math.min(STEP.bytes, spaceAt(table.path).freeBytes / 2)
    const walBytes = walBytesOf(table.path)
    try {
      table.transaction('IMMEDIATE', () => work(done, until))
      const usedBytes = Math.max(PAGE_BYTES, walBytesOf(table.path) - walBytes)
      size = Math.min(STEP.most, 4 * size, Math.ceil(((until - done) * (roomBytes + 1)) / usedBytes))
      done = until
    } catch (error) {
      if (!isFull(error) || until - done === 1) throw error
      size = Math.ceil((until - done) / 4)
    }
  }
  return done >= count
}

/** Checks a node that is not running. It stores nothing, so any user who can read the directory may, on any disk. */

import { existsSync } from 'node:fs'
import { resolve } from 'node:path'
import type { CellId } from '#crdt/cell-id'
import type { Row, Rows } from '#crdt/rows'
import { replayed } from '../replica/face.ts'
import type { Storage } from '../replica/ports/storage.ts'
import { type Database, openDatabase } from '../system/compat.ts'
import { Failure } from '../system/failure.ts'
import { CellTable } from './cell-table.ts'
import { type CheckReport, checkStorage } from './check.ts'
import { explain } from './disk.ts'
import { openUntouched } from './examine.ts'
import { type CellReport, inspectCells } from './inspect.ts'
import { layoutOf } from './layout.ts'
import { takeLock } from './lock.ts'
import { manifestIn, type Survey, survey } from './losses.ts'
import type { Manifest } from './manifest.ts'
import { checkUsable } from './permissions.ts'
import { SegmentReader } from './segments.ts'

export async function checkDirectory(directory: string): Promise<CheckReport> {
  const path = resolve(directory)
  const files = layoutOf(path)
  checkUsable(path, 'read')
  const manifest = manifestIn(path)
  if (!manifest) throw new Failure('usage', `${directory} holds no node. Name its directory with --dir.`)
  const lock = existsSync(files.lock) ? takeLock(path, 'read') : undefined
  let db: Database | undefined
  try {
    const found = survey(path)
    db = found.lostCells ? openDatabase(':memory:') : openUntouched(files.cells)
    return await checkReplayed(new SegmentReader(files.log), new CellTable(files.cells, undefined, db), manifest, found)
  } catch (error) {
    throw explain(error)
  } finally {
    db?.close()
    lock?.close()
  }
}

/** Replays the log as a start would, but only in memory. */
function checkReplayed(
  log: SegmentReader,
  table: CellTable,
  { buckets, laterBuckets }: Manifest,
  { losses, lostCells }: Survey,
): Promise<CheckReport> {
  const givesUpLog = lostCells && laterBuckets !== undefined
  const unusable = givesUpLog ? log.list() : []
  const refuse = (): never => {
    throw new Error('A check changes nothing.')
  }
  const storage: Storage = {
    log: {
      list: () => (givesUpLog ? [] : log.list()),
      read: (start) => log.read(start),
      setAside: (start) => void unusable.push(start),
      sync() {},
      remove() {},
      append: refuse,
    },
    cells: {
      get: (id) => table.get(id),
      scan: (prefix, after) => table.scan(prefix, after),
      scanBack: (prefix, before) => table.scanBack(prefix, before),
      marked: (...range) => table.marked(...range),
      seats: () => [],
      checkpoint: () => table.checkpoint(),
      flush: refuse,
      spool: refuse,
      stage: refuse,
      staged: () => [],
      rewrite: refuse,
    },
  }
  const store = replayed(storage, buckets, Date.now())
  const inspect = async (): Promise<CellReport> => inspectCells(new ReplayedTable(table, store))
  return checkStorage({ log, cells: { inspect } }, async () => {}, unusable, losses)
}

/** The database, showing the rows that it would hold after a checkpoint. */
class ReplayedTable extends CellTable {
  constructor(
    { path, db }: CellTable,
    private readonly rows: Rows,
  ) {
    super(path, undefined, db)
  }

  override get(id: CellId): Row {
    return this.rows.get(id)
  }

  override scan(prefix: string, after?: CellId): Iterable<readonly [CellId, Row]> {
    return this.rows.scan(prefix, after)
  }
}

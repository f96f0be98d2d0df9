/** What a data directory has lost. A start and a check both learn it here. */

import { existsSync, renameSync, rmSync, statSync } from 'node:fs'
import { basename, dirname } from 'node:path'
import { Failure } from '../system/failure.ts'
import { PAGE_BYTES, walBytesOf } from './cell-table.ts'
import { syncPath } from './disk.ts'
import { examineCells } from './examine.ts'
import { layoutOf } from './layout.ts'
import { type Manifest, readManifest } from './manifest.ts'
import { SegmentReader } from './segments.ts'

export interface Survey {
  /** Each names a file, and what is wrong with it. */
  readonly losses: readonly string[]
  /** Whether the node must go on without its database. */
  readonly lostCells: boolean
  /** Whether the node is known to have no data. */
  readonly isBlank: boolean
}

export const NEW_DIRECTORY: Survey = { losses: [], lostCells: false, isBlank: true }

/** The caller holds the lock, and has not opened the database. */
export function survey(directory: string): Survey {
  const { cells, log } = layoutOf(directory)
  const { fault, isBlank = false } = examineCells(cells)
  return {
    losses: [...(fault ? [`${cells} ${fault}`] : []), ...(existsSync(log) ? [] : [`${log} is missing`])],
    lostCells: fault !== undefined,
    isBlank: isBlank && new SegmentReader(log).list().length === 0,
  }
}

/** Nothing for a directory that no node has used. Data whose cluster is unknown must not become another's. */
export function manifestIn(directory: string): Manifest | undefined {
  const files = layoutOf(directory)
  const manifest = readManifest(files.manifest)
  if (manifest || !(existsSync(files.cells) || new SegmentReader(files.log).list().length > 0)) return manifest
  throw new Failure('other', `${directory} has data but no coppice.json. Put that file back, or use another --dir.`)
}

/**
 * Makes way for a new database. The old one takes the place of any that was set aside before, unless it is too small
 * to hold anything, as when it was cut off while it was being made.
 */
export function setCellsAside(directory: string): void {
  const { cells, damagedCells } = layoutOf(directory)
  const size = statSync(cells, { throwIfNoEntry: false })?.size ?? 0
  if (size > (existsSync(damagedCells) && walBytesOf(cells) === 0 ? PAGE_BYTES : 0)) {
    rmSync(`${damagedCells}-wal`, { force: true })
    // First, since without its log it might pass for sound.
    renameSync(cells, damagedCells)
    syncPath(dirname(cells))
  }
  if (walBytesOf(cells) > 0 && walBytesOf(damagedCells) === 0) renameSync(`${cells}-wal`, `${damagedCells}-wal`)
  for (const suffix of ['', '-wal', '-shm', '-journal', '-room']) rmSync(cells + suffix, { force: true })
  syncPath(dirname(cells))
}

/** The files that a start could not use and has kept, other than damaged segments. */
export function leftoversIn(directory: string): string[] {
  const { damagedCells, log } = layoutOf(directory)
  const database = [damagedCells, `${damagedCells}-wal`].filter((path) => existsSync(path))
  return [...database, ...new SegmentReader(log).listSetAside('unapplied')]
}

/** A sentence without its full stop, if there are any. */
export function describeLeftovers(directory: string): string[] {
  const names = leftoversIn(directory).map((path) => (path.endsWith('.unapplied') ? 'log/*.unapplied' : basename(path)))
  return names.length > 0 ? [`What the node could not use is set aside as ${[...new Set(names)].join(', ')}`] : []
}

import { createHash } from 'node:crypto'
import { isHead, keyOf } from '#crdt/cell-id'
import { quote, Refusal } from '#crdt/errors'
import { Reader } from '#crdt/read'
import { DAMAGED } from '#crdt/rows'
import { Documents } from '../documents/documents.ts'
import { entryJson } from '../entry-json.ts'
import type { CellTable } from './cell-table.ts'
import { isCorruption } from './disk.ts'

const MAX_PROBLEMS = 20

export interface CellReport {
  readonly keys: number
  /** SHA-256 over every visible entry in order, so equal on nodes that show the same. */
  readonly digest: string
  readonly problems: string[]
}

/** Reads every stored cell. */
export function inspectCells(table: CellTable): CellReport {
  const problems = structuralProblems(table)
  const hash = createHash('sha256')
  const reader = new Reader(table, Date.now(), new Documents(undefined))
  let keys = 0
  for (const [id, row] of table.scan('')) {
    if (row === DAMAGED) {
      if (problems.length < MAX_PROBLEMS) problems.push(`a cell of ${quote(keyOf(id))} fails its checksum`)
    } else if (isHead(id)) {
      try {
        const entry = reader.entry(keyOf(id), row)
        if (entry) hash.update(`${entryJson(entry)}\n`)
        if (entry) keys++
      } catch (error) {
        // A damaged field of this key, which the scan has reported on its way here.
        if (!(error instanceof Refusal)) throw error
      }
    }
  }
  return { keys, digest: hash.digest('hex'), problems }
}

function structuralProblems(table: CellTable): string[] {
  try {
    const findings = table.query<[string]>(`PRAGMA integrity_check(${MAX_PROBLEMS})`).map(([finding]) => finding)
    return findings.filter((finding) => finding !== 'ok').map((finding) => `SQLite: ${finding}`)
  } catch (error) {
    if (!isCorruption(error)) throw error
    return ['SQLite cannot read its own structure']
  }
}

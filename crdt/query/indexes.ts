/**
 * An index is rows among the cells, so it is saved, replayed and snapshot together with the data that it is about:
 *
 *     x<number>␁<a sort key for each field><key>     an entry
 *     p<key>                                         pending: the key's entries may be out of date
 *
 * A key's head names its entries, so whoever changes the key need not know what it showed before. Entries take no
 * heed of expiry, since a query looks at each key that it finds. Neither kind of row is ever sent.
 */

import { type CellId, isHead, keyOf, pendingId } from '../cell-id.ts'
import { typesOf } from '../read.ts'
import { DAMAGED, EMPTY, MARKER, type Row, type Rows, type WritableRows } from '../rows.ts'
import { type Fields, fieldsOf } from './fields.ts'
import { type Path, pathOf } from './json-text.ts'
import { END, sortKeyOf } from './rank.ts'

export const BEFORE_ALL_EXPIRY = Number.NEGATIVE_INFINITY

export interface Index {
  readonly number: number
  readonly name: string
  readonly prefix: string
  /** JSON Pointers. */
  readonly fields: readonly string[]
  /** While it is being built: the last row that has been looked at. */
  readonly builtTo?: CellId | undefined
  /** It stays on the list until its entries have gone. */
  readonly isDropped?: boolean | undefined
}

const paths = new WeakMap<Index['fields'], readonly Path[]>()

export function isReady({ builtTo, isDropped }: Index): boolean {
  return builtTo === undefined && !isDropped
}

/** What the ids of an index's entries start with. */
export function entriesOf({ number }: Index): string {
  return `x${number}${END}`
}

export function isIndexed(indexes: readonly Index[], key: string, head: Row): boolean {
  return head.indexed !== undefined || indexes.some((index) => covers(index, key))
}

/** What `head` shows, unless only the engine for documents can tell, or its cells are damaged. */
export function plainFieldsOf(rows: Rows, key: string, head: Row): Fields | 'nothing' | 'unknown' {
  const [type] = typesOf(head, BEFORE_ALL_EXPIRY)
  if (head === DAMAGED || type === 'document') return 'unknown'
  return type ? fieldsOf(rows, key, head, type) : 'nothing'
}

/** Gives `key` the entries for `fields`, and returns the head that names them. */
export function reindex(
  set: WritableRows['set'],
  indexes: readonly Index[],
  key: string,
  head: Row,
  fields: Fields | undefined,
): Row {
  const old = head.indexed ?? []
  const fresh: string[] = []
  for (const index of indexes) {
    if (!fields || !covers(index, key)) continue
    let start = entriesOf(index)
    for (const path of pathsOf(index)) start += sortKeyOf(fields(path))
    fresh.push(start)
  }
  if (fresh.length === old.length && fresh.every((start, at) => start === old[at])) return head
  for (const start of old) if (!fresh.includes(start)) set(start + key, EMPTY)
  for (const start of fresh) if (!old.includes(start)) set(start + key, MARKER)
  const { cell, summary } = head
  return fresh.length > 0 ? { cell, summary, indexed: fresh } : cell.length > 0 || summary ? { cell, summary } : EMPTY
}

/** For changes that are made far from the engine for documents: each key that changes becomes pending. */
export function markingPending(rows: WritableRows, indexes: readonly Index[] = []): WritableRows {
  if (indexes.length === 0) return rows
  return {
    get: (id) => rows.get(id),
    scan: (...range) => rows.scan(...range),
    scanBack: (...range) => rows.scanBack(...range),
    set(id, row) {
      rows.set(id, row)
      if (isHead(id) && isIndexed(indexes, keyOf(id), row)) rows.set(pendingId(keyOf(id)), MARKER)
    },
  }
}

export function covers({ prefix, isDropped }: Index, key: string): boolean {
  return !isDropped && key.startsWith(prefix)
}

function pathsOf({ fields }: Index): readonly Path[] {
  if (!paths.has(fields)) paths.set(fields, fields.map(pathOf))
  return paths.get(fields) as readonly Path[]
}

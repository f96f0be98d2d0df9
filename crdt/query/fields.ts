import { ranked } from '../cell.ts'
import { FIELD, fieldId } from '../cell-id.ts'
import type { KeyType, Reader } from '../read.ts'
import { intact, type Row, type Rows } from '../rows.ts'
import { isValue, Json, type Value } from '../value.ts'
import { type Path, valueAt } from './json-text.ts'

/** What a key shows at each path. */
export type Fields = (path: Path) => Value | undefined

/** Stands for a whole set or map, which exists, and like bytes equals nothing. */
const OPAQUE = new Uint8Array()

/** For any type but a document, which takes an engine. */
export function fieldsOf(rows: Rows, key: string, head: Row, type: KeyType, find = valueAt): Fields {
  if (type === 'register') return within(winnerOf(head), find)
  if (type === 'counter') return within(new Json(String(head.summary?.sum ?? 0n)), find)
  return (path) => {
    if (path[0] === undefined || type !== 'map') return valueAt(OPAQUE, path)
    const id = fieldId(key, FIELD.mapField, path[0])
    const value = winnerOf(intact(id, rows.get(id)))
    return value === undefined ? value : find(value, path, 1)
  }
}

/** Nothing, if the key shows nothing. The work of each look counts towards the reader's page. */
export function readFields(reader: Reader, key: string, head: Row): Fields | undefined {
  const [type] = reader.look(key, head)
  const find: typeof valueAt = (value, path, from) => {
    reader.searched += lengthOf(value)
    return valueAt(value, path, from)
  }
  return (
    type && (type === 'document' ? within(reader.document(key), find) : fieldsOf(reader.rows, key, head, type, find))
  )
}

export function lengthOf(value: Value): number {
  return value instanceof Json ? value.text.length : value.length
}

function within(value: Value | undefined, find: typeof valueAt): Fields {
  return (path) => (value === undefined ? value : find(value, path))
}

function winnerOf({ cell }: Row): Value | undefined {
  const payload = (cell.length === 1 ? cell : ranked(cell))[0]?.payload
  return isValue(payload) ? payload : undefined
}

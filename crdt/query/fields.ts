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
export function fieldsOf(rows: Rows, key: string, head: Row, type: KeyType): Fields {
  if (type === 'register') return within(winnerOf(head))
  if (type === 'counter') return within(new Json(String(head.summary?.sum ?? 0n)))
  return (path) => {
    if (path[0] === undefined || type !== 'map') return valueAt(OPAQUE, path)
    const id = fieldId(key, FIELD.mapField, path[0])
    const value = winnerOf(intact(id, rows.get(id)))
    return value === undefined ? value : valueAt(value, path, 1)
  }
}

/** Nothing, if the key shows nothing. */
export function readFields(reader: Reader, key: string, head: Row): Fields | undefined {
  const [type] = reader.look(key, head)
  return type && (type === 'document' ? within(reader.document(key)) : fieldsOf(reader.rows, key, head, type))
}

function within(value: Value | undefined): Fields {
  return (path) => (value === undefined ? value : valueAt(value, path))
}

function winnerOf({ cell }: Row): Value | undefined {
  const payload = (cell.length === 1 ? cell : ranked(cell))[0]?.payload
  return isValue(payload) ? payload : undefined
}

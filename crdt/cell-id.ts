import { isKey } from './key.ts'

/**
 * Names a cell by (key, field) in one string, whose order is the order of storage:
 *
 *     k<key>                     the key's head, which holds its register
 *     f<key>␁<kind><name>        any other field of the key
 *     r<hash>                    the receipt for an idempotency key
 *
 * Beside the cells lie the rows of `writers.ts` and of `query/indexes.ts`.
 *
 * Heads sort together, so listing keys never walks through the members of a set.
 */
export type CellId = string

/** Fields are namespaced by type, so concurrent writes of different types never meet in one cell. */
export const FIELD = { member: 's', mapField: 'm', tally: 'c', attempt: 'a', change: 'd' } as const
export type FieldKind = (typeof FIELD)[keyof typeof FIELD]

const HEAD = 'k'
const OTHER = 'f'
const RECEIPT = 'r'
const INDEX = { entry: 'x', pending: 'p' }
/** Sorts before every character that a key can hold. */
const SEPARATOR = '\x01'

export function isCellId(text: string): boolean {
  if (isReceipt(text)) return /^[\w-]{2,64}$/.test(text)
  return (isHead(text) || (isField(text) && text.includes(SEPARATOR) && !text.includes('\x00'))) && isKey(keyOf(text))
}

export function headId(key: string): CellId {
  return HEAD + key
}

export function isHead(id: CellId): boolean {
  return id[0] === HEAD
}

export function receiptId(attempt: string): CellId {
  return RECEIPT + attempt
}

export function isReceipt(id: CellId): boolean {
  return id[0] === RECEIPT
}

/** Receipts and attempts only serve retries. Each node drops them by its own clock, so their absence says nothing. */
export function isFleeting(id: CellId): boolean {
  return isReceipt(id) || kindOf(id) === FIELD.attempt
}

export function isField(id: CellId): boolean {
  return id[0] === OTHER
}

/** What the ids of all fields of `key`, or of all of one kind, start with. */
export function fieldPrefix(key: string, kind: FieldKind | '' = ''): string {
  return OTHER + key + SEPARATOR + kind
}

export function fieldId(key: string, kind: FieldKind, name: string): CellId {
  // SQLite's bindings cut text at NUL. This escape avoids it and keeps the order of names.
  return fieldPrefix(key, kind) + name.replaceAll('\x01', '\x01\x02').replaceAll('\x00', '\x01\x01')
}

export function pendingId(key: string): CellId {
  return INDEX.pending + key
}

export function isIndexEntry(id: CellId): boolean {
  return id[0] === INDEX.entry
}

export function isIndexRow(id: CellId): boolean {
  return id[0] === INDEX.entry || id[0] === INDEX.pending
}

export function keyOf(id: CellId): string {
  if (id[0] === INDEX.entry) return id.slice(id.lastIndexOf(SEPARATOR) + 1)
  return isField(id) ? id.slice(1, id.indexOf(SEPARATOR)) : id.slice(1)
}

/** The kind of a field; anything else for an id that names none. */
export function kindOf(id: CellId): string | undefined {
  return isField(id) ? id[id.indexOf(SEPARATOR) + 1] : undefined
}

export function nameOf(id: CellId): string {
  const name = id.slice(id.indexOf(SEPARATOR) + 2)
  // biome-ignore lint/suspicious/noControlCharactersInRegex: these are the escapes of fieldId
  return name.replace(/\x01[\x01\x02]/g, (pair) => (pair[1] === '\x01' ? '\x00' : '\x01'))
}

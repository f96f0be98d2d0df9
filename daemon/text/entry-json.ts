/**
 * Writes entries as the API shows them. Stored JSON is spliced in as text, so no digit can change. The text comes in
 * small parts, since escapes can make it six times as large as the values, and a reader may be slow to take it.
 */

import type { KeyEntry, View } from '#crdt/read'
import { Json, type Value } from '#crdt/value'

/** In characters or bytes. A multiple of three, so that slices of base64 can be joined. */
const SLICE_LENGTH = 3072

/** With `removed`, it is a delta: its value has only the members or fields that changed. */
export type ShownEntry = KeyEntry & {
  readonly removed?: readonly string[]
  readonly version?: string | undefined
  readonly writtenAtMs?: number
}

export type Parts = Generator<string, void>

/** `more` is further members, each after a comma. */
export function* entryParts(entry: ShownEntry | undefined, more = ''): Parts {
  if (!entry) return yield 'null'
  yield `{"key":${JSON.stringify(entry.key)},"type":"${entry.type}","value":`
  yield* viewParts(entry)
  if (entry.value instanceof Uint8Array) yield ',"encoding":"base64"'
  if (entry.conflicts.length > 0) yield* arrayParts(',"conflicts":', entry.conflicts, viewParts)
  if (entry.expiresAtMs !== undefined) yield `,"expiresAt":"${new Date(entry.expiresAtMs).toISOString()}"`
  if (entry.version) yield `,"version":"${entry.version}"`
  if (entry.writtenAtMs !== undefined) yield `,"writtenAt":${JSON.stringify(new Date(entry.writtenAtMs))}`
  if (entry.next !== undefined) yield `,"next":${JSON.stringify(entry.next)}`
  if (entry.refusal) yield `,"error":${JSON.stringify({ code: entry.refusal.code, detail: entry.refusal.message })}`
  if (entry.removed) yield* arrayParts(',"delta":true,"removed":', entry.removed, valueParts)
  yield `${more}}`
}

export function* arrayParts<T>(
  before: string,
  items: readonly T[],
  partsOf: (item: T) => Iterable<string>,
  after = '',
): Parts {
  yield `${before}[`
  for (let index = 0; index < items.length; index++) {
    if (index > 0) yield ','
    yield* partsOf(items[index] as T)
  }
  yield `]${after}`
}

export function viewParts(view: View): Iterable<string> {
  switch (view.type) {
    case 'register':
    case 'document':
      return valueParts(view.value)
    case 'counter':
      return [view.value.toString()]
    case 'set':
      return arrayParts('', view.value, valueParts)
    case 'map':
      return fieldParts(view.value)
  }
}

export function valueParts(value: Value): Iterable<string> {
  if (value instanceof Json) return slicesOf(value.text)
  return typeof value === 'string' && value.length <= SLICE_LENGTH ? [JSON.stringify(value)] : quotedParts(value)
}

/** Joins parts into pieces of at least `length`. The last is shorter, and may be empty. */
export function* inPieces(parts: Iterable<string>, length: number): Parts {
  let piece = ''
  for (const part of parts) {
    piece += part
    if (piece.length < length) continue
    yield piece
    piece = ''
  }
  yield piece
}

function* fieldParts(fields: ReadonlyArray<readonly [string, Value]>): Parts {
  yield '{'
  for (const [index, [field, value]] of fields.entries()) {
    yield `${index > 0 ? ',' : ''}${JSON.stringify(field)}:`
    yield* valueParts(value)
  }
  yield '}'
}

function* quotedParts(value: string | Uint8Array): Parts {
  yield '"'
  if (typeof value === 'string') {
    for (const slice of slicesOf(value)) yield JSON.stringify(slice).slice(1, -1)
  } else {
    for (let at = 0; at < value.length; at += SLICE_LENGTH) {
      yield Buffer.from(value.subarray(at, at + SLICE_LENGTH)).toString('base64')
    }
  }
  yield '"'
}

/** No slice ends in the middle of a character. */
function* slicesOf(text: string): Parts {
  for (let from = 0; from < text.length; ) {
    const until = from + SLICE_LENGTH + ((text.codePointAt(from + SLICE_LENGTH - 1) ?? 0) > 0xffff ? 1 : 0)
    yield text.slice(from, until)
    from = until
  }
}

import { createHash } from 'node:crypto'
import { inflateRawSync } from 'node:zlib'
import { Refusal } from '#crdt/errors'
import { MAX_VALUE_BYTES } from '#crdt/value'
import { formatSize } from '../units.ts'
import { CHANGE_COLUMN, COLUMN, type Columns, Cursor } from './columns.ts'
import type { Extent } from './limits.ts'

const MAGIC = 0x856f4a83
const CHUNK = { document: 0, change: 1, compressedChange: 2 }
const HEADER_BYTES = 9
const HASH_BYTES = 32
const ACTIONS = ['makeMap', 'set', 'makeList', 'del', 'makeText', 'inc', 'makeTable', 'mark']

export interface Change extends Extent {
  readonly bytes: Uint8Array
  readonly hash: string
  readonly deps: readonly string[]
  readonly actor: string
  readonly seq: number
}

/** What an operation does, and to which object. */
export interface Step {
  readonly action: string
  readonly object: string
  /** Whether it names a member, as only those of a map do. */
  readonly isNamed: boolean
  readonly inserts: boolean
}

export function isSavedDocument(bytes: Uint8Array): boolean {
  return bytes[HEADER_BYTES - 1] === CHUNK.document
}

/** Reads only a change's header and checks its hash. Automerge's decoder takes longer than applying it does. */
export function parseChange(bytes: Uint8Array): Change {
  if (bytes.length > MAX_VALUE_BYTES) {
    throw new Refusal(
      'too_large',
      `A change to a document is larger than ${formatSize(MAX_VALUE_BYTES)}. Make it in smaller steps.`,
    )
  }
  try {
    const cursor = cursorOn(bytes)
    const { type, checksum, body } = readChunk(cursor)
    const hash = createHash('sha256')
      .update(Uint8Array.of(CHUNK.change, ...leb128(body.length)))
      .update(body)
      .digest()
    if (type !== CHUNK.document && cursor.isDone && checksum === hash.readUInt32BE(0)) {
      const { deps, actor, seq, columns } = readChange(body)
      if (actor.length <= 256 && seq >= 1 && seq < 2 ** 32) {
        return { bytes, hash: hash.toString('hex'), deps, actor, seq, ...extentOf(columns) }
      }
    }
  } catch {
    // Cut short, or not what its header says.
  }
  throw new Refusal(
    'invalid',
    'That is not an Automerge change, or it is damaged. Send what getChanges() or save() gives.',
  )
}

/** One at a time. Automerge's decoder builds them all, at some 400 bytes each. */
export function* stepsOf({ bytes, ops }: Change): Iterable<Step> {
  const { actor, others, columns } = readChange(readChunk(cursorOn(bytes)).body)
  const actors = [actor, ...others]
  const [owners, counters] = [columns.numbers(COLUMN.objectActor), columns.numbers(COLUMN.objectCounter)]
  const [actions, names] = [columns.numbers(COLUMN.action), columns.texts(COLUMN.name)]
  const inserts = columns.flags(COLUMN.insert)
  for (let left = ops; left > 0; left--) {
    const [owner, counter] = [owners.next().value, counters.next().value]
    yield {
      action: ACTIONS[actions.next().value ?? -1] ?? 'unknown action',
      object: owner === undefined || !counter ? '_root' : `${counter}@${actors[owner]}`,
      isNamed: names.next().value !== undefined,
      inserts: inserts.next().value ?? false,
    }
  }
}

/** Of a saved document and any changes that follow it. Its deletes are not among its ops. It throws on damage. */
export function measure(bytes: Uint8Array): Extent {
  const parts: Extent[] = []
  for (const cursor = cursorOn(bytes); !cursor.isDone; ) {
    const { type, body } = readChunk(cursor)
    parts.push(type === CHUNK.document ? measureDocument(body) : extentOf(readChange(body).columns))
  }
  return sumOf(parts)
}

export function sumOf(extents: readonly Extent[]): Extent {
  const total = (name: keyof Extent): number => extents.reduce((sum, extent) => sum + extent[name], 0)
  return { ops: total('ops'), changes: total('changes'), contentBytes: total('contentBytes') }
}

function extentOf(ops: Columns): Extent {
  return { ops: ops.countRows(COLUMN.action), changes: 1, contentBytes: ops.contentBytes() }
}

function cursorOn(bytes: Uint8Array): Cursor {
  return new Cursor(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length))
}

function readChunk(cursor: Cursor): { type: number; checksum: number; body: Buffer } {
  const header = cursor.take(HEADER_BYTES)
  const type = header.readUInt8(HEADER_BYTES - 1)
  if (header.readUInt32BE(0) !== MAGIC || type > CHUNK.compressedChange) throw new RangeError('not a chunk')
  const stored = cursor.counted()
  const body =
    type === CHUNK.compressedChange ? inflateRawSync(stored, { maxOutputLength: 4 * MAX_VALUE_BYTES }) : stored
  return { type, checksum: header.readUInt32BE(4), body }
}

function readChange(body: Buffer): Pick<Change, 'deps' | 'actor' | 'seq'> & { others: string[]; columns: Columns } {
  const cursor = new Cursor(body)
  const deps = cursor.list(() => cursor.take(HASH_BYTES).toString('hex'))
  const actor = cursor.counted().toString('hex')
  const seq = cursor.number()
  // Past its first op's number, its time and its message.
  cursor.number()
  cursor.number()
  cursor.counted()
  const others = cursor.list(() => cursor.counted().toString('hex'))
  return { deps, actor, seq, others, columns: cursor.columns(cursor.layout()) }
}

/** Its two tables follow its actors and its heads. */
function measureDocument(body: Buffer): Extent {
  const cursor = new Cursor(body)
  for (let actors = cursor.number(); actors > 0; actors--) cursor.counted()
  cursor.take(cursor.number() * HASH_BYTES)
  const [changeLayout, opLayout] = [cursor.layout(), cursor.layout()]
  const changes = cursor.columns(changeLayout)
  const { ops, contentBytes } = extentOf(cursor.columns(opLayout))
  return { ops, changes: changes.countRows(CHANGE_COLUMN.actor), contentBytes: contentBytes + changes.contentBytes() }
}

function leb128(value: number): number[] {
  return value < 0x80 ? [value] : [(value & 0x7f) | 0x80, ...leb128(value >>> 7)]
}

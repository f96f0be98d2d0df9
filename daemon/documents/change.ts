import { createHash } from 'node:crypto'
import { inflateRawSync } from 'node:zlib'
import { Refusal } from '#crdt/errors'
import { MAX_VALUE_BYTES } from '#crdt/value'
import { formatSize } from '../units.ts'

const MAGIC = 0x856f4a83
const CHUNK = { document: 0, change: 1, compressedChange: 2 }
const HEADER_BYTES = 9
const ACTION_COLUMN = 0x42
const HASH_BYTES = 32

export interface Change {
  readonly bytes: Uint8Array
  readonly hash: string
  readonly deps: readonly string[]
  readonly actor: string
  readonly seq: number
  /** Runs of equal operations take a few bytes, so this can be huge for a small change. */
  readonly ops: number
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
    const chunk = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length)
    const outer = new Cursor(chunk, HEADER_BYTES)
    const stored = outer.take(outer.number())
    const type = chunk[HEADER_BYTES - 1]
    const body =
      type === CHUNK.compressedChange ? inflateRawSync(stored, { maxOutputLength: 4 * MAX_VALUE_BYTES }) : stored
    const hash = createHash('sha256')
      .update(Uint8Array.of(CHUNK.change, ...leb128(body.length)))
      .update(body)
      .digest()
    const isChange = chunk.readUInt32BE(0) === MAGIC && (type === CHUNK.change || type === CHUNK.compressedChange)
    if (isChange && outer.at === chunk.length && chunk.readUInt32BE(4) === hash.readUInt32BE(0)) {
      const inner = new Cursor(body, 0)
      const deps =
        inner
          .take(inner.number() * HASH_BYTES)
          .toString('hex')
          .match(/.{64}/g) ?? []
      const actor = inner.take(inner.number()).toString('hex')
      const seq = inner.number()
      if (actor.length <= 256 && seq >= 1 && seq < 2 ** 32) {
        return { bytes, hash: hash.toString('hex'), deps, actor, seq, ops: countOps(inner) }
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

/** Reads on from the sequence number to the column of actions, which has one entry for each operation. */
function countOps(cursor: Cursor): number {
  const skipText = (): unknown => cursor.take(cursor.number())
  for (const _ of ['first op', 'time']) cursor.number()
  skipText()
  for (let actors = cursor.number(); actors > 0; actors--) skipText()
  const columns: Array<{ spec: number; length: number }> = []
  for (let count = cursor.number(); count > 0; count--) columns.push({ spec: cursor.number(), length: cursor.number() })
  let ops = 0
  for (const { spec, length } of columns) {
    const column = new Cursor(cursor.take(length), 0)
    while (spec === ACTION_COLUMN && column.at < length) {
      // A positive count repeats one value, a negative one lists that many, and zero leads a run of nulls.
      const count = column.signed()
      ops += count === 0 ? column.number() : Math.abs(count)
      for (let values = count > 0 ? 1 : -count; values > 0; values--) column.number()
    }
  }
  return ops
}

class Cursor {
  constructor(
    private readonly bytes: Buffer,
    public at: number,
  ) {}

  number(): number {
    let value = 0
    for (let scale = 1, more = true; more; scale *= 128) {
      const byte = this.bytes.readUInt8(this.at++)
      value += (byte & 0x7f) * scale
      more = byte >= 0x80
    }
    return value
  }

  signed(): number {
    const from = this.at
    const value = this.number()
    return this.bytes.readUInt8(this.at - 1) & 0x40 ? value - 128 ** (this.at - from) : value
  }

  take(length: number): Buffer {
    if (!(this.at + length <= this.bytes.length)) throw new RangeError('past the end')
    this.at += length
    return this.bytes.subarray(this.at - length, this.at)
  }
}

function leb128(value: number): number[] {
  return value < 0x80 ? [value] : [(value & 0x7f) | 0x80, ...leb128(value >>> 7)]
}

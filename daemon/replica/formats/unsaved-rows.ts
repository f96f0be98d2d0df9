import { expiryOf } from '#crdt/cell'
import { type CellId, isFleeting } from '#crdt/cell-id'
import { isRepeated } from '#crdt/counter'
import type { RowMap } from '#crdt/layer'
import { MARKER, type Row } from '#crdt/rows'
import { isValue } from '#crdt/value'
import { payloadBytes } from '#overlay/cell-shapes'
import { decode, encode } from '#overlay/shape'
import { row as rowShape } from './row-format.ts'

/** A larger value is few objects for its size, and would be slow to unpack at each read. */
const MAX_PACKED_PAYLOAD = 512
/** Once the buffer has reached its most, rows stay objects. */
const BUFFER_BYTES = { first: 4096, most: 4 * 2 ** 20 }
const LENGTH_BYTES = 2

/** Rows in their stored form, none of which has a mark. `starts` are their places in `bytes`. */
export interface PackedRows {
  readonly ids: readonly CellId[]
  readonly starts: readonly number[]
  readonly bytes: Uint8Array
}

export function packedAt(bytes: Uint8Array, start: number): Uint8Array {
  const from = start + LENGTH_BYTES
  return bytes.subarray(from, from + (bytes[start] ?? 0) * 256 + (bytes[start + 1] ?? 0))
}

/**
 * The rows that wait for a checkpoint. They live just long enough to reach V8's old generation, and as objects
 * they cost a third of a busy node's time in collection. So the commonest, a lone small value, are packed into one
 * buffer, in the form that the checkpoint needs anyway.
 */
export class UnsavedRows implements RowMap {
  /** The rows that have, or have had, a time of expiry. */
  readonly expiring = new Set<CellId>()
  /** Whether attempts of one increment have met in any of the rows. */
  hasRepeats = false
  /** Each row, or where it starts in the buffer. */
  readonly #rows = new Map<CellId, Row | number>()
  #buffer = Buffer.alloc(0)
  #used = 0
  /** All markers share their bytes. */
  #markerAt: number | undefined

  constructor(rows: Iterable<readonly [CellId, Row]> = []) {
    for (const [id, row] of rows) this.set(id, row)
  }

  get size(): number {
    return this.#rows.size
  }

  has(id: CellId): boolean {
    return this.#rows.has(id)
  }

  get(id: CellId): Row | undefined {
    const found = this.#rows.get(id)
    return found === undefined ? found : this.#unpack(found)
  }

  set(id: CellId, row: Row): void {
    const start = this.#pack(id, row)
    this.#rows.set(id, start ?? row)
    if (start !== undefined) return
    if (expiryOf(row.cell) !== undefined) this.expiring.add(id)
    this.hasRepeats ||= isRepeated(id, row.cell)
  }

  *[Symbol.iterator](): Iterator<[CellId, Row]> {
    for (const [id, found] of this.#rows) yield [id, this.#unpack(found)]
  }

  /** All rows, each in the form that it is held in. */
  split(): { packed: PackedRows; others: Map<CellId, Row> } {
    const ids: CellId[] = []
    const starts: number[] = []
    const others = new Map<CellId, Row>()
    for (const [id, found] of this.#rows) {
      if (typeof found === 'number') {
        ids.push(id)
        starts.push(found)
      } else {
        others.set(id, found)
      }
    }
    return { packed: { ids, starts, bytes: this.#buffer.subarray(0, this.#used) }, others }
  }

  #pack(id: CellId, row: Row): number | undefined {
    if (row !== MARKER) return isPlain(id, row) ? this.#append(encode(rowShape, row)) : undefined
    this.#markerAt ??= this.#append(encode(rowShape, row))
    return this.#markerAt
  }

  #unpack(found: Row | number): Row {
    return typeof found === 'number' ? decode(rowShape, packedAt(this.#buffer, found)) : found
  }

  /** Returns where `bytes` start, unless there is no room. */
  #append(bytes: Uint8Array): number | undefined {
    const start = this.#used
    const end = start + LENGTH_BYTES + bytes.length
    if (end > BUFFER_BYTES.most) return undefined
    if (end > this.#buffer.length) {
      const larger = Buffer.allocUnsafeSlow(Math.min(BUFFER_BYTES.most, Math.max(BUFFER_BYTES.first, 32 * start)))
      this.#buffer.copy(larger, 0, 0, start)
      this.#buffer = larger
    }
    this.#buffer.writeUInt16BE(bytes.length, start)
    this.#buffer.set(bytes, start + LENGTH_BYTES)
    this.#used = end
    return start
  }
}

function isPlain(id: CellId, { cell, summary }: Row): boolean {
  const [only] = cell
  if (!only || cell.length > 1 || summary || isFleeting(id) || only.expiresAtMs !== undefined) return false
  return isValue(only.payload) && payloadBytes(only.payload) <= MAX_PACKED_PAYLOAD
}

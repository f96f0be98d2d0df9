import type { Cell, Payload } from '#crdt/cell'
import { isCellId } from '#crdt/cell-id'
import { fits } from '#crdt/fits'
import { isKey } from '#crdt/key'
import type { Edit } from '#crdt/operation'
import { Tally } from '#crdt/tally'
import { Json } from '#crdt/value'
import { expect, int, items, list, optional, origin, type Shape, seq, struct, text, uint, via, where } from './shape.ts'

/** As decimal text, since totals have no upper bound. */
export const bigint = via(
  where(text, 'a decimal integer', (digits) => /^-?\d{1,400}$/.test(digits)),
  BigInt,
  String,
)

const mark = struct({ count: uint, sum: bigint })
const tally = struct({ since: seq, total: mark, offset: mark })
/** Within the years that a date can be written for. */
export const expiry = optional(where(int, 'a time', (ms) => Math.abs(ms) < 8e15))
const TAG = { json: 0, tally: 1 } as const

/** Text, bytes and tombstones are MessagePack's own; the rest are [tag, content]. */
export const payload: Shape<Payload> = {
  pack(value) {
    if (typeof value === 'string') return text.pack(value)
    if (value instanceof Json) return [TAG.json, text.pack(value.text)]
    if (value instanceof Tally) return [TAG.tally, tally.pack(value)]
    return value
  },
  unpack(raw) {
    if (raw === null) return raw
    if (typeof raw === 'string') return text.unpack(raw)
    // A copy, so that a small value does not keep its whole frame in memory.
    if (raw instanceof Uint8Array) return new Uint8Array(raw)
    const [tag, content] = items(raw)
    if (tag === TAG.json) return new Json(text.unpack(content))
    expect(tag === TAG.tally, 'a known payload')
    const { since, total, offset } = tally.unpack(content)
    return new Tally(since, total, offset)
  },
}

/** Written out by hand, like `edit`, because every stored and replicated cell passes through here. */
export const cell: Shape<Cell> = list({
  pack: (sibling, names) => [
    origin.pack(sibling.origin, names),
    sibling.seq,
    sibling.timeMs,
    payload.pack(sibling.payload),
    ...(sibling.expiresAtMs === undefined ? [] : [sibling.expiresAtMs]),
  ],
  unpack(raw, names) {
    const tuple = items(raw)
    return {
      origin: origin.unpack(tuple[0], names),
      seq: seq.unpack(tuple[1]),
      timeMs: int.unpack(tuple[2]),
      payload: payload.unpack(tuple[3]),
      expiresAtMs: expiry.unpack(tuple[4]),
    }
  },
})

export const cellId = where(text, 'a cell id', isCellId)
export const key = where(text, 'a key', isKey)

/** [id, payload, expiry?] for a write, and the bare key for a clear. */
export const edit: Shape<Edit> = {
  pack(value) {
    if (value.kind === 'clear') return key.pack(value.key)
    return value.expiresAtMs === undefined
      ? [value.id, payload.pack(value.payload)]
      : [value.id, payload.pack(value.payload), value.expiresAtMs]
  },
  unpack(raw) {
    if (typeof raw === 'string') return { kind: 'clear', key: key.unpack(raw) }
    const tuple = items(raw)
    const write: Edit = {
      kind: 'write',
      id: cellId.unpack(tuple[0]),
      payload: payload.unpack(tuple[1]),
      expiresAtMs: expiry.unpack(tuple[2]),
    }
    expect(fits(write.id, write.payload), 'a payload that fits its cell')
    expect(!(write.payload instanceof Json) || write.payload.isValid(), 'JSON')
    return write
  },
}

/** About what a payload takes when encoded. */
export function payloadBytes(value: Payload): number {
  if (value instanceof Json) return value.text.length
  return value === null || value instanceof Tally ? 16 : value.length
}

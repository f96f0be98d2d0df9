import type { Operation } from '#crdt/operation'
import { edit } from './cell-shapes.ts'
import {
  bytes,
  decode,
  dot,
  encode,
  int,
  list,
  optional,
  origin,
  seq,
  struct,
  type TypeOf,
  uint,
  union,
  vector,
} from './shape.ts'

/** The largest encoded operation. It leaves room for the 16 MiB of a write, whatever its shape. */
export const MAX_BODY_BYTES = 40 * 2 ** 20

/** What logs hold and links carry. The body stays encoded, so that passing it on costs only a copy. */
export const entry = union({
  operation: { origin, seq, body: bytes },
})

export type Entry = TypeOf<typeof entry>

const body = struct({
  timeMs: int,
  edits: list(edit),
  seen: vector,
  stamp: optional(struct({ covers: vector, weight: uint, after: optional(dot) })),
})

export function entryOf(operation: Operation): Entry {
  return { kind: 'operation', origin: operation.origin, seq: operation.seq, body: encode(body, operation) }
}

export function operationOf({ origin, seq, body: encoded }: Entry): Operation {
  const { timeMs, edits, seen, stamp } = decode(body, encoded)
  return { origin, seq, timeMs, edits, seen, stamp }
}

/** About what an entry takes in a frame or on disk. */
export function entryBytes(logged: Entry): number {
  return logged.body.length + 16
}

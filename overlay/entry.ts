import type { Operation } from '#crdt/operation'
import type { ReadonlyVector, Vector } from '#crdt/vector'
import { edit } from './cell-shapes.ts'
import {
  bool,
  bytes,
  decode,
  dot,
  encode,
  int,
  list,
  optional,
  origin,
  seq,
  shortText,
  struct,
  type TypeOf,
  uint,
  union,
  vector,
} from './shape.ts'

/** The largest encoded operation. It leaves room for the 16 MiB of a write, whatever its shape. */
export const MAX_BODY_BYTES = 40 * 2 ** 20

/** What logs hold and links carry. */
export const entry = union({
  /**
   * The body stays encoded, so that passing it on costs only a copy. It is `inherited` once it has come down to a
   * cloudlet, which may lack some of its edits and of its past. So it never goes up again.
   */
  operation: { origin, seq, body: bytes, inherited: optional(bool) },
  /** An uplink vouches that a cloudlet has all that concerns it of these operations and their past. */
  gap: { covers: vector },
  /** Operations that are in no log, as the cells that they left (`patch.ts`). */
  patch: { covers: vector, inherited: vector, body: bytes },
})

export type Entry = TypeOf<typeof entry>
export type OperationEntry = Extract<Entry, { kind: 'operation' }>
export type PatchEntry = Extract<Entry, { kind: 'patch' }>

const stamp = struct({ covers: vector, weight: uint, after: optional(dot) })
const body = struct({
  timeMs: int,
  edits: list(edit),
  seen: vector,
  stamp: optional(stamp),
  buckets: optional(list(shortText)),
})

export function entryOf(operation: Operation): OperationEntry {
  return { kind: 'operation', origin: operation.origin, seq: operation.seq, body: encode(body, operation) }
}

export function operationOf({ origin, seq, body: encoded }: OperationEntry): Operation {
  const { timeMs, edits, seen, stamp, buckets } = decode(body, encoded)
  return { origin, seq, timeMs, edits, seen, stamp, buckets }
}

/** Whether any of the entry has come from above. */
export function isInherited(logged: Entry): boolean {
  return logged.kind === 'operation' ? logged.inherited === true : logged.kind === 'gap' || logged.inherited.size > 0
}

export function coversEntry(covering: ReadonlyVector, logged: Entry): boolean {
  return logged.kind === 'operation' ? covering.covers(logged) : covering.coversAll(logged.covers)
}

export function addEntry(to: Vector, logged: Entry): void {
  if (logged.kind === 'operation') to.add(logged)
  else to.join(logged.covers)
}

/** About what an entry takes in a frame or on disk. */
export function entryBytes(logged: Entry): number {
  return (
    16 + (logged.kind === 'operation' ? 0 : 8 * logged.covers.size) + (logged.kind === 'gap' ? 0 : logged.body.length)
  )
}

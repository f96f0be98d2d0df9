import { hashText } from '#crdt/hash'
import { NOTHING, type ReadonlyVector } from '#crdt/vector'
import { scope } from '#overlay/contact'
import { stampHistory } from '#overlay/patch'
import { rejoin } from '#overlay/rejoins'
import { bool, int, list, optional, struct, type TypeOf, text, uint, vector } from '#overlay/shape'

const segment = struct({
  /** The position of its first entry, which also names it. */
  start: uint,
  count: uint,
  bytes: uint,
  /** When its last entry was written. */
  timeMs: int,
  /** The highest dot of each origin in it. */
  covers: vector,
  /** The log's, at `start`. */
  fingerprint: uint,
})

export type SegmentInfo = TypeOf<typeof segment>

const index = struct({
  number: uint,
  name: text,
  prefix: text,
  fields: list(text),
  builtTo: optional(text),
  isDropped: optional(bool),
})

/** Says which state the stored cells are in. It is written in the same transaction as they are. */
export const checkpoint = struct({
  /** The cells reflect the log before this position. Recovery replays the rest. */
  position: uint,
  /** A hash of all entries before `position`, and one of the states that were reached by other means. */
  fingerprint: uint,
  jumps: uint,
  vector,
  /** The tombstones that have been collected, here or by a node whose diff we merged. */
  tombstoneFloor: vector,
  /** The operations that the log cannot supply. */
  logFloor: vector,
  segments: list(segment),
  stamps: stampHistory,
  /** The rest is for cloudlets. What has come from above, or has been dropped, and so cannot go up. */
  inherited: vector,
  /** What full nodes are known to have. */
  delivered: vector,
  /** Format 1's record of `rejoins`. */
  givenUp: vector,
  scope,
  /** Whether the node has ever had a neighbour. */
  hasCompany: optional(bool),
  /** Those that a cloudlet has gone through, or a full node has heard of. */
  rejoins: optional(list(rejoin)),
  /** After a merge, `jumps` as it was before. The writes that were made meanwhile are logged under that. */
  jumpsBefore: optional(uint),
  /** The operations that count as having written every bucket. In format 1 it is absent, and they all do. */
  unplaced: optional(vector),
  indexes: optional(list(index)),
})

export type Checkpoint = TypeOf<typeof checkpoint>

export const FIRST_CHECKPOINT: Checkpoint = {
  position: 0,
  fingerprint: 0,
  jumps: 0,
  vector: NOTHING,
  tombstoneFloor: NOTHING,
  logFloor: NOTHING,
  segments: [],
  stamps: [],
  inherited: NOTHING,
  delivered: NOTHING,
  givenUp: NOTHING,
  unplaced: NOTHING,
}

export function unplacedIn({ unplaced, vector }: Checkpoint): ReadonlyVector {
  return unplaced ?? vector
}

/** Where a diff or a rewrite that leads to `reached` leaves `jumps`. */
export function jumpedTo({ jumps }: Checkpoint, reached: ReadonlyVector): Pick<Checkpoint, 'jumps' | 'jumpsBefore'> {
  let sum = jumps + 1
  for (const [origin, seq] of reached.entries()) sum += hashText(origin, jumps ^ seq)
  return { jumps: sum % 2 ** 32, jumpsBefore: jumps }
}

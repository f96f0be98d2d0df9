/** What became of a transaction. Its verdict lies in a field of `BUCKET/.tx/verdicts`, in each of its guarded buckets. */

import { type Cell, ranked } from '#crdt/cell'
import { type CellId, FIELD, fieldId, headId } from '#crdt/cell-id'
import type { Dot } from '#crdt/dot'
import { intact, type Rows } from '#crdt/rows'
import { bytes, encode, optional, struct, type TypeOf, text, uint } from '#overlay/shape'
import { reservedKey } from '../formats/seat.ts'
import type { Guard } from '../state/seats.ts'
import { askId, askIn, tryToDecode } from './ask.ts'

/** Why a transaction did not commit. Each completes a sentence that starts with its subject: a condition, an op or itself. */
export const REASONS = {
  condition: 'does not hold at the home. Read again, and submit a new transaction',
  insufficient:
    'needs more than the free part of the counter, which is its value less all shares, or 0 for a key that does not exist',
  shared:
    'needs the exact value of a counter of which shares are out. Use "atLeast" and "incr", or have the shares returned',
  dependency: 'did not commit, or is unknown at the home',
  wrong_type: 'does not fit the type of its key',
  no_share: 'names no holder of a share of that counter, or more than one. "coppice guard show" lists them',
  cross_home: 'uses guarded buckets that have different homes. Move them together, or use two transactions',
  forked: 'uses a bucket whose homes have forked. "coppice guard show" says what to do',
  not_held: 'uses a bucket that the home does not hold',
  moved: 'asked for a seat that has changed hands since',
  too_large: 'reads or deletes too much. Its conditions may read 4 MiB',
  id_taken: 'has the id of another one',
  damaged: 'uses a key whose stored data is damaged at the home',
  invalid: 'is not one that the home can run',
  expired:
    'waited for longer than the home keeps verdicts, or until the guard was removed. It will not run now. It may have run before: check the data before you submit another',
}
export type Reason = keyof typeof REASONS

export interface Rejection {
  readonly reason: Reason
  /** Its subject, such as `if[2]`. */
  readonly at?: string | undefined
}

/** One without a reason is a commit. */
const stored = struct({ n: uint, ageMs: uint, hash: bytes, reason: optional(text), at: optional(text) })
export type Verdict = TypeOf<typeof stored>

export type Outcome = 'committed' | 'aborted' | 'expired' | 'pending'

/** How a transaction stands on this node. */
export interface Standing extends Pick<Verdict, 'reason' | 'at'> {
  readonly id: string
  /** Where its verdict or its ask lies. */
  readonly bucket: string
  readonly outcome: Outcome
  readonly hash: Uint8Array | undefined
  /** The operation that says so. */
  readonly dot: Dot
}

export function verdictId(bucket: string, id: string): CellId {
  return fieldId(reservedKey(bucket, 'verdicts'), FIELD.mapField, id)
}

export function verdictPayload(verdict: Verdict): Uint8Array {
  return new Uint8Array(encode(stored, verdict))
}

/** Only a fork leaves several. If any is a commit, its writes stand. */
export function verdictIn(cell: Cell): (Verdict & { readonly dot: Dot }) | undefined {
  if (cell.length === 0) return undefined
  const verdicts = ranked(cell).flatMap((dot) => {
    const verdict = tryToDecode(stored, dot.payload)
    return verdict ? { ...verdict, dot } : []
  })
  return verdicts.find(({ reason }) => reason === undefined) ?? verdicts[0]
}

export function outcomeOf(reason: string | undefined): Outcome {
  return reason === undefined ? 'committed' : reason === 'expired' ? reason : 'aborted'
}

export function decidedIn(rows: Rows, guards: readonly Guard[], id: string): Standing | undefined {
  for (const { bucket } of guards) {
    const cellId = verdictId(bucket, id)
    const verdict = verdictIn(intact(cellId, rows.get(cellId)).cell)
    if (verdict) return { ...verdict, id, bucket, outcome: outcomeOf(verdict.reason) }
  }
  return undefined
}

/** Nothing for an id that is unknown in all of `guards`. */
export function standingIn(rows: Rows, guards: readonly Guard[], id: string): Standing | undefined {
  const decided = decidedIn(rows, guards, id)
  if (decided) return decided
  for (const { bucket, seat, written } of guards) {
    const cellId = askId(bucket, id)
    const { cell } = intact(cellId, rows.get(cellId))
    const [dot] = ranked(cell)
    if (!dot) continue
    const { since = seat.n, hash } = askIn(cell) ?? {}
    // No home is left to say so, and a later one would say the same.
    if (seat.removed && since < seat.forgotten)
      return { id, bucket, outcome: 'expired', reason: 'expired', hash, dot: written }
    return { id, bucket, outcome: 'pending', hash, dot }
  }
  return undefined
}

/** How many fields one of a guard's maps has. */
export function sizeOf(rows: Rows, bucket: string, name: 'asks' | 'verdicts' | 'granted'): number {
  return rows.get(headId(reservedKey(bucket, name))).summary?.mapFields ?? 0
}

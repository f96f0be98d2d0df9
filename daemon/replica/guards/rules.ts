/** What may be written to a guarded bucket. */

import { headId } from '#crdt/cell-id'
import { quote, Refusal } from '#crdt/errors'
import { bucketNamedBy, bucketOf } from '#crdt/scope'
import type { Batch, PlainWrite, ShareWrite } from '#crdt/write'
import { bucketReserving, bucketSeatedAt } from '../formats/seat.ts'
import type { Holder } from '../ports/environment.ts'
import { type Guard, isActive, type Seats } from '../state/seats.ts'
import { bucketsOf, MAX_TRANSACTION, type Request, subjectOf } from './ask.ts'
import { holderIn, withRun } from './holder.ts'
import { Shares } from './shares.ts'

/** Adds a write that is no part of a transaction. */
export function addPlain(batch: Batch, write: PlainWrite, seats: Seats, self: Holder): void {
  const guard = seats.isEmpty ? undefined : seats.in(batch.rows, bucketOf(write.key))
  if (isShareWrite(write)) {
    if (!isActive(guard)) throw new Refusal('no_share', unguarded(write.key), { key: write.key, share: 0 })
    new Shares(batch.rows, guard.bucket).use(batch, write, holderIn(guard.seat, withRun(self)))
    return
  }
  if (isActive(guard)) {
    throw new Refusal(
      'guarded',
      `The bucket ${quote(guard.bucket)} is guarded, so ${quote(write.key)} can only be written in a transaction: "coppice tx", or POST /v1/tx.`,
      { bucket: guard.bucket },
    )
  }
  if (isGuardsOwn(write, seats)) throw new Refusal('guarded', reserved(write.key), { bucket: bucketOf(write.key) })
  batch.add(write)
}

/** What is wrong with a request whatever the data are, if anything. `guards` are the active ones among its buckets. */
export function faultOf(request: Request, guards: readonly Guard[], seats: Seats): string | undefined {
  const isGuarded = (key: string): boolean => guards.some(({ bucket }) => bucket === bucketOf(key))
  if (bucketsOf(request).length > MAX_TRANSACTION.buckets) {
    return `A transaction may use ${MAX_TRANSACTION.buckets} buckets, and each key without a slash is one. Use fewer.`
  }
  for (const condition of request.if) {
    if (seats.hides(subjectOf(condition))) return reserved(subjectOf(condition))
    if ('prefix' in condition && bucketNamedBy(condition.prefix) === undefined) {
      return `The prefix ${quote(condition.prefix)} reaches beyond one bucket. Give it the bucket's slash, as in "shop/".`
    }
  }
  for (const step of request.ops) {
    if (isGuardsOwn(step, seats)) return reserved(step.key)
    if (/^(share|handover|unguard)/.test(step.op) && !isGuarded(step.key)) return unguarded(step.key)
    if (step.op === 'put' && (step.ttlMs ?? step.expiresAtMs) !== undefined && isGuarded(step.key)) {
      return `${quote(step.key)} is in a guarded bucket, where nothing can expire, since clocks differ. Store the time in the value.`
    }
  }
  const returns = request.ops.filter(({ op }) => op === 'share.return').length
  if (returns > 0 && (returns < request.ops.length || request.if.length + request.after.length > 0)) {
    return 'A share is given back at once, and no abort could undo that. Send "share.return" without conditions or other ops.'
  }
  return undefined
}

export function isShareWrite(write: { readonly op: string }): write is ShareWrite {
  return write.op === 'take' || write.op === 'share.return'
}

/** A reserved key, or a value that would pass for a seat. */
function isGuardsOwn(write: PlainWrite | Request['ops'][number], seats: Seats): boolean {
  if (bucketReserving(write.key) === undefined) return false
  const isSeat = write.op === 'put' && bucketSeatedAt(headId(write.key)) && seats.seatIn(write.value)
  return !!isSeat || seats.hides(write.key)
}

function reserved(key: string): string {
  return `${quote(key)} is among the keys that a guard keeps for itself. Use a key outside ".tx/".`
}

function unguarded(key: string): string {
  return `${quote(key)} has no shares, since its bucket is not guarded as far as this node knows. Run "coppice guard" first.`
}

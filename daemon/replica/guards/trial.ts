/** Runs one transaction on the state at its turn. That is all that serialisability takes, so order is a matter of cost. */

import { headId } from '#crdt/cell-id'
import { Refusal } from '#crdt/errors'
import { type Reader, typesOf } from '#crdt/read'
import { intact } from '#crdt/rows'
import { bucketOf } from '#crdt/scope'
import type { Batch } from '#crdt/write'
import type { Seat } from '../formats/seat.ts'
import { type Condition, holds } from '../reading/conditions.ts'
import type { Guard } from '../state/seats.ts'
import { type Ask, type Step, subjectOf } from './ask.ts'
import { holderIn, nodeIdOf } from './holder.ts'
import { Shares } from './shares.ts'
import type { Reason, Rejection } from './verdict.ts'

/** What one transaction may read, where each row that is passed over counts as so many bytes. */
export const MAX_EFFORT = 4 * 2 ** 20
export const ROW_BYTES = 32
/** So that a transaction can delete a set as large as a plain write can. */
const DELETED_ROW_BYTES = 16
/** Deleting a counter writes a cell for each of its writers. */
const MAX_EDITS = 30_000

export class Trial {
  /** What it changes in the seats. */
  readonly seats = new Map<string, Partial<Seat>>()
  readonly #shares = new Map<string, Shares>()
  #deletedRows = 0

  constructor(
    private readonly batch: Batch,
    private readonly reader: Reader,
    private readonly guards: readonly Guard[],
    private readonly ask: Ask,
  ) {
    reader.limitBytes = MAX_EFFORT
    for (const { bucket } of guards) this.#shares.set(bucket, new Shares(batch.rows, bucket))
  }

  get effort(): number {
    let rows = this.reader.skipped
    for (const { effort } of this.#shares.values()) rows += effort
    const bytes = this.reader.bytes + ROW_BYTES * rows + DELETED_ROW_BYTES * this.#deletedRows
    return this.reader.isSpent ? Number.POSITIVE_INFINITY : bytes
  }

  /** After a rejection the batch may hold some of the writes, and must be dropped. */
  run(): Rejection | undefined {
    const { if: conditions, ops } = this.ask.request
    return (
      this.#each('if', conditions, (each) => this.#test(each)) ?? this.#each('ops', ops, (each) => this.#apply(each))
    )
  }

  #each<T>(name: string, items: readonly T[], work: (item: T) => Reason | undefined): Rejection | undefined {
    for (const [index, item] of items.entries()) {
      let reason: Reason | undefined
      try {
        reason = work(item)
      } catch (error) {
        if (!(error instanceof Refusal)) throw error
        reason =
          error.code === 'wrong_type' || error.code === 'too_large' || error.code === 'damaged' ? error.code : 'invalid'
      }
      if (this.effort > MAX_EFFORT || this.batch.operation.edits.length > MAX_EDITS) reason = 'too_large'
      if (reason) return { reason, at: `${name}[${index}]` }
    }
    return undefined
  }

  #test(condition: Condition): Reason | undefined {
    const shares = this.#shares.get(bucketOf(subjectOf(condition)))
    if ('prefix' in condition && shares?.areOutUnder(condition.prefix)) return 'shared'
    const lent = 'key' in condition && shares ? shares.lent(condition.key) : 0n
    // A till may have sold some already, so only a lower bound on its value is known.
    if (lent > 0n && ('version' in condition || 'equals' in condition)) return 'shared'
    return holds(this.reader, condition, lent) ? undefined : 'condition'
  }

  #apply(step: Step): Reason | undefined {
    const { batch, ask } = this
    const { key } = step
    const guard = this.guards.find(({ bucket }) => bucket === bucketOf(key))
    const shares = this.#shares.get(bucketOf(key))
    const isFree = (amount: bigint): boolean => !shares || this.#valueOf(key) - shares.lent(key) >= amount
    switch (step.op) {
      case 'incr':
        batch.add(step)
        return step.by >= 0n || isFree(0n) ? undefined : 'insufficient'
      case 'delete':
        // It passes over tombstones too, and does so again if the key is named again.
        this.#deletedRows += batch.rows.get(headId(key)).summary?.cells ?? 0
        if (this.effort > MAX_EFFORT) return 'too_large'
        for (const share of shares?.ofCounter(key) ?? []) {
          if (share.amount > 0n) return 'shared'
          shares?.drop(batch, share)
        }
        batch.add(step)
        return undefined
      case 'share': {
        if (!guard || !shares) return 'invalid'
        if ((this.reader.look(key)[0] ?? 'counter') !== 'counter') return 'wrong_type'
        if (!isFree(step.amount)) return 'insufficient'
        const holder = holderIn(guard.seat, ask.holder)
        for (const old of shares.ofCounter(key)) if (old.amount === 0n && old.holder !== holder) shares.drop(batch, old)
        shares.grant(batch, { key, holder, name: ask.name, amount: step.amount })
        return undefined
      }
      case 'share.revoke': {
        const [share, other] = (shares?.ofCounter(key) ?? []).filter(
          ({ holder, name, amount, frozen }) =>
            (amount > 0n || frozen) && [holder, name, nodeIdOf(holder)].includes(step.holder),
        )
        if (!share || other) return 'no_share'
        shares?.drop(batch, share)
        return undefined
      }
      // Its holder did that when it asked.
      case 'share.return':
        return undefined
      case 'handover':
        if (guard?.seat.epoch !== step.epoch) return 'moved'
        this.seats.set(guard.bucket, {
          holder: holderIn(guard.seat, ask.holder),
          name: ask.name,
          epoch: step.epoch + 1,
        })
        return undefined
      case 'unguard':
        if (!guard) return 'invalid'
        // Not counted as effort, or a bucket with many counters could never lose its guard.
        if (new Shares(batch.rows, guard.bucket).areOutUnder('')) return 'shared'
        this.seats.set(guard.bucket, { removed: true, forgotten: guard.seat.n + 1 })
        return undefined
      default:
        batch.add(step)
        return undefined
    }
  }

  /** Of a counter. Anything else has 0. */
  #valueOf(key: string): bigint {
    const head = intact(headId(key), this.batch.rows.get(headId(key)))
    return typesOf(head, this.batch.operation.timeMs)[0] === 'counter' ? (head.summary?.sum ?? 0n) : 0n
  }
}

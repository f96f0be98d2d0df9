/** What an operator does with a seat: makes it, moves it, forces it and removes it. */

import { expiryOf, isLive } from '#crdt/cell'
import { headId, keyOf } from '#crdt/cell-id'
import type { Dot } from '#crdt/dot'
import { quote, Refusal } from '#crdt/errors'
import { typesOf } from '#crdt/read'
import type { Row } from '#crdt/rows'
import type { Batch } from '#crdt/write'
import type { Writer } from '../commit/writer.ts'
import { reservedKey, type Seat, seatId, seatPayload } from '../formats/seat.ts'
import { nextTurn } from '../ports/environment.ts'
import { type Guard, isActive } from '../state/seats.ts'
import type { Step } from './ask.ts'
import { holderIn, isHome, withRun } from './holder.ts'
import type { Setting } from './judge.ts'
import type { Transactions } from './transactions.ts'
import type { Standing } from './verdict.ts'

/** So that the keys of a guard, and its shares' ids, stay within their limits. */
const MAX_BUCKET_BYTES = 255
const SLICE_ROWS = 1024

export interface GuardOptions {
  readonly strict?: boolean | undefined
  readonly force?: boolean | undefined
}

/** The names of the nodes that could write a bucket without regard to a guard. Nothing if that cannot be found out. */
export type Unaware = (bucket: string) => Promise<readonly string[] | undefined>

export class Seating {
  constructor(
    private readonly setting: Setting,
    private readonly writer: Writer,
    private readonly transactions: Transactions,
    private readonly unaware: Unaware,
  ) {}

  /**
   * Makes this node the home of `buckets`. Where that takes a handover, it resolves to the transaction which asks for
   * all of those together.
   */
  async claim(buckets: readonly string[], { strict, force }: GuardOptions): Promise<Standing | undefined> {
    const { store, holder } = this.setting
    const handovers: Step[] = []
    for (const bucket of buckets) {
      const guard = store.seats.get(bucket)
      if (isActive(guard) && strict !== undefined && strict !== (guard.seat.strict === true)) {
        throw new Refusal(
          'invalid',
          `The guard of ${quote(bucket)} is ${strict ? 'not ' : ''}strict. To change that, remove it, and guard the bucket again.`,
        )
      }
      if (!isActive(guard)) await this.#create(bucket, { strict, force })
      else if (isHome(guard, holder)) continue
      else if (force) await this.writer.commit({ bytes: 0 }, (batch) => this.#sit(batch, bucket, undefined))
      else handovers.push({ op: 'handover', key: `${bucket}/`, epoch: guard.seat.epoch })
    }
    return handovers.length > 0 ? this.#submit('handover', handovers) : undefined
  }

  remove(bucket: string): Promise<Standing> {
    return this.#submit('unguard', [{ op: 'unguard', key: `${bucket}/` }])
  }

  #submit(what: string, ops: readonly Step[]): Promise<Standing> {
    return this.transactions.submit(`${what}-${this.setting.env.newId()}`, { if: [], ops, after: [] })
  }

  async #create(bucket: string, { strict, force }: GuardOptions): Promise<void> {
    if (Buffer.byteLength(bucket) > MAX_BUCKET_BYTES) {
      throw new Refusal('too_large', `The name of a guarded bucket has at most ${MAX_BUCKET_BYTES} bytes. Use another.`)
    }
    if (!force) await this.#checkOthers(bucket)
    await this.#checkKeys(bucket)
    // The writes that follow in the same commit must find it.
    this.setting.store.seats.note(seatId(bucket))
    await this.writer.commit({ bytes: 0 }, (batch) => {
      const guard = this.setting.store.seats.in(batch.rows, bucket)
      if (isActive(guard) && !isHome(guard, this.setting.holder)) {
        throw new Refusal('guarded', `${quote(guard.seat.name)} has just guarded ${quote(bucket)}.`, { bucket })
      }
      return this.#sit(batch, bucket, { strict: strict || undefined })
    })
  }

  /** Writes the next epoch, which goes on from the furthest of all seats. */
  #sit(batch: Batch, bucket: string, settings: Pick<Seat, 'strict'> | undefined): Dot | undefined {
    const { store, self, holder } = this.setting
    // The checks before this take a while, and a node that drains has already made sure that it is no home.
    this.setting.checkOpen()
    const guard = store.seats.in(batch.rows, bucket)
    const { written } = guard ?? {}
    if (isHome(guard, holder)) return written
    const seats = sidesOf(guard)
    const most = (name: 'epoch' | 'n' | 'forgotten' | 'ageMs'): number =>
      Math.max(0, ...seats.map((seat) => seat[name]))
    const { strict } = settings ?? { strict: seats.some((seat) => seat.strict) || undefined }
    const seat: Seat = {
      cluster: store.seats.cluster,
      holder: holderIn({ strict }, withRun(holder)),
      name: self.name,
      epoch: most('epoch') + 1,
      n: most('n'),
      forgotten: most('forgotten'),
      ageMs: most('ageMs'),
      oldestMs: 0,
      strict,
    }
    batch.write(seatId(bucket), seatPayload(seat))
    return undefined
  }

  async #checkOthers(bucket: string): Promise<void> {
    const names = await this.unaware(bucket)
    if (names?.length === 0) return
    const cause = names
      ? `${names.map(quote).join(', ')} would go on writing to ${quote(bucket)} as if it had no guard: a node of release 0.1.0 does that, and so does one that only sends to the bucket. Upgrade them, or drop those that are gone with "coppice devices forget"`
      : `This node could not find out whether a node of release 0.1.0 holds ${quote(bucket)}. Such a node would write to it as if it had no guard. Retry when the full nodes can be reached`
    throw new Refusal('needs_force', `${cause}. --force guards it all the same.`, { bucket })
  }

  async #checkKeys(bucket: string): Promise<void> {
    const { env, store } = this.setting
    const check = (key: string, head: Row): void => {
      const cause = this.#objectionTo(bucket, key, head)
      if (!cause) return
      throw new Refusal(
        'invalid',
        `${quote(bucket)} cannot be guarded, since ${quote(key)} ${cause}. Move that key, or use another bucket.`,
        { key },
      )
    }
    for (let name = bucket, isUsed = true; isUsed; name = `/${name}`) {
      check(name, store.get(headId(name)))
      for (let after: string | undefined, count = SLICE_ROWS; count === SLICE_ROWS; await nextTurn(env.clock)) {
        count = 0
        for (const [id, head] of store.scan(headId(`${name}/`), after)) {
          check(keyOf(id), head)
          after = id
          if (++count === SLICE_ROWS) break
        }
      }
      // Slashes before a bucket's name change nothing.
      const [next] = store.scan(headId(`/${name.slice(0, -bucket.length)}`))
      isUsed = next !== undefined
    }
  }

  #objectionTo(bucket: string, key: string, head: Row): string | undefined {
    const { env, store } = this.setting
    const types = typesOf(head, env.clock.timeMs())
    if (types.length === 0 || store.seats.hides(key)) return undefined
    if (key.startsWith(reservedKey(bucket, ''))) return 'is among the keys that a guard needs for itself'
    if (types.includes('document')) return 'is a document, which no transaction can write'
    return head.cell.some(isLive) && expiryOf(head.cell) !== undefined
      ? 'expires, and nodes disagree on when'
      : undefined
  }
}

function sidesOf(guard: Guard | undefined): Seat[] {
  return guard ? [guard.seat, ...guard.rivals] : []
}

/** Gives a transaction its verdict, in one operation with its writes, the removal of its ask and the next seat. */

import { isLive } from '#crdt/cell'
import { messageOf } from '#crdt/errors'
import type { NewReader } from '#crdt/read'
import type { Rows } from '#crdt/rows'
import { holds } from '#crdt/scope'
import type { Batch } from '#crdt/write'
import type { Member } from '#overlay/contact'
import { type Seat, seatId, seatPayload } from '../formats/seat.ts'
import type { Environment, Holder } from '../ports/environment.ts'
import { type Guard, isActive } from '../state/seats.ts'
import type { Store } from '../state/store.ts'
import { type Ask, askId, bucketsOf, isSame } from './ask.ts'
import { isHome } from './holder.ts'
import { faultOf } from './rules.ts'
import { ROW_BYTES, Trial } from './trial.ts'
import {
  decidedIn,
  outcomeOf,
  type Rejection,
  type Standing,
  standingIn,
  type Verdict,
  verdictId,
  verdictPayload,
} from './verdict.ts'

/** What all parts of this folder need of a replica. */
export interface Setting {
  readonly env: Pick<Environment, 'clock' | 'logger' | 'newId'>
  readonly store: Store
  readonly self: Member
  readonly holder: Holder
  readonly newReader: NewReader
  /** Refuses while the node drains or stops. */
  checkOpen(): void
}

export interface Case {
  readonly id: string
  /** The guard under which its ask lies, or would. This node is its home. */
  readonly lead: Guard
  /** Absent if it cannot be read. */
  readonly ask: Ask | undefined
  /** Whether its ask has been written. */
  readonly isAsked: boolean
  /** False once it is known to wait, by way of others, for itself. */
  readonly mayWait: boolean
}

type Ruling = Pick<Verdict, 'reason' | 'at'>

export class Judge {
  /** What trials have read. Its user sets it back. */
  effort = 0
  /** For each bucket that this node has been the home of: its age in that epoch, less this node's own clock. */
  readonly #ages = new Map<string, { epoch: number; offsetMs: number }>()

  constructor(private readonly setting: Setting) {}

  /** The active guards among `buckets`. */
  guardsIn(rows: Rows, buckets: readonly string[]): Guard[] {
    return buckets.map((bucket) => this.setting.store.seats.in(rows, bucket)).filter(isActive)
  }

  /** It goes on from the seat's, as this node's clock does. The time in which another node had the seat does not count. */
  ageOf({ bucket, seat }: Guard): number {
    const now = Math.floor(this.setting.env.clock.now())
    const known = this.#ages.get(bucket)
    const ageMs = Math.max(seat.ageMs, known?.epoch === seat.epoch ? now + known.offsetMs : 0)
    this.#ages.set(bucket, { epoch: seat.epoch, offsetMs: ageMs - now })
    return ageMs
  }

  /** Nothing, with the batch as it was, if the transaction must wait for another. */
  decide(first: Batch, restart: () => Batch, given: Case): Standing | undefined {
    const { id, lead, ask, isAsked } = given
    const others = (ask ? bucketsOf(ask.request) : []).filter((bucket) => bucket !== lead.bucket)
    const guards = [lead, ...this.guardsIn(first.rows, others)]
    const hash = ask?.hash ?? new Uint8Array()
    let batch = first
    let seats: Trial['seats'] | undefined
    // Whoever skips the ask has just looked for a verdict.
    const earlier = isAsked ? decidedIn(batch.rows, guards, id) : undefined
    const repeated = earlier && (isSame(earlier.hash, hash) ? earlier : { reason: 'id_taken' })
    let ruling: Ruling | 'waits' | undefined = repeated ?? this.#withoutTrial(batch.rows, guards, given)
    if (ruling === 'waits') return undefined
    if (!ruling && ask) {
      const trial = new Trial(batch, this.setting.newReader(batch.rows, batch.operation.timeMs), guards, ask)
      ruling = this.#run(trial, id)
      this.effort += trial.effort
      if (!ruling) seats = trial.seats
      else if (batch.operation.edits.length > 0) batch = restart()
    }
    const { reason, at }: Ruling = ruling ?? {}
    const undecided = !earlier ? guards : earlier.bucket === lead.bucket ? [] : [lead]
    for (const guard of undecided.filter((each) => isHome(each, this.setting.holder))) {
      const { n, ageMs } = this.advance(batch, guard, { n: guard.seat.n + 1, ...seats?.get(guard.bucket) })
      batch.write(verdictId(guard.bucket, id), verdictPayload({ n, ageMs, hash, reason, at }))
    }
    if (isAsked) batch.remove(askId(lead.bucket, id))
    return { id, bucket: lead.bucket, outcome: outcomeOf(reason), reason, at, hash, dot: batch.operation }
  }

  /** Writes the next seat. */
  advance(batch: Batch, guard: Guard, change: Partial<Seat>): Seat {
    const seat = { ...guard.seat, ageMs: this.ageOf(guard), ...change }
    batch.write(seatId(guard.bucket), seatPayload(seat))
    return seat
  }

  #withoutTrial(rows: Rows, guards: readonly Guard[], { lead, ask, mayWait }: Case): Ruling | 'waits' | undefined {
    const { store, self, holder } = this.setting
    if (!ask) return { reason: 'invalid' }
    if (ask.since < lead.seat.forgotten) return { reason: 'expired' }
    const foreign = guards.find((guard) => !isHome(guard, holder))
    if (foreign) return { reason: foreign.rivals.length > 0 ? 'forked' : 'cross_home' }
    if (self.scope && !bucketsOf(ask.request).every((bucket) => holds(self.scope, bucket)))
      return { reason: 'not_held' }
    if (faultOf(ask.request, guards, store.seats)) return { reason: 'invalid' }
    let waits: 'waits' | undefined
    for (const [index, other] of ask.request.after.entries()) {
      const outcome = standingIn(rows, guards, other)?.outcome ?? (this.#isAsked(rows, other) && 'pending')
      if (outcome === 'pending' && mayWait) waits = 'waits'
      else if (outcome !== 'committed') return { reason: 'dependency', at: `after[${index}]` }
    }
    return waits
  }

  /** An ask lies in only one of its buckets, which need not be one that those after it use. */
  #isAsked(rows: Rows, id: string): boolean {
    const { store, holder } = this.setting
    for (const bucket of store.seats.buckets) {
      this.effort += ROW_BYTES
      if (isHome(store.seats.get(bucket), holder) && rows.get(askId(bucket, id)).cell.some(isLive)) return true
    }
    return false
  }

  /** An ask outlives a restart, so one that could stop the process would stop it for good. */
  #run(trial: Trial, id: string): Rejection | undefined {
    try {
      return trial.run()
    } catch (error) {
      this.setting.env.logger.error({ id, cause: messageOf(error) }, 'a transaction failed')
      return { reason: 'invalid' }
    }
  }
}

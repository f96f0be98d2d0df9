/** What a node tells of guarded buckets, and what it holds in them. */

import { FIELD, fieldPrefix, nameOf } from '#crdt/cell-id'
import type { Dot } from '#crdt/dot'
import { quote, Refusal } from '#crdt/errors'
import { compareText } from '#crdt/key'
import { reservedKey, type Seat } from '../formats/seat.ts'
import { type Guard, isActive } from '../state/seats.ts'
import { type Ask, askIn } from './ask.ts'
import { holderIn, isHome, nodeIdOf, withRun } from './holder.ts'
import type { Setting } from './judge.ts'
import { pagesOf } from './pages.ts'
import { type Share, Shares } from './shares.ts'
import { sizeOf } from './verdict.ts'

/** The lists of a guard's details end here. */
const MAX_LISTED = 1000
/** A status looks at so many guards and grants. */
const STATUS = { guards: 100, shares: 100, grants: 2000 }

export interface HolderInfo {
  /** Of the node. */
  readonly id: string
  readonly name: string
  readonly holder: string
}

export interface GuardInfo {
  readonly bucket: string
  readonly home: HolderInfo
  /** Whether that is this node, and it decides. */
  readonly isHome: boolean
  readonly strict: boolean
  readonly epoch: number
  readonly decisions: number
  /** Transactions that wait for a verdict, as far as this node knows. */
  readonly pending: number
  readonly forked: boolean
  /** The other homes of a fork. */
  readonly rivals: readonly HolderInfo[]
}

export interface ShareInfo extends Omit<Share, 'amount'> {
  readonly amount: number
  /** Whether it is this node's. */
  readonly own: boolean
}

export interface PendingInfo {
  readonly id: string
  /** The name of the node that took it in, and when, by that node's clock. */
  readonly from: string
  readonly askedAt: string
}

export interface GuardDetails extends GuardInfo {
  readonly shares: readonly ShareInfo[]
  readonly asks: readonly PendingInfo[]
}

export class Overview {
  constructor(private readonly setting: Setting) {}

  /** With a guard that has been removed, since its operation is part of what a session has seen. */
  of(bucket: string): { readonly guard: Guard | undefined; readonly dot: Dot | undefined } {
    const guard = this.setting.store.seats.get(bucket)
    return { guard: isActive(guard) ? guard : undefined, dot: guard?.written }
  }

  /** Those that need attention come first, and then this node's own. */
  list(): GuardInfo[] {
    const rankOf = ({ forked, pending, isHome }: GuardInfo): number => (forked ? 0 : pending > 0 ? 1 : isHome ? 2 : 3)
    return this.#guards()
      .map((guard) => this.infoOf(guard))
      .sort((a, b) => rankOf(a) - rankOf(b) || compareText(a.bucket, b.bucket))
  }

  /** The first guards, and this node's shares in them. */
  summary(): { guarded: number; pending: number; guards: GuardInfo[]; shares: ShareInfo[] } {
    const all = this.list()
    const guards = all.slice(0, STATUS.guards)
    const own: Share[] = []
    let grants = 0
    for (const guard of guards.flatMap(({ bucket }) => this.setting.store.seats.get(bucket) ?? [])) {
      const shares = new Shares(this.setting.store, guard.bucket)
      own.push(...shares.heldBy(this.#holderIn(guard), STATUS.grants - grants))
      grants += shares.effort
    }
    const pending = all.reduce((sum, each) => sum + each.pending, 0)
    return {
      guarded: all.length,
      pending,
      guards,
      shares: own.slice(0, STATUS.shares).map((share) => shareInfo(share, true)),
    }
  }

  infoOf(guard: Guard): GuardInfo {
    const { bucket, seat, rivals } = guard
    return {
      bucket,
      home: holderInfo(seat),
      isHome: isHome(guard, this.setting.holder),
      strict: seat.strict === true,
      epoch: seat.epoch,
      decisions: seat.n,
      pending: sizeOf(this.setting.store, bucket, 'asks'),
      forked: rivals.length > 0,
      rivals: rivals.map(holderInfo),
    }
  }

  /** With the shares of the counters under `prefix`. */
  async detailsOf(guard: Guard, prefix = ''): Promise<GuardDetails> {
    const shares: ShareInfo[] = []
    const asks: PendingInfo[] = []
    for await (const share of this.#shares(guard, prefix)) {
      if (shares.push(shareInfo(share, share.holder === this.#holderIn(guard))) >= MAX_LISTED) break
    }
    for await (const { id, ask, timeMs } of this.#asks(guard)) {
      const askedAt = new Date(Math.max(0, Math.min(timeMs, 8e15))).toISOString()
      if (asks.push({ id, from: ask?.name ?? '', askedAt }) >= MAX_LISTED) break
    }
    return { ...this.infoOf(guard), shares, asks: asks.sort((a, b) => compareText(a.askedAt, b.askedAt)) }
  }

  /** Refuses while this node holds a seat or a share in a bucket that it `leaves`, or has asked for one. */
  async checkFreeToLeave(leaves: (bucket: string) => boolean): Promise<void> {
    for (const guard of this.#guards().filter(({ bucket }) => leaves(bucket))) {
      const { bucket, seat, rivals } = guard
      const own = this.#holderIn(guard)
      const refusal = (what: string): Refusal => new Refusal('still_held', `This node ${what}.`, { bucket })
      // In the order in which an ask turns into a share or a seat, so that none slips between two looks.
      for await (const { id, ask } of this.#asks(guard)) {
        if (
          ask &&
          holderIn(seat, ask.holder) === own &&
          ask.request.ops.some(({ op }) => /^(share|handover)$/.test(op))
        ) {
          throw refusal(
            `waits for a share or the seat of ${quote(bucket)}, in the transaction ${quote(id)}. Retry when that has its verdict`,
          )
        }
      }
      for await (const { key, holder, amount, frozen } of this.#shares(guard, '')) {
        if (holder !== own || frozen) continue
        throw refusal(`holds a share of ${amount} of ${quote(key)}. Give it back first, with "coppice share return"`)
      }
      const now = this.setting.store.seats.get(bucket)
      if (isActive(now) && [now.seat, ...rivals].some(({ holder }) => holder === own)) {
        throw refusal(
          `is the home of ${quote(bucket)}. First run "coppice guard take" on another node, or remove the guard`,
        )
      }
    }
  }

  #guards(): Guard[] {
    const { seats } = this.setting.store
    return Array.from(seats.buckets, (bucket) => seats.get(bucket)).filter(isActive)
  }

  #holderIn({ seat }: Guard): string {
    return holderIn(seat, withRun(this.setting.holder))
  }

  /** Those that are not used up. */
  async *#shares({ bucket }: Guard, prefix: string): AsyncIterable<Share> {
    const { env, store } = this.setting
    if (sizeOf(store, bucket, 'granted') === 0) return
    const shares = new Shares(store, bucket)
    for await (const page of pagesOf(env.clock, store, shares.idsUnder(prefix))) {
      yield* page.map(([id]) => shares.named(nameOf(id))).filter(({ amount, frozen }) => amount > 0n || frozen)
    }
  }

  async *#asks({ bucket }: Guard): AsyncIterable<{ id: string; ask: Ask | undefined; timeMs: number }> {
    const { env, store } = this.setting
    if (sizeOf(store, bucket, 'asks') === 0) return
    for await (const page of pagesOf(env.clock, store, fieldPrefix(reservedKey(bucket, 'asks'), FIELD.mapField))) {
      yield* page.map(([id, { cell }]) => ({ id: nameOf(id), ask: askIn(cell), timeMs: cell[0]?.timeMs ?? 0 }))
      if (sizeOf(store, bucket, 'asks') === 0) return
    }
  }
}

function shareInfo(share: Share, own: boolean): ShareInfo {
  return { ...share, amount: Number(share.amount), own }
}

function holderInfo({ holder, name }: Seat): HolderInfo {
  return { id: nodeIdOf(holder), name, holder }
}

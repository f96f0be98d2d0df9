import { FIELD, keyOf, kindOf } from '#crdt/cell-id'
import type { Writer } from '../commit/writer.ts'
import { bucketReserving, bucketSeatedAt, mayBeReserved, reservedKey } from '../formats/seat.ts'
import type { Warnings } from '../ports/warnings.ts'
import type { Draft } from '../state/draft.ts'
import { Alarms } from './alarms.ts'
import { Forgetter } from './forgetter.ts'
import { Home } from './home.ts'
import { Judge, type Setting } from './judge.ts'
import { Overview } from './overview.ts'
import { Seating, type Unaware } from './seating.ts'
import { Transactions } from './transactions.ts'

export interface GuardsOptions {
  readonly verdictRetentionMs: number
  readonly unaware: Unaware
  agreedTimeMs(): number
}

/** All that a node does for guarded buckets. It makes the parts, and tells them of each commit. */
export class Guards {
  readonly home: Home
  readonly transactions: Transactions
  readonly seating: Seating
  readonly overview: Overview
  readonly #forgetter: Forgetter
  readonly #alarms: Alarms

  constructor(
    private readonly setting: Setting,
    private readonly writer: Writer,
    warnings: Warnings,
    { verdictRetentionMs, unaware, agreedTimeMs }: GuardsOptions,
  ) {
    const judge = new Judge(setting)
    this.home = new Home(setting, writer, judge)
    this.transactions = new Transactions(setting, writer, this.home)
    this.seating = new Seating(setting, writer, this.transactions, unaware)
    this.overview = new Overview(setting)
    this.#forgetter = new Forgetter(setting, writer, judge, verdictRetentionMs, agreedTimeMs)
    this.#alarms = new Alarms(setting, warnings)
  }

  start(): void {
    this.committed(undefined)
  }

  stop(): void {
    this.home.stop()
    this.#forgetter.stop()
    this.transactions.stop()
  }

  tick(now: number): void {
    this.#forgetter.tick(now)
  }

  /** Without a draft, anything may have changed. */
  committed(draft: Draft | undefined): void {
    const { seats } = this.setting.store
    if (seats.isEmpty) return
    if (draft) this.#follow(draft)
    else for (const bucket of seats.buckets) this.#review(bucket, true)
    this.transactions.committed(draft)
  }

  #follow({ operations, rows }: Draft): void {
    const { home } = this
    const { seats } = this.setting.store
    for (const operation of home.isIdle ? [] : operations) {
      if (operation.origin !== this.writer.origin) this.#alarms.checkStrays(operation, (bucket) => home.holds(bucket))
    }
    for (const [id, row] of rows.changes) {
      if (!mayBeReserved(id)) continue
      const bucket = bucketReserving(keyOf(id))
      if (bucket === undefined) continue
      if (bucketSeatedAt(id) !== undefined) this.#review(bucket, false)
      if (kindOf(id) !== FIELD.mapField) continue
      if (keyOf(id) === reservedKey(bucket, 'asks')) home.notice(bucket, id, row)
      else if (keyOf(id) === reservedKey(bucket, 'used') && seats.get(bucket)) this.#alarms.usedChanged(bucket, id)
    }
  }

  #review(bucket: string, isAfterDiff: boolean): void {
    this.home.review(bucket, isAfterDiff)
    this.#alarms.seatChanged(bucket, this.setting.store.seats.get(bucket))
  }
}

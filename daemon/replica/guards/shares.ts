/**
 * A holder's **share** of a counter is what the home has granted it, less what it has used. Each is a running total
 * with one writer, in a field of `BUCKET/.tx/granted` or `used`. A sale lowers the counter and the share alike, so the
 * **free** part, the value less all shares, never falls without the home's knowing.
 */

import { type Cell, isLive } from '#crdt/cell'
import { type CellId, FIELD, fieldId, nameOf } from '#crdt/cell-id'
import { quote, Refusal } from '#crdt/errors'
import { DAMAGED, intact, type Rows } from '#crdt/rows'
import type { Batch, ShareWrite } from '#crdt/write'
import { bigint } from '#overlay/cell-shapes'
import { encode, optional, shortText, struct, type TypeOf } from '#overlay/shape'
import { reservedKey } from '../formats/seat.ts'
import { tryToDecode } from './ask.ts'
import { sizeOf } from './verdict.ts'

/** Between the key and the holder in a field's name. No key has it. */
const BETWEEN = '\n'

const total = struct({ sum: bigint, name: optional(shortText) })
type Total = TypeOf<typeof total>

export interface Share {
  readonly key: string
  readonly holder: string
  /** Of the holder's node. */
  readonly name: string
  readonly amount: bigint
  /** Two copies of its holder have used it. Nobody can now, until it is revoked. */
  readonly frozen: boolean
}

/** The shares of one bucket. */
export class Shares {
  /** How many rows it has scanned. */
  effort = 0

  constructor(
    private readonly rows: Rows,
    private readonly bucket: string,
  ) {}

  /** What the ids of the grants for all keys under `prefix` start with. */
  idsUnder(prefix: string): string {
    return this.#id('granted', prefix)
  }

  of(key: string, holder: string): Share {
    return this.named(key + BETWEEN + holder)
  }

  named(field: string): Share {
    const [key = '', holder = ''] = field.split(BETWEEN)
    const [granted] = this.#totals('granted', field)
    const used = this.#totals('used', field)
    // After a fork, the least that was used leaves the most set aside.
    const amount = (granted?.sum ?? 0n) - (used.at(-1)?.sum ?? 0n)
    const frozen = used.length > 1 && this.#isSplit(field)
    return { key, holder, name: granted?.name ?? '', amount: amount > 0n ? amount : 0n, frozen }
  }

  /** For those that only report on a share, and must not fail with it. */
  isIntact(field: string): boolean {
    return (['granted', 'used'] as const).every((name) => this.rows.get(this.#id(name, field)) !== DAMAGED)
  }

  /** Those of all counters under `prefix`, also the ones that are used up. */
  *under(prefix: string): Iterable<Share> {
    if (sizeOf(this.rows, this.bucket, 'granted') === 0) return
    for (const [id, row] of this.rows.scan(this.idsUnder(prefix))) {
      this.effort++
      if (intact(id, row).cell.some(isLive)) yield this.named(nameOf(id))
    }
  }

  /** Those of one holder that are not used up, among the first `most` rows. */
  *heldBy(holder: string, most: number): Iterable<Share> {
    if (sizeOf(this.rows, this.bucket, 'granted') === 0) return
    for (const [id] of this.rows.scan(this.idsUnder(''))) {
      if (++this.effort > most) return
      const share = id.endsWith(BETWEEN + holder) && this.isIntact(nameOf(id)) && this.named(nameOf(id))
      if (share && (share.amount > 0n || share.frozen)) yield share
    }
  }

  ofCounter(key: string): Share[] {
    return [...this.under(key + BETWEEN)]
  }

  lent(key: string): bigint {
    return this.ofCounter(key).reduce((sum, { amount }) => sum + amount, 0n)
  }

  areOutUnder(prefix: string): boolean {
    for (const { amount } of this.under(prefix)) if (amount > 0n) return true
    return false
  }

  /** Whether its holder has sold what it no longer had: the share was revoked, or the holder's disk was put back. */
  isOverdrawn(field: string): boolean {
    return (this.#totals('used', field)[0]?.sum ?? 0n) > (this.#totals('granted', field)[0]?.sum ?? 0n)
  }

  /** For the home. */
  grant(batch: Batch, { key, holder, name, amount }: Omit<Share, 'frozen'>): void {
    const field = key + BETWEEN + holder
    // More has been used than granted if a share was revoked while its holder went on selling.
    const [base] = [...this.#totals('granted', field), ...this.#totals('used', field)].sort(highestFirst)
    this.#write(batch, 'granted', field, { sum: (base?.sum ?? 0n) + amount, name })
  }

  /** For the home. A holder that has nothing left cannot be writing, so both totals can go. */
  drop(batch: Batch, { key, holder }: Share): void {
    for (const name of ['granted', 'used'] as const) batch.remove(this.#id(name, key + BETWEEN + holder))
  }

  /** For the holder. */
  use(batch: Batch, write: ShareWrite, holder: string): void {
    const { op, key, amount: wanted } = write
    const { amount, frozen } = this.of(key, holder)
    if (frozen || amount < wanted) {
      const detail = frozen
        ? `Two copies of this node have used its share of ${quote(key)}, so it is frozen. Count the stock, and revoke the share with "coppice share revoke KEY HOLDER".`
        : `This node's share of ${quote(key)} is ${amount}, which is less than ${wanted}.${op === 'take' ? ' Ask the home for more with "coppice share", or sell in a transaction.' : ''}`
      throw new Refusal('no_share', detail, { key, share: frozen ? 0 : Number(amount) })
    }
    const field = key + BETWEEN + holder
    this.#write(batch, 'used', field, { sum: (this.#totals('used', field)[0]?.sum ?? 0n) + wanted })
    if (op === 'take') batch.count(write, -wanted)
  }

  /** A rejoin can leave one write under two names, but with one number and time. */
  #isSplit(field: string): boolean {
    const [first, ...others] = this.#cell('used', field).filter(isLive)
    return others.some(({ seq, timeMs }) => seq !== first?.seq || timeMs !== first.timeMs)
  }

  #id(name: 'granted' | 'used', field: string): CellId {
    return fieldId(reservedKey(this.bucket, name), FIELD.mapField, field)
  }

  #cell(name: 'granted' | 'used', field: string): Cell {
    const id = this.#id(name, field)
    return intact(id, this.rows.get(id)).cell
  }

  #totals(name: 'granted' | 'used', field: string): Total[] {
    return this.#cell(name, field)
      .flatMap(({ payload }) => tryToDecode(total, payload) ?? [])
      .sort(highestFirst)
  }

  #write(batch: Batch, name: 'granted' | 'used', field: string, value: Total): void {
    batch.write(this.#id(name, field), new Uint8Array(encode(total, value)))
  }
}

function highestFirst(a: Total, b: Total): number {
  return a.sum === b.sum ? 0 : a.sum > b.sum ? -1 : 1
}

/** Warns of what can break a guarded bucket's invariants. None of it can be refused, since every node applies every write. */

import { type CellId, FIELD, fieldPrefix, isReceipt, keyOf, kindOf, nameOf } from '#crdt/cell-id'
import { quote } from '#crdt/errors'
import type { Edit, Operation } from '#crdt/operation'
import { bucketOf } from '#crdt/scope'
import { reservedKey, seatId } from '../formats/seat.ts'
import type { Warnings } from '../ports/warnings.ts'
import { type Guard, isActive } from '../state/seats.ts'
import { isHome, nodeIdOf } from './holder.ts'
import type { Setting } from './judge.ts'
import { Shares } from './shares.ts'
import { forked } from './transactions.ts'

/** How long a warning of one event lasts. */
const DAY_MS = 86_400_000

type Code = 'home_forked' | 'home_lost' | 'share_frozen'

export class Alarms {
  /** For each code, the detail for each thing that is wrong. */
  readonly #causes: Record<Code, Map<string, string>> = {
    home_forked: new Map(),
    home_lost: new Map(),
    share_frozen: new Map(),
  }

  constructor(
    private readonly setting: Setting,
    private readonly warnings: Warnings,
  ) {}

  seatChanged(bucket: string, guard: Guard | undefined): void {
    const { self, holder } = this.setting
    const isForked = isActive(guard) && guard.rivals.length > 0
    const isLost = isActive(guard) && !isForked && nodeIdOf(guard.seat.holder) === self.id && !isHome(guard, holder)
    this.#set('home_forked', bucket, isForked && forked(guard).message)
    this.#set(
      'home_lost',
      bucket,
      isLost &&
        `The seat of ${quote(bucket)} belongs to an earlier run or another copy of this node: the bucket is strict, the device is another, or data was lost. If no such copy runs, and "coppice wait" says that this node has caught up, run "coppice guard take --force BUCKET" here.`,
    )
  }

  /** A total of what has been used has changed. */
  usedChanged(bucket: string, id: CellId): void {
    const shares = new Shares(this.setting.store, bucket)
    if (!shares.isIntact(nameOf(id))) return
    const { key, holder, frozen } = shares.named(nameOf(id))
    const harm = 'More may have been sold than there was. Count the stock'
    const cause = `Two copies of the holder ${quote(holder)} have used one share of ${quote(key)}.`
    this.#set('share_frozen', id, frozen && `${cause} ${harm}, and run "coppice share revoke KEY HOLDER".`)
    if (!shares.isOverdrawn(nameOf(id))) return
    this.warnings.raise(
      'share_overdrawn',
      `The holder ${quote(holder)} has used a share of ${quote(key)} that had been revoked or given back. ${harm}.`,
      DAY_MS,
    )
  }

  /** For the home. */
  checkStrays({ edits, origin }: Operation, isHeld: (bucket: string) => boolean): void {
    const cleared = new Set<string>()
    for (const edit of edits) {
      const key = edit.kind === 'clear' ? edit.key : keyOf(edit.id)
      const bucket = bucketOf(key)
      if (cleared.has(bucket) || !isHeld(bucket) || isHarmless(edit, key)) continue
      cleared.add(bucket)
      if (edits.some((other) => this.#isOrderly(other, bucket))) continue
      this.warnings.raise(
        'stray_write',
        `${quote(key)} is in a guarded bucket, and was written outside a transaction, by the origin ${origin}. That node is of release 0.1.0, or had not heard of the guard. Check the bucket's invariants.`,
        DAY_MS,
      )
    }
  }

  /** Whether an edit marks its operation as a home's, or as a sale from a share. */
  #isOrderly(edit: Edit, bucket: string): boolean {
    if (edit.kind === 'clear') return false
    if (edit.id === seatId(bucket)) return this.setting.store.seats.seatIn(edit.payload) !== undefined
    return edit.payload instanceof Uint8Array && edit.id.startsWith(fieldPrefix(reservedKey(bucket, 'used')))
  }

  #set(code: Code, subject: string, detail: string | false): void {
    const causes = this.#causes[code]
    if (detail) causes.set(subject, detail)
    else if (!causes.delete(subject)) return
    const [first] = causes.values()
    if (first) this.warnings.raise(code, causes.size > 1 ? `${first} There are ${causes.size - 1} more such.` : first)
    else this.warnings.clear(code)
  }
}

/** Receipts, asks, and the removal of a tally that counts no more. */
function isHarmless(edit: Edit, key: string): boolean {
  if (edit.kind === 'clear') return false
  const kind = kindOf(edit.id)
  return (
    isReceipt(edit.id) ||
    (kind === FIELD.mapField && key === reservedKey(bucketOf(key), 'asks')) ||
    (kind === FIELD.tally && !edit.payload)
  )
}

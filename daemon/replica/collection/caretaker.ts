import { isTakeBack, takeBacksFor } from '#crdt/attempts'
import { type Cell, hasExpired, isLive, isOver } from '#crdt/cell'
import { type CellId, nameOf } from '#crdt/cell-id'
import { isRepeated, isSpent } from '#crdt/counter'
import { Refusal } from '#crdt/errors'
import type { Committer } from '../commit/committer.ts'
import type { Builder, Writer } from '../commit/writer.ts'
import { AT_ONCE } from '../formats/row-format.ts'
import type { Environment } from '../ports/environment.ts'
import type { Draft } from '../state/draft.ts'
import type { Store } from '../state/store.ts'
import { Sweep } from './sweep.ts'

/** The longest that an expired key's space is kept, beyond its time. */
const EXPIRY_GRACE_MS = 60_000
/** A node waits up to this long before it writes a take-back, in case another has done so. */
const TAKE_BACK_MS = 1000

/** What the caretaker needs to know of the other nodes. */
export interface Company {
  /** Whether it falls to this node to make the deletes that any node could. */
  isCaretaker(): boolean
  /** Whether it may free what has expired in `cell`. */
  mayFree(cell: Cell): boolean
  /** False for a bucket that this node only sends. */
  mayDelete(id: CellId): boolean
  /** A wall time that has passed by the clock of every neighbour too. */
  agreedTimeMs(): number
}

/**
 * Makes the writes that no user asks for: it frees expired values and spent tallies, and takes back repeated
 * increments. Any node that is cut off is its own caretaker, so each of these must be right whatever it has yet to
 * hear.
 */
export class Caretaker {
  readonly #expiry: Sweep
  readonly #graceMs: number
  /** When to look for repeats. A start does, since the last run may have ended before it could. */
  #repeatsAt: number | undefined
  #isTakingBack = false

  constructor(
    private readonly env: Environment,
    { tombstoneRetentionMs }: { readonly tombstoneRetentionMs: number },
    private readonly parts: { readonly store: Store; readonly committer: Committer; readonly writer: Writer },
    private readonly company: Company,
  ) {
    this.#graceMs = Math.min(EXPIRY_GRACE_MS, tombstoneRetentionMs)
    this.#expiry = new Sweep(env, 'lapses', this.#graceMs, (ids) => this.#freeExpired(ids))
    this.#repeatsAt = env.clock.now() + TAKE_BACK_MS
  }

  /** Without a draft, a diff has been merged, which may have brought anything. */
  committed(draft: Draft | undefined): void {
    if (this.#repeatsAt !== undefined || (draft && !this.parts.store.hasUnsavedRepeats)) return
    this.#repeatsAt = this.env.clock.now() + this.env.random() * TAKE_BACK_MS
  }

  tick(now: number): void {
    this.#expiry.tick(now)
    if (now >= (this.#repeatsAt ?? Number.POSITIVE_INFINITY) && !this.#isTakingBack) void this.#takeBackRepeats()
  }

  /** Only its own origin knows that nobody is adding to a tally. Nobody adds to a take-back. */
  removeSpent(ids: readonly CellId[]): Promise<void> {
    const { origin } = this.parts.writer
    return this.#remove(ids, (id, cell) => isSpent(id, cell) && (isTakeBack(id) || nameOf(id) === origin))
  }

  async #freeExpired(ids: readonly CellId[]): Promise<void> {
    const { company } = this
    const passedMs = company.agreedTimeMs() - this.#graceMs
    await this.#remove(ids, (_id, cell) => company.isCaretaker() && company.mayFree(cell) && hasExpired(cell, passedMs))

    // A write replaces its own origin's value, so the winner's node cannot remove the losers. Any other may.
    const losersIn = (cell: Cell): Cell => {
      const live = cell.filter(isLive)
      const keepsOurs = live.some((each) => each.origin === this.parts.writer.origin && !isOver(each, passedMs))
      return keepsOurs || hasExpired(cell, passedMs) ? [] : live.filter((each) => isOver(each, passedMs))
    }
    const found = await this.#find(
      ids,
      (_id, cell) => cell.length > 1 && company.mayFree(cell) && losersIn(cell).length > 0,
    )
    await Promise.all(
      found.map((id) =>
        this.#commit((batch) => {
          const losers = losersIn(batch.rows.get(id).cell)
          if (losers.length > 0) batch.removeOnly(id, losers)
        }),
      ),
    )
  }

  async #takeBackRepeats(): Promise<void> {
    const { store, committer, writer } = this.parts
    this.#isTakingBack = true
    this.#repeatsAt = undefined
    try {
      if (store.hasUnsavedRepeats) await committer.checkpointer.save()
      for (const page of this.env.storage.cells.marked('received', AT_ONCE, AT_ONCE)) {
        if (!page.some((id) => isRepeated(id, store.get(id).cell))) continue
        await writer.commit({ bytes: 0 }, (batch) => {
          for (const id of page) for (const write of takeBacksFor(batch.rows, id)) batch.write(...write)
        })
      }
    } catch (error) {
      if (!(error instanceof Refusal)) throw error
      this.#repeatsAt = this.env.clock.now() + TAKE_BACK_MS
    }
    this.#isTakingBack = false
  }

  /** The mark on disk says nothing of a row that has changed since. */
  #find(ids: readonly CellId[], isDue: (id: CellId, cell: Cell) => boolean): Promise<CellId[]> {
    const { store, committer } = this.parts
    return committer.between(() =>
      ids.filter((id) => this.company.mayDelete(id) && !store.isUnsaved(id) && isDue(id, store.get(id).cell)),
    )
  }

  async #remove(ids: readonly CellId[], isDue: (id: CellId, cell: Cell) => boolean): Promise<void> {
    const found = await this.#find(ids, isDue)
    if (found.length === 0) return
    await this.#commit((batch) => {
      for (const id of found) if (isDue(id, batch.rows.get(id).cell)) batch.remove(id)
    })
  }

  /** What the disk refuses is found again in the next round. */
  async #commit(build: Builder): Promise<void> {
    try {
      await this.parts.writer.commit({ bytes: 0 }, build)
    } catch (error) {
      if (!(error instanceof Refusal)) throw error
    }
  }
}

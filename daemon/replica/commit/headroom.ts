import { isLive } from '#crdt/cell'
import { type CellId, isReceipt } from '#crdt/cell-id'
import { Refusal } from '#crdt/errors'
import { type Edit, rowsOfKey } from '#crdt/operation'
import { EMPTY } from '#crdt/rows'
import { putCell } from '#crdt/summary'
import { Tally } from '#crdt/tally'
import { Vector } from '#crdt/vector'
import { editsOf } from '#overlay/patch'
import type { Environment } from '../ports/environment.ts'
import type { Space } from '../ports/storage.ts'
import type { Draft } from '../state/draft.ts'
import type { Store } from '../state/store.ts'
import type { Checkpointer } from './checkpointer.ts'

const MIB = 2 ** 20
/**
 * What a commit must leave free. Peers' writes go on after local ones have stopped, since their deletes wait behind
 * them. A delete that leaves less is taken all the same, once no more room can be made.
 */
const HEADROOM_BYTES = { local: 3 * MIB, remote: 1.5 * MIB, deletes: MIB }
/** A disk has plenty of room from the lesser of these on. */
const PLENTY = { bytes: 64 * MIB, share: 0.5 }
/** The log gives up this much more than is needed, so that the next write need not wait too. */
const SLACK = { bytes: 16 * MIB, share: 1 / 8 }
/** Only a delete takes this much of the log from a feed that has yet to send it. A full disk can make no diff. */
const FEED_BYTES = 4 * MIB
/** What a checkpoint writes for a row: a page that it changes, and the row's overhead in the table and indexes. */
const ROW = { pageBytes: 4096, overheadBytes: 128 }
const ROUND_MS = 1000
/** For this long after the disk was full, tombstones go at once. */
const FULL_MS = 600_000

/** What making room needs of the commit loop. */
export interface HeadroomLoop {
  readonly checkpointer: Checkpointer
  /** Runs `action` while no draft is open, unless the store is not ours to change then. */
  whenOpen<T>(action: () => T): Promise<T | undefined>
  wake(): void
}

/** Whether a group holds nothing but deletes and stamps. */
export function onlyDeletes({ operations, patches }: Draft): boolean {
  return patches.length === 0 && operations.every(({ edits }) => edits.every(isDelete))
}

function isDelete(edit: Edit): boolean {
  if (edit.kind !== 'write' || edit.payload === null) return true
  return isReceipt(edit.id) || (edit.payload instanceof Tally && edit.payload.spent)
}

/**
 * Keeps a node from filling its disk so far that it could not delete. A write is taken only if there is room for its
 * checkpoint too. When there is not, the log and the tombstones give way first, as keeping them only saves traffic.
 */
export class Headroom {
  /** While set, commits wait. */
  isMaking = false
  readonly #space: Space | undefined
  /** The first log position that a feed still needs. */
  #needed = 0
  #hasDeletes = true
  /** Until then, or until the next write, no more room can be made. */
  #exhaustedUntil = 0
  #fullUntil = 0
  #dueAt = 0
  #shortages = 0
  #tidying: Promise<void> | undefined

  constructor(
    private readonly env: Environment,
    private readonly store: Store,
    private readonly loop: HeadroomLoop,
  ) {
    this.#space = env.storage.space
    if (this.#space?.isAhead) store.raiseTombstoneFloor(store.vector)
    // The last run may have ended on a full disk.
    if (this.#space && !hasPlenty(this.#space, store.log.size.bytes)) this.#fullUntil = env.clock.now() + FULL_MS
  }

  /** Whether `draft` can be logged and then saved. */
  fits(draft: Draft, isRemote: boolean): boolean {
    return this.#lacking(draft, isRemote) <= 0
  }

  /** Starts to make room for a draft that is to be staged again. Says so, unless all has just been tried. */
  make(draft: Draft, isRemote: boolean): boolean {
    const space = this.#space
    if (!space || this.env.clock.now() < this.#exhaustedUntil) return false
    // If it fits by our count, something that we cannot see refused it, such as a quota.
    const isUnseen = this.fits(draft, isRemote)
    const lacking = (): number => (isUnseen ? Number.POSITIVE_INFINITY : this.#lacking(draft, isRemote))
    this.isMaking = true
    // The room that a tidying is about to free must count before a write is refused.
    const made = Promise.resolve(this.#tidying).then(() => this.#make(space, lacking, onlyDeletes(draft)))
    void made.then((isEnough) => {
      if (!isEnough) this.#exhaustedUntil = this.env.clock.now() + ROUND_MS
      this.isMaking = false
      this.loop.wake()
    })
    return true
  }

  /** What had just been tried may work after all. */
  forgetAttempt(): void {
    this.#exhaustedUntil = 0
  }

  committed(draft: Draft): void {
    if (!draft.hasWrites) return
    this.#exhaustedUntil = 0
    this.#hasDeletes ||= draft.patches.length > 0 || draft.operations.some(({ edits }) => edits.some(removesData))
  }

  /** On a disk that is short of room, deletes free theirs without waiting for a write to need it. */
  tick(now: number, neededPosition: number): void {
    const space = this.#space
    this.#needed = neededPosition
    if (!space || now < this.#dueAt || this.isMaking || this.#tidying) return
    this.#dueAt = now + ROUND_MS
    if (space.shortages > this.#shortages) {
      // What it needed is not known, so its next try gets all that the log can spare.
      this.#shortages = space.shortages
      this.store.log.giveWay(Number.POSITIVE_INFINITY, neededPosition, FEED_BYTES)
    }
    const isDue = this.#hasDeletes && (now < this.#fullUntil || !hasPlenty(space))
    if (!isDue && !this.#isStuck) return
    this.#hasDeletes = false
    this.#tidying = this.#tidy(space, now).then(() => {
      this.#tidying = undefined
    })
  }

  get #isStuck(): boolean {
    return this.loop.checkpointer.refusal?.code === 'disk_full'
  }

  #lacking(draft: Draft, isRemote: boolean): number {
    if (!this.#space) return 0
    const { freeBytes, cellBytes } = this.#space.measure()
    if (onlyDeletes(draft)) return HEADROOM_BYTES.deletes + draft.bytes - freeBytes
    if (this.#isStuck) return Number.POSITIVE_INFINITY

    // A checkpoint writes each byte twice, to SQLite's log and then to the database.
    const rows = this.store.heldRows + draft.rows.changes.size + draft.written.size
    const savedBytes = 2 * (this.store.heldBytes + draft.bytes + rows * ROW.overheadBytes)
    const lacking = HEADROOM_BYTES[isRemote ? 'remote' : 'local'] + draft.bytes + savedBytes - freeBytes
    const atMost = lacking + Math.min(cellBytes, 2 * rows * ROW.pageBytes)
    if (atMost <= 0 || this.store.heldRows > 0) return atMost
    // It comes down to this draft, so count more closely. A new row changes an old page only in the index.
    const oldRows = [...draft.rows.changes].filter(([id]) => this.store.get(id) !== EMPTY).length
    return lacking + Math.min(cellBytes, Math.min(cellBytes / 2, rows * ROW.pageBytes) + oldRows * ROW.pageBytes)
  }

  /** Gives up one thing after another, the cheapest first. */
  async #make(space: Space, lacking: () => number, isForDeletes: boolean): Promise<boolean> {
    const slackBytes = Math.min(SLACK.bytes, space.measure().totalBytes * SLACK.share)
    const isEnough = async (spareBytes: number): Promise<boolean> => {
      const found = await this.loop.whenOpen(() => {
        this.store.log.giveWay(lacking() + slackBytes, this.#needed, spareBytes)
        return lacking() <= 0
      })
      return found ?? false
    }
    await this.#save(space)
    if (await isEnough(Number.POSITIVE_INFINITY)) return true
    this.#fullUntil = this.env.clock.now() + FULL_MS
    await this.#dropTombstones(space)
    if (await isEnough(FEED_BYTES)) return true
    if (!isForDeletes && !this.#isStuck) return false
    await isEnough(0)
    if (this.#isStuck) space.releaseReserve()
    await this.#save(space)
    return isEnough(0)
  }

  async #tidy(space: Space, now: number): Promise<void> {
    if (this.#isStuck) await this.#make(space, () => (this.#isStuck ? Number.POSITIVE_INFINITY : 0), false)
    else if (now < this.#fullUntil) await this.#dropTombstones(space)
    else await this.#save(space)
  }

  /** Says whether the checkpoint was made. */
  async #save(space: Space): Promise<boolean> {
    try {
      await this.loop.checkpointer.save().finally(() => space.shrink())
      return true
    } catch (error) {
      if (!(error instanceof Refusal)) throw error
      return false
    }
  }

  /** A small value's tombstone is as large as it was. A peer that missed these gets a complete diff. */
  async #dropTombstones(space: Space): Promise<void> {
    await this.loop.whenOpen(() => this.#drop(this.#deletedSinceCheckpoint()))
    const pages = this.env.storage.cells.marked('buried', Number.MIN_SAFE_INTEGER, Number.MAX_SAFE_INTEGER)
    const iterator = pages[Symbol.iterator]()
    const dropPage = (): boolean => {
      const { done, value } = iterator.next()
      if (!done) this.#drop(value)
      return !done
    }
    while (await this.loop.whenOpen(dropPage)) if (this.store.pressure >= 1 && !(await this.#save(space))) return
    await this.#save(space)
    await space.repack()
  }

  #deletedSinceCheckpoint(): CellId[] {
    const edits = this.store.log.tail().flatMap(editsOf)
    return edits
      .filter(removesData)
      .flatMap((edit) => (edit.kind === 'write' ? edit.id : Array.from(rowsOfKey(this.store, edit.key), ([id]) => id)))
  }

  #drop(ids: readonly CellId[]): void {
    for (const id of ids) {
      const row = this.store.get(id)
      if (row.cell.every(isLive)) continue
      this.store.raiseTombstoneFloor(Vector.of(row.cell.filter((sibling) => !isLive(sibling))))
      putCell(this.store.unlogged, id, row, row.cell.filter(isLive))
    }
  }
}

function removesData(edit: Edit): boolean {
  return edit.kind === 'clear' || edit.payload === null
}

function hasPlenty(space: Space, moreBytes = 0): boolean {
  const { freeBytes, totalBytes } = space.measure()
  return freeBytes + moreBytes >= Math.min(PLENTY.bytes, totalBytes * PLENTY.share)
}

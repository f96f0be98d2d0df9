import type { Scope } from '#crdt/scope'
import { encode } from '#overlay/shape'
import { type Label, label, readLabel } from '../formats/label.ts'
import type { Environment } from '../ports/environment.ts'
import type { Stage, Storage } from '../ports/storage.ts'

/**
 * What either end keeps of transfers that have broken off: how many, and for how long after their last byte. While all
 * have moved lately, a new diff waits. To push one out would make a crowd on bad links start again for ever.
 */
export const KEPT = { count: 8, ms: 30 * 60_000, latelyMs: 60_000 }
/** Below this, a disk has better uses for its room. */
const SPARE_BYTES = 8 * 2 ** 20

export interface Parcel extends Label {
  readonly stage: Stage
  readonly openedAt: number
  activeAt: number
  /** While set, nothing but its user discards it. */
  isInUse: boolean
}

export function isShortOfRoom({ space }: Storage): boolean {
  return space !== undefined && space.measure().freeBytes < SPARE_BYTES
}

/** The buckets that an earlier run was in the middle of adding. */
export function unfinishedFork({ cells }: Storage): Scope {
  return cells.staged().flatMap((stage) => [readLabel(stage.label)?.diff?.forkTo].filter((scope) => scope))[0]
}

/** What has come so far of diffs and large entries. It lies on disk, so a transfer outlasts its link and this run. */
export class Inbox {
  readonly #parcels = new Map<string, Parcel>()

  constructor(private readonly env: Environment) {
    for (const stage of env.storage.cells.staged()) {
      const found = readLabel(stage.label)
      if (!found || this.#parcels.has(found.id)) stage.discard()
      else
        this.#parcels.set(found.id, {
          ...found,
          stage,
          openedAt: Number.NEGATIVE_INFINITY,
          activeAt: env.clock.now(),
          isInUse: false,
        })
    }
  }

  get parcels(): Parcel[] {
    return [...this.#parcels.values()]
  }

  hasRoomForDiff(now: number): boolean {
    return this.parcels.filter(({ diff, activeAt }) => diff && now - activeAt < KEPT.latelyMs).length < KEPT.count
  }

  find(id: string): Parcel | undefined {
    return this.#parcels.get(id)
  }

  open(wanted: Label): Parcel {
    this.discard(this.find(wanted.id))
    const idle = this.parcels.filter(({ isInUse }) => !isInUse).sort((a, b) => a.activeAt - b.activeAt)
    // An entry never pushes out a diff, which may have taken hours.
    if (idle.length >= KEPT.count) this.discard(idle.find(({ diff }) => !diff) ?? (wanted.diff && idle[0]))
    const now = this.env.clock.now()
    const stage = this.env.storage.cells.stage(encode(label, wanted))
    const parcel = { ...wanted, stage, openedAt: now, activeAt: now, isInUse: false }
    this.#parcels.set(wanted.id, parcel)
    return parcel
  }

  discard(parcel: Parcel | undefined): void {
    if (!parcel || this.find(parcel.id) !== parcel) return
    this.#parcels.delete(parcel.id)
    parcel.stage.discard()
  }

  tick(now: number): void {
    for (const parcel of this.#parcels.values()) {
      if (parcel.isInUse) continue
      if (now - parcel.activeAt > KEPT.ms || isShortOfRoom(this.env.storage)) this.discard(parcel)
    }
  }
}

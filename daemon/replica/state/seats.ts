import { isLive, type Payload, ranked } from '#crdt/cell'
import type { CellId } from '#crdt/cell-id'
import type { Dot } from '#crdt/dot'
import { DAMAGED, intact, type Rows } from '#crdt/rows'
import { bucketReserving, bucketSeatedAt, type Seat, seatId, seatIn } from '../formats/seat.ts'

/** What a bucket's seat says. */
export interface Guard {
  readonly bucket: string
  readonly seat: Seat
  /** The other sides of a fork. While there are any, nobody decides. */
  readonly rivals: readonly Seat[]
  /** The write of the seat. */
  readonly written: Dot & { readonly timeMs: number }
}

export function isActive(guard: Guard | undefined): guard is Guard {
  return guard !== undefined && (!guard.seat.removed || guard.rivals.length > 0)
}

/** Which buckets are guarded, or have been. It is all in memory, so other buckets never look for a seat. */
export class Seats {
  /** Every bucket that may have a seat. Null stands for one that has yet to be read. */
  readonly #known = new Map<string, Guard | undefined | null>()

  constructor(
    private readonly store: Rows,
    readonly cluster: string,
  ) {}

  get buckets(): Iterable<string> {
    return this.#known.keys()
  }

  get isEmpty(): boolean {
    return this.#known.size === 0
  }

  /** Call it for each row that changes, or is about to. */
  note(id: CellId): void {
    const bucket = bucketSeatedAt(id)
    if (bucket !== undefined) this.#known.set(bucket, null)
  }

  reset(ids: Iterable<CellId>): void {
    for (const bucket of this.buckets) this.#known.set(bucket, null)
    for (const id of ids) this.note(id)
  }

  /** As the node shows it. A damaged seat is none. */
  get(bucket: string): Guard | undefined {
    const known = this.#known.get(bucket)
    if (known !== null) return known
    const guard = this.store.get(seatId(bucket)) === DAMAGED ? undefined : this.in(this.store, bucket)
    this.#known.set(bucket, guard)
    return guard
  }

  /** As it is in the rows of a commit in the making. */
  in(rows: Rows, bucket: string): Guard | undefined {
    if (!this.#known.has(bucket)) return undefined
    const id = seatId(bucket)
    const { cell } = intact(id, rows.get(id))
    const sides: Array<Pick<Guard, 'seat' | 'written'>> = []
    for (const written of cell.length === 1 ? cell.filter(isLive) : ranked(cell)) {
      const seat = this.seatIn(written.payload)
      // A rejoin can leave one write under two names.
      const isRepeated = sides.some((side) => JSON.stringify(side.seat) === JSON.stringify(seat))
      if (seat && !isRepeated) sides.push({ seat, written })
    }
    const [first, ...others] = sides
    return first && { bucket, seat: first.seat, written: first.written, rivals: others.map(({ seat }) => seat) }
  }

  seatIn(payload: Payload): Seat | undefined {
    const seat = seatIn(payload)
    return seat?.cluster === this.cluster ? seat : undefined
  }

  /** Whether `key` is a guard's own, and so none of the users'. */
  readonly hides = (key: string): boolean => {
    const bucket = this.isEmpty ? undefined : bucketReserving(key)
    return bucket !== undefined && this.get(bucket) !== undefined
  }
}

import { hashText } from '#crdt/hash'
import type { PeerId } from '#overlay/contact'
import { isLater, type Sighting } from '#overlay/sighting'

const RANGES = 64
/** Beyond this many, the tenth that was seen longest ago goes. */
const MAX_DEVICES = 100_000
/** A later time of the same sighting is worth passing on from this much. */
export const NEWS_MS = 60_000

/** What a witness says of a device. */
export type Testimony = Omit<Sighting, 'witness' | 'turn'>

/** The latest sighting of each device. Any two registers merge to the same. */
export class Register {
  /** Rises with each change. */
  version = 0
  readonly #sightings: Map<string, Sighting>
  /** What others have yet to hear, each with who has told us of it. */
  readonly #news = new Map<string, unknown>()

  constructor(
    private readonly self: PeerId,
    saved: readonly Sighting[],
  ) {
    this.#sightings = new Map(saved.map((sighting) => [sighting.id, sighting]))
  }

  get all(): Sighting[] {
    return [...this.#sightings.values()]
  }

  get(id: string): Sighting | undefined {
    return this.#sightings.get(id)
  }

  /** What we have seen ourselves. It beats all that we have heard. */
  testify(testimony: Testimony): void {
    this.#put({ ...testimony, witness: this.self, turn: (this.get(testimony.id)?.turn ?? 0) + 1 }, undefined)
  }

  /** A node that is its own witness, so that it is online while that run lasts. No other register is told. */
  note(testimony: Testimony, run: PeerId): void {
    const old = this.get(testimony.id)
    const sighting = { ...testimony, witness: run, turn: 0 }
    if (old && old.turn > 0 && !old.isForgotten) return
    const isSame = old && JSON.stringify({ ...old, seenMs: 0 }) === JSON.stringify({ ...sighting, seenMs: 0 })
    if (isSame) this.#sightings.set(sighting.id, sighting)
    else this.#put(sighting, undefined)
  }

  merge(heard: Sighting, from: unknown): void {
    const old = this.get(heard.id)
    const latest = isLater(heard, old) || !old ? heard : old
    const seenMs = Math.max(heard.seenMs, old?.seenMs ?? heard.seenMs)
    // A witness that has just seen it knows the time best, whatever another's clock has said.
    if (latest !== old) this.#put({ ...heard, seenMs: heard.isLinked ? heard.seenMs : seenMs }, from)
    else if (heard.turn === old.turn && seenMs - old.seenMs > NEWS_MS) this.#put({ ...old, seenMs }, from)
  }

  /** The run `witness` lasted until `timeMs` at least, and so did the links of its devices. */
  outlived(witness: PeerId, timeMs: number): void {
    for (const sighting of this.#sightings.values()) {
      if (sighting.witness === witness && sighting.isLinked) this.#put({ ...sighting, seenMs: timeMs }, undefined)
    }
  }

  takeNews(): Array<{ sighting: Sighting; from: unknown }> {
    const news = [...this.#news].flatMap(([id, from]) => {
      const sighting = this.get(id)
      return sighting?.turn ? { sighting, from } : []
    })
    this.#news.clear()
    return news
  }

  /** Nothing if there is nothing to share. */
  sums(): number[] {
    const shared = this.all.filter(({ turn }) => turn > 0)
    const sums = new Array<number>(shared.length > 0 ? RANGES : 0).fill(0)
    for (const { id, turn, witness } of shared) {
      sums[rangeOf(id)] = ((sums[rangeOf(id)] ?? 0) + hashText(`${id} ${turn} ${witness}`)) % 2 ** 32
    }
    return sums
  }

  differingFrom(theirs: readonly number[]): Sighting[] {
    const ours = this.sums()
    return this.all.filter(({ id, turn }) => turn > 0 && ours[rangeOf(id)] !== theirs[rangeOf(id)])
  }

  #put(sighting: Sighting, from: unknown): void {
    this.version++
    this.#sightings.set(sighting.id, sighting)
    this.#news.set(sighting.id, from)
    if (this.#sightings.size <= MAX_DEVICES) return
    const stalest = this.all.sort((a, b) => Number(a.isLinked) - Number(b.isLinked) || a.seenMs - b.seenMs)
    for (const { id } of stalest.slice(0, MAX_DEVICES / 10)) this.#sightings.delete(id)
  }
}

function rangeOf(id: string): number {
  return (hashText(id) >>> 8) % RANGES
}

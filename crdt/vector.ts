import type { Dot, Origin } from './dot.ts'
import { hashText } from './hash.ts'

export type ReadonlyVector = Omit<Vector, 'add' | 'raise' | 'join'>

/** A vector of more origins than this is spread over as many parts. */
const PARTS = 4096

/** Some of a vector's entries. One that several vectors share is copied before it is changed. */
interface Part {
  readonly seqs: Map<Origin, number>
  /** The sum of `seqs`. */
  total: number
  isShared: boolean
}

const NO_PART: Part = { seqs: new Map(), total: 0, isShared: true }

/**
 * A version vector: the highest sequence number of each origin, standing for all the lower ones too.
 *
 * Origins pile up with restarts, and nearly all are dormant, so a node's many vectors are large and nearly equal.
 * They share the parts in which they agree. Copying and comparing them then costs only what differs.
 */
export class Vector {
  /** One, or `PARTS`. */
  #parts: Part[] = [NO_PART]
  #size = 0

  static of(dots: Iterable<Dot>): Vector {
    const vector = new Vector()
    for (const dot of dots) vector.add(dot)
    return vector
  }

  get size(): number {
    return this.#size
  }

  get(origin: Origin): number {
    return this.#parts[this.#placeOf(origin)]?.seqs.get(origin) ?? 0
  }

  entries(): Iterable<[Origin, number]> {
    return this.#parts.length === 1 ? this.#part(0).seqs : entriesOf(this.#parts)
  }

  dots(): Dot[] {
    return Array.from(this.entries(), ([origin, seq]) => ({ origin, seq }))
  }

  covers(dot: Dot): boolean {
    return this.get(dot.origin) >= dot.seq
  }

  coversAll(other: ReadonlyVector): boolean {
    if (other.size > this.size) return false
    for (const { seqs } of (other as Vector).#unlike(this)) {
      for (const [origin, seq] of seqs) if (this.get(origin) < seq) return false
    }
    return true
  }

  /** The entries of this vector that `other` does not cover. */
  beyond(other: ReadonlyVector): Vector {
    if (other.size === 0) return this.clone()
    const rest = new Vector()
    for (const { seqs } of this.#unlike(other as Vector)) {
      for (const [origin, seq] of seqs) if (seq > other.get(origin)) rest.raise(origin, seq)
    }
    return rest
  }

  /** How many operations this vector covers and `other` does not. */
  countBeyond(other: ReadonlyVector): number {
    // From the smaller side, since a new node's vector is compared with a large one again and again.
    if (this.size > 2 * other.size) return this.#total - (other as Vector).#total + other.countBeyond(this)
    let count = 0
    for (const { seqs } of this.#unlike(other as Vector)) {
      for (const [origin, seq] of seqs) count += Math.max(0, seq - other.get(origin))
    }
    return count
  }

  /** What both cover. */
  meet(other: ReadonlyVector): Vector {
    const both = new Vector()
    for (const [origin, seq] of this.entries()) both.raise(origin, Math.min(seq, other.get(origin)))
    return both
  }

  clone(): Vector {
    const copy = new Vector()
    copy.#share(this)
    return copy
  }

  add(dot: Dot): void {
    this.raise(dot.origin, dot.seq)
  }

  raise(origin: Origin, seq: number): void {
    const place = this.#placeOf(origin)
    let part = this.#part(place)
    const old = part.seqs.get(origin) ?? 0
    if (seq <= old) return
    if (part.isShared) {
      part = { seqs: part === NO_PART ? new Map() : new Map(part.seqs), total: part.total, isShared: false }
      this.#parts[place] = part
    }
    part.seqs.set(origin, seq)
    part.total += seq - old
    if (old === 0 && ++this.#size > PARTS && this.#parts.length === 1) this.#spread()
  }

  join(other: ReadonlyVector): this {
    let lesser = other as Vector
    if (lesser.#parts.length > this.#parts.length) {
      lesser = this.clone()
      this.#share(other as Vector)
    }
    for (const { seqs } of lesser.#unlike(this)) for (const [origin, seq] of seqs) this.raise(origin, seq)
    return this
  }

  get #total(): number {
    return this.#parts.reduce((sum, { total }) => sum + total, 0)
  }

  #placeOf(origin: Origin): number {
    return this.#parts.length === 1 ? 0 : (hashText(origin) >>> 8) % PARTS
  }

  #part(place: number): Part {
    return this.#parts[place] as Part
  }

  #share(other: Vector): void {
    for (const part of other.#parts) part.isShared = true
    this.#parts = [...other.#parts]
    this.#size = other.#size
  }

  #spread(): void {
    const { seqs } = this.#part(0)
    this.#parts = Array(PARTS).fill(NO_PART)
    this.#size = 0
    for (const [origin, seq] of seqs) this.raise(origin, seq)
  }

  /** Our parts that may differ from those of `other`. The ones that prove equal are shared from now on. */
  #unlike(other: Vector): readonly Part[] {
    if (this.#parts.length === 1 || other.#parts.length === 1) return this.#parts
    return this.#parts.filter((part, place) => {
      const theirs = other.#part(place)
      if (part === theirs) return false
      if (!isEqual(part, theirs)) return true
      // Everybody settles on the one that is shared already, so that copies die out.
      const kept = theirs.isShared ? theirs : part
      kept.isShared = true
      this.#parts[place] = other.#parts[place] = kept
      return false
    })
  }
}

function isEqual(a: Part, b: Part): boolean {
  if (a.total !== b.total || a.seqs.size !== b.seqs.size) return false
  for (const [origin, seq] of a.seqs) if (b.seqs.get(origin) !== seq) return false
  return true
}

function* entriesOf(parts: readonly Part[]): Iterable<[Origin, number]> {
  for (const { seqs } of parts) yield* seqs
}

export const NOTHING: ReadonlyVector = new Vector()

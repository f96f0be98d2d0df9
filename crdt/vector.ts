import type { Dot, Origin } from './dot.ts'

export type ReadonlyVector = Omit<Vector, 'add' | 'raise' | 'join'>

/** A version vector: the highest sequence number of each origin, standing for all the lower ones too. */
export class Vector {
  readonly #seqs = new Map<Origin, number>()

  static of(dots: Iterable<Dot>): Vector {
    const vector = new Vector()
    for (const dot of dots) vector.add(dot)
    return vector
  }

  get size(): number {
    return this.#seqs.size
  }

  get(origin: Origin): number {
    return this.#seqs.get(origin) ?? 0
  }

  entries(): Iterable<[Origin, number]> {
    return this.#seqs
  }

  dots(): Dot[] {
    return Array.from(this.#seqs, ([origin, seq]) => ({ origin, seq }))
  }

  covers(dot: Dot): boolean {
    return this.get(dot.origin) >= dot.seq
  }

  coversAll(other: ReadonlyVector): boolean {
    for (const [origin, seq] of other.entries()) if (this.get(origin) < seq) return false
    return true
  }

  /** The entries of this vector that `other` does not cover. */
  beyond(other: ReadonlyVector): Vector {
    const rest = new Vector()
    for (const [origin, seq] of this.#seqs) if (seq > other.get(origin)) rest.raise(origin, seq)
    return rest
  }

  /** How many operations this vector covers and `other` does not. */
  countBeyond(other: ReadonlyVector): number {
    let count = 0
    for (const [origin, seq] of this.#seqs) count += Math.max(0, seq - other.get(origin))
    return count
  }

  clone(): Vector {
    return new Vector().join(this)
  }

  add(dot: Dot): void {
    this.raise(dot.origin, dot.seq)
  }

  raise(origin: Origin, seq: number): void {
    if (seq > this.get(origin)) this.#seqs.set(origin, seq)
  }

  join(other: ReadonlyVector): this {
    for (const [origin, seq] of other.entries()) this.raise(origin, seq)
    return this
  }
}

export const NOTHING: ReadonlyVector = new Vector()

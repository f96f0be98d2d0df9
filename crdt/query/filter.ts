import { headId } from '../cell-id.ts'
import { compareText } from '../key.ts'
import type { Reader } from '../read.ts'
import { Json, type Value } from '../value.ts'
import { type Fields, readFields } from './fields.ts'
import type { Path } from './json-text.ts'
import { canonical, KIND, rankOf } from './rank.ts'

/** The values that something may equal. */
export class Choice {
  readonly ranks: ReadonlySet<string>
  readonly #containers: ReadonlySet<string>
  /** No text that is much longer than the longest of them is worth a look. */
  readonly #mostLength: number

  constructor(values: readonly Value[]) {
    const containers = values.filter((value): value is Json => value instanceof Json && rankOf(value) === KIND.other)
    this.ranks = new Set(values.map(rankOf))
    this.#containers = new Set(containers.map(canonical))
    this.#mostLength = 1024 + 8 * Math.max(0, ...containers.map(({ text }) => text.length))
  }

  has(value: Value | undefined, rank = rankOf(value)): boolean {
    if (!this.ranks.has(rank)) return false
    if (rank !== KIND.other) return true
    return value instanceof Json && value.text.length <= this.#mostLength && this.#containers.has(canonical(value))
  }
}

/** It holds only for values of the kind of its `rank`. */
export interface Bound {
  readonly op: 'gt' | 'gte' | 'lt' | 'lte'
  readonly rank: string
}

/** All that must hold of one field. */
export interface Test {
  readonly pointer: string
  readonly path: Path
  readonly oneOf?: Choice | undefined
  readonly exists?: boolean | undefined
  readonly bounds: readonly Bound[]
}

export interface Filter {
  /** As the user gave it. Equal text means an equal filter. */
  readonly text: string
  readonly tests: readonly Test[]
}

export function matches({ tests }: Filter, fields: Fields): boolean {
  return tests.every((test) => passes(test, fields(test.path)))
}

export function passes({ oneOf, exists, bounds }: Test, value: Value | undefined, rank = rankOf(value)): boolean {
  if (exists !== undefined && exists !== (value !== undefined)) return false
  return (!oneOf || oneOf.has(value, rank)) && bounds.every((bound) => isWithin(rank, bound))
}

export function keyMatches(filter: Filter, reader: Reader, key: string): boolean {
  const fields = readFields(reader, key, reader.rows.get(headId(key)))
  return fields !== undefined && matches(filter, fields)
}

export function isWithin(rank: string, bound: Bound): boolean {
  if (rank[0] !== bound.rank[0]) return false
  const order = compareText(rank, bound.rank)
  return { gt: order > 0, gte: order >= 0, lt: order < 0, lte: order <= 0 }[bound.op]
}

import { headId } from '#crdt/cell-id'
import { Refusal } from '#crdt/errors'
import { readFields } from '#crdt/query/fields'
import { type Filter, passes, type Test } from '#crdt/query/filter'
import { rankOf } from '#crdt/query/rank'
import type { Reader } from '#crdt/read'
import type { Value } from '#crdt/value'
import type { View } from './request.ts'

/** For each view that has a filter, those of `keys` that match. A field is read once, however many views test it. */
export function sift<T extends View>(reader: Reader, keys: Iterable<string>, views: readonly T[]): Map<T, Set<string>> {
  const found = views.map((view) => [view, new Set<string>()] as const)
  for (const key of keys) {
    let isMatch: ((filter: Filter) => boolean) | undefined
    for (const [{ prefix, filter }, matching] of found) {
      if (!filter || !key.startsWith(prefix)) continue
      try {
        isMatch ??= testerOf(reader, key)
        if (isMatch(filter)) matching.add(key)
      } catch (error) {
        if (!(error instanceof Refusal)) throw error
        // It is damaged. Whoever reads it next for this view finds that out.
        matching.add(key)
      }
    }
  }
  return new Map(found)
}

function testerOf(reader: Reader, key: string): (filter: Filter) => boolean {
  const fields = readFields(reader, key, reader.rows.get(headId(key)))
  if (!fields) return () => false
  const known = new Map<string, { value: Value | undefined; rank: string }>()
  const holds = (test: Test): boolean => {
    let field = known.get(test.pointer)
    if (!field) {
      const value = fields(test.path)
      field = { value, rank: rankOf(value) }
      known.set(test.pointer, field)
    }
    return passes(test, field.value, field.rank)
  }
  return ({ tests }) => tests.every(holds)
}

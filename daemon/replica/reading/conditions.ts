import { quote, Refusal } from '#crdt/errors'
import { Choice, isWithin } from '#crdt/query/filter'
import { valueAt } from '#crdt/query/json-text'
import { rankOf } from '#crdt/query/rank'
import { type KeyEntry, MAX_READ_BYTES, type Reader } from '#crdt/read'
import { Json, type Value } from '#crdt/value'
import { viewParts } from '../../text/entry-json.ts'
import { formatSize } from '../../text/units.ts'
import { versionOf } from '../../text/version.ts'

/** As many as one page of a list can have. */
const MAX_RANGE = 10_000
/** All of a request's conditions are tested in one turn. */
const MAX_SKIPPED = 100_000

/** Something that a read has shown, or that must be so. */
export type Condition =
  | { readonly key: string; readonly version: string }
  | { readonly key: string; readonly absent: true }
  | { readonly key: string; readonly equals: Value }
  | { readonly key: string; readonly atLeast: Value }
  | { readonly prefix: string; readonly version: string }

/** What a write asks of its key's version on this node, which is absent if the key is. */
export interface Precondition {
  readonly key: string
  allows(version: string | undefined): boolean
}

/** `lent` is the part of a counter that does not count towards `atLeast`. */
export function holds(reader: Reader, condition: Condition, lent = 0n): boolean {
  checkEffort(reader)
  if ('prefix' in condition) {
    const { entries, next } = reader.list(condition.prefix, undefined, MAX_RANGE)
    // No version was given out for a range that does not fit on one page.
    return next === null && entries.every(isWhole) && versionOf(entries) === condition.version
  }
  if ('absent' in condition) return reader.look(condition.key).length === 0
  const entry = wholeEntry(reader, condition.key)
  if (!entry) return false
  if ('version' in condition) return versionOf([entry]) === condition.version
  if (entry.value instanceof Uint8Array) return false
  const view = entry.type === 'counter' ? { ...entry, value: entry.value - lent } : entry
  const shown = valueAt(new Json([...viewParts(view)].join('')), [])
  if ('equals' in condition) return new Choice([condition.equals]).has(shown)
  return isWithin(rankOf(shown), { op: 'gte', rank: rankOf(condition.atLeast) })
}

export function checkPreconditions(reader: Reader, preconditions: readonly Precondition[]): void {
  for (const { key, allows } of preconditions) {
    checkEffort(reader)
    const entry = wholeEntry(reader, key)
    const version = entry && versionOf([entry])
    if (allows(version)) continue
    const state = version ? `has the version ${version}` : 'does not exist'
    throw new Refusal(
      'precondition_failed',
      `On this node ${quote(key)} ${state}, so nothing was written. Read it again.`,
      {
        key,
      },
    )
  }
}

function checkEffort({ skipped }: Reader): void {
  if (skipped <= MAX_SKIPPED) return
  throw new Refusal(
    'too_large',
    `These conditions pass over more than ${MAX_SKIPPED} deleted keys, members and fields. Use fewer, or longer prefixes.`,
  )
}

export function isWhole({ next }: KeyEntry): boolean {
  return next === undefined
}

export function wholeEntry(reader: Reader, key: string): KeyEntry | undefined {
  const entry = reader.get(key)
  if (!reader.isFull && (!entry || isWhole(entry))) return entry
  throw new Refusal(
    'too_large',
    `With ${quote(key)}, more than ${formatSize(MAX_READ_BYTES)} would have to be read for versions and conditions. Use smaller keys, or fewer.`,
  )
}

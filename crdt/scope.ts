import { quote, Refusal } from './errors.ts'
import { compareText, isKey } from './key.ts'

/** The buckets that a node holds, sorted. Without a list it holds all, and is a full node. */
export type Scope = readonly string[] | undefined

/** A key's first non-empty path segment, or the whole key. */
export function bucketOf(key: string): string {
  let start = 0
  while (key[start] === '/') start++
  const end = key.indexOf('/', start)
  return key.slice(start, end === -1 ? undefined : end) || key
}

export function holds(scope: Scope, bucket: string): boolean {
  return scope === undefined || scope.includes(bucket)
}

export function holdsAll(scope: Scope, other: Scope): boolean {
  return scope === undefined || (other?.every((bucket) => scope.includes(bucket)) ?? false)
}

export function isSameScope(a: Scope, b: Scope): boolean {
  return holdsAll(a, b) && holdsAll(b, a)
}

/** All that a node stores, if it also has buckets that it only sends. */
export function withSendOnly(scope: Scope, sendOnly: Scope): Scope {
  return scope && sendOnly ? [...scope, ...sendOnly] : scope
}

/** The bucket that all keys under `prefix` are in, if it is long enough to name one. */
export function bucketNamedBy(prefix: string): string | undefined {
  return /^\/*[^/]+\//.test(prefix) ? bucketOf(prefix) : undefined
}

export const MAX_BUCKETS = 256

export function toScope(buckets: Iterable<string>, { mayBeEmpty = false } = {}): readonly string[] {
  const scope = [...new Set(buckets)].sort(compareText)
  for (const bucket of scope) {
    if (!isKey(bucket) || bucket.includes('/')) {
      throw new Refusal(
        'invalid',
        `${quote(bucket)} is not a bucket: that is the part of a key before its first slash.`,
      )
    }
  }
  if ((scope.length > 0 || mayBeEmpty) && scope.length <= MAX_BUCKETS) return scope
  throw new Refusal(
    'invalid',
    `A cloudlet holds 1 to ${MAX_BUCKETS} buckets, and this would leave it with ${scope.length}.`,
  )
}

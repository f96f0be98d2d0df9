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

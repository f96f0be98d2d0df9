import { fetchJson } from './api.ts'

const PAGE_SIZE = 20
const KEYS_PER_REQUEST = 25
/** As in crdt/key.ts and crdt/scope.ts, which the page does not load. */
const MAX_KEY_BYTES = 1024
const BUCKET_PREFIX = /^\/*[^/]+\//
const LAST_CHARACTER = '\u{10ffff}'
/** The last character that a key can hold in 0 to 3 bytes. */
const LAST_IN_BYTES = ['', '~', '\u07ff', '\uffff']

export interface BucketPage {
  /** Each bucket as its keys start, such as "shop/". A key with no such start is a bucket itself. */
  readonly prefixes: readonly string[]
  readonly next: string | null
  readonly requests: number
}

interface KeyPage {
  readonly entries: ReadonlyArray<{ readonly key: string }>
  readonly next: string | null
}

/** The buckets after `cursor`. It skips the rest of each bucket that it meets, so their sizes do not matter. */
export async function readBuckets(cursor: string, signal: AbortSignal): Promise<BucketPage> {
  const prefixes: string[] = []
  let requests = 0
  for (let last: string | null = cursor; last !== null && prefixes.length <= PAGE_SIZE; requests++) {
    const query: URLSearchParams = new URLSearchParams({
      keys: 'true',
      after: pastBucketOf(last),
      limit: String(KEYS_PER_REQUEST),
    })
    const { entries, next }: KeyPage = await fetchJson(`v1/kv?${query}`, { signal })
    for (const { key } of entries) {
      const prefix = BUCKET_PREFIX.exec(key)?.[0] ?? key
      if (prefix !== (prefixes.at(-1) ?? cursor)) prefixes.push(prefix)
    }
    last = next
  }
  const shown = prefixes.slice(0, PAGE_SIZE)
  return { prefixes: shown, next: prefixes.length > PAGE_SIZE ? (shown.at(-1) ?? null) : null, requests }
}

/** A place from `key` on that comes before the next bucket. One character nearly always leads past all of this one. */
function pastBucketOf(key: string): string {
  const prefix = BUCKET_PREFIX.exec(key)?.[0]
  if (prefix === undefined) return key
  const room = MAX_KEY_BYTES - new TextEncoder().encode(prefix).length
  if (room >= 4 && !key.startsWith(prefix + LAST_CHARACTER)) return prefix + LAST_CHARACTER
  return prefix + LAST_CHARACTER.repeat(Math.floor(room / 4)) + LAST_IN_BYTES[room % 4]
}

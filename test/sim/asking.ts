import { keyAt } from '#crdt/query/selection'
import type { Reader } from '#crdt/read'
import { toFilter } from '#daemon/api/filters'
import type { Replica } from '#daemon/replica/replica'
import { entryParts } from '#daemon/text/entry-json'
import type { PlainEntry, PlainQuery } from '../plain-query.ts'

/** All that a reader shows, as the API would. */
export function shownBy(reader: Reader, prefix = ''): PlainEntry[] {
  const { entries } = reader.list(prefix, undefined, Number.POSITIVE_INFINITY)
  return entries.map((entry) => JSON.parse([...entryParts(entry)].join('')))
}

/** Runs a query to its end, `most` results at a time. Says which index the last page used. */
export async function ask({ queries }: Replica, { where, ...rest }: PlainQuery, most: number, snapshot?: string) {
  const keys: string[] = []
  for (let from = {}; ; ) {
    const query = { ...rest, filter: toFilter(where), ...from }
    const { places, index } = await queries.select({ query, most, snapshot, finish: (selection) => selection })
    keys.push(...places.map(keyAt))
    if (places.length < most) return { keys, index: index?.name }
    from = { [rest.reverse ? 'before' : 'after']: places.at(-1) }
  }
}

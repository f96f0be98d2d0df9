import * as z from 'zod/mini'
import { headId } from '#crdt/cell-id'
import { Refusal } from '#crdt/errors'
import { hashText } from '#crdt/hash'
import { checkPrefix } from '#crdt/key'
import { END } from '#crdt/query/rank'
import { keyAt } from '#crdt/query/selection'
import type { Page, Reader } from '#crdt/read'
import { isWhole } from '../replica/face.ts'
import { arrayParts, entryParts, type ShownEntry } from '../text/entry-json.ts'
import { versionOf } from '../text/version.ts'
import { refuseBody } from './body.ts'
import { pointer, toFilter, where } from './filters.ts'
import { READ_HEADERS } from './headers.ts'
import { json, jsonParts, type Reply, type Route, route } from './route.ts'
import { count, flag, MAX_PAGE, pageSize, ttl } from './schemas.ts'
import { readQuery, SessionCall, sessionQuery } from './session-call.ts'
import { withVersion } from './versions.ts'

const DEFAULT_PAGE = 1000
const SNAPSHOT_MS = { usual: 30_000, most: 300_000 }

export const queryRoutes: Route[] = [
  route({
    id: 'listKeys',
    method: 'GET',
    path: '/v1/kv',
    summary: 'List or count entries in UTF-8 byte order',
    headers: ['Coppice-Session'],
    reply: 'Listing',
    replyHeaders: READ_HEADERS,
    refusals: ['not_held'],
    query: z.object({
      prefix: z.optional(z.string()),
      after: z.optional(z.string()),
      before: z.optional(z.string()),
      limit: z.optional(count(1, MAX_PAGE)),
      reverse: flag,
      keys: flag,
      count: flag,
      ...readQuery,
    }),
    async handle(request, services) {
      const { prefix = '', limit = DEFAULT_PAGE, reverse, versions } = request.query
      const range = { after: request.query.after || undefined, before: request.query.before || undefined, reverse }
      for (const text of [prefix, range.after, range.before]) checkPrefix(text ?? '')
      const call = new SessionCall(request, services)
      if (request.query.count) {
        const query = { prefix, filter: toFilter(), ...range }
        return json({ count: await call.select(query, 0, ({ count }) => count), ...call.echo })
      }
      return call.read(call.keysUnder(prefix), (reader) => {
        if (request.query.keys) {
          const { entries, next } = reader.keys(prefix, range, limit)
          return pageReply(entries, (entry) => [JSON.stringify(entry)], { next, ...call.echo })
        }
        const { entries, next } = reader.list(prefix, range.after, limit, range)
        const isAll = versions && next === null && (range.after ?? range.before) === undefined && entries.every(isWhole)
        const version = isAll ? versionOf(reverse ? entries.toReversed() : entries) : undefined
        return pageReply(shown(reader, { entries, next }, versions), entryParts, { next, version, ...call.echo })
      })
    },
  }),
  route({
    id: 'query',
    method: 'POST',
    path: '/v1/query',
    summary: 'Find or count the entries under a prefix whose values match a filter, from one causal cut',
    headers: ['Coppice-Session'],
    reply: 'QueryResult',
    replyHeaders: READ_HEADERS,
    refusals: ['not_held'],
    query: z.object(readQuery),
    body: z.strictObject({
      prefix: z.optional(z.string()),
      where: z.optional(where),
      orderBy: z.optional(pointer),
      reverse: z.optional(z.boolean()),
      limit: z.optional(pageSize),
      cursor: z.optional(z.nullable(z.string())),
      count: z.optional(z.boolean()),
    }),
    handle(request, services) {
      const { prefix = '', orderBy, reverse = false, limit = DEFAULT_PAGE, cursor } = request.body
      checkPrefix(prefix)
      const order = JSON.stringify([prefix, orderBy, reverse])
      const from = cursor ? { [reverse ? 'before' : 'after']: parseCursor(cursor, order, orderBy !== undefined) } : {}
      const query = { prefix, filter: toFilter(request.body.where), orderBy, reverse, ...from }
      const call = new SessionCall(request, services)
      return call.select(query, request.body.count ? 0 : limit + 1, ({ places, count, index }, reader) => {
        const more = { index: index?.name ?? null, ...call.echo }
        if (request.body.count) return json({ count, ...more })
        const page = reader.page(headsAt(reader, places), limit)
        const next = page.next === null ? null : formatCursor(places[page.entries.length - 1] ?? '', order)
        return pageReply(shown(reader, page, request.query.versions), entryParts, { next, ...more })
      })
    },
  }),
  route({
    id: 'openSnapshot',
    method: 'POST',
    path: '/v1/snapshots',
    summary: "Hold this node's present state, for reads that name it in ?snapshot=",
    headers: ['Coppice-Session'],
    reply: 'Snapshot',
    query: z.object({
      ttl: z.optional(ttl.check(z.refine((ms) => ms <= SNAPSHOT_MS.most, 'must be at most 5m'))),
      ...sessionQuery,
    }),
    async handle(request, services) {
      const { ttl: forMs = SNAPSHOT_MS.usual } = request.query
      await refuseBody(request)
      const call = new SessionCall(request, services)
      await call.attach()
      await call.fold()
      const snapshot = services.replica.queries.openSnapshot(forMs)
      return json({ snapshot, expiresAt: new Date(Date.now() + forMs).toISOString() })
    },
  }),
  route({
    id: 'closeSnapshot',
    method: 'DELETE',
    path: '/v1/snapshots/{id}',
    summary: 'Close a snapshot',
    headers: ['Coppice-Session'],
    reply: 'Closed',
    handle: ({ key }, { replica }) => json({ closed: replica.queries.closeSnapshot(key) }),
  }),
]

function* headsAt({ rows }: Reader, places: readonly string[]): ReturnType<Reader['rows']['scan']> {
  for (const id of places.map(keyAt).map(headId)) yield [id, rows.get(id)]
}

function shown(reader: Reader, { entries }: Page, versions: boolean): readonly ShownEntry[] {
  return versions ? entries.map((entry) => withVersion(reader, entry)) : entries
}

function pageReply<T>(entries: readonly T[], partsOf: (entry: T) => Iterable<string>, more: object): Reply {
  return jsonParts(arrayParts('{"entries":', entries, partsOf, `,${JSON.stringify(more).slice(1)}`))
}

/** A place in one order. It holds on any node, with or without an index. */
function formatCursor(place: string, order: string): string {
  return `${Buffer.from(place).toString('base64url')}.${hashText(order + place).toString(36)}`
}

function parseCursor(cursor: string, order: string, hasSortKey: boolean): string {
  const place = Buffer.from(cursor.split('.')[0] ?? '', 'base64url').toString()
  if (formatCursor(place, order) === cursor && place.includes(END) === hasSortKey && !place.includes('\0')) return place
  throw new Refusal(
    'invalid',
    'cursor in the body is not the "next" of a query with this prefix and order. Send one as it came, or leave it out.',
  )
}

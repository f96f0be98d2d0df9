import * as z from 'zod/mini'
import { quote, Refusal } from '#crdt/errors'
import { checkKey } from '#crdt/key'
import { type KeyEntry, MAX_READ_BYTES, type Part, type Reader } from '#crdt/read'
import { bucketNamedBy } from '#crdt/scope'
import { Json, MAX_VALUE_BYTES } from '#crdt/value'
import { type Condition, holds } from '../replica/face.ts'
import { arrayParts, entryParts, type ShownEntry, valueParts, viewParts } from '../text/entry-json.ts'
import { stringifyJson } from '../text/json.ts'
import { formatSize } from '../text/units.ts'
import { versionOf } from '../text/version.ts'
import { noted } from './annotations.ts'
import { conditions, toCondition } from './filters.ts'
import { READ_HEADERS } from './headers.ts'
import { jsonParts, type Reply, type Route, route } from './route.ts'
import { count, flag, MAX_PAGE, pageSize } from './schemas.ts'
import { readQuery, SessionCall, snapshotQuery } from './session-call.ts'
import { names, withVersion } from './versions.ts'

const RAW = 'Answer with the value alone, as the text, bytes or JSON that it was written as. Such JSON is not an Entry.'

const name = z.string().check(z.refine((text) => text.isWellFormed(), 'is not valid Unicode'))

export const readRoutes: Route[] = [
  route({
    id: 'getKey',
    method: 'GET',
    path: '/v1/kv/{key}',
    summary: 'Read one key, or part of a set or map',
    headers: ['Coppice-Session', 'If-None-Match'],
    reply: 'Entry',
    replyTypes: ['text/plain', 'application/octet-stream'],
    replyHeaders: [...READ_HEADERS, 'ETag'],
    refusals: ['not_found', 'wrong_type', 'not_held'],
    query: z.object({
      raw: noted(z.optional(flag), RAW),
      member: z.optional(z.string()),
      field: z.optional(z.string()),
      after: z.optional(z.string()),
      limit: z.optional(count(1, MAX_PAGE)),
      ...readQuery,
    }),
    async handle(request, services) {
      const { key, query, headers } = request
      const call = new SessionCall(request, services)
      const entry = await call.read([key], (reader) => read(reader, key, query, query.versions))
      checkWhole(entry, query)
      if (!entry) {
        call.checkAbsent(key)
        const part = query.member ?? query.field
        const missing = part === undefined ? `There is no key ${quote(key)}` : `${quote(key)} has no ${quote(part)}`
        throw new Refusal('not_found', `${missing}. Check the name, or list the keys.`, call.echo)
      }
      const version = entry.version ?? (isPart(query) ? undefined : versionOf([entry]))
      if (version) headers.ETag = `"${version}"`
      if (names(request.incoming.headers['if-none-match'] ?? '', version)) return { status: 304, body: '' }
      return query.raw ? bare(entry, query.field) : jsonParts(entryParts(entry, membersOf(call.echo)))
    },
  }),
  route({
    id: 'getDocument',
    method: 'GET',
    path: '/v1/docs/{key}',
    summary: 'A document, as the bytes that Automerge.load takes',
    headers: ['Coppice-Session'],
    replyTypes: ['application/octet-stream'],
    replyHeaders: READ_HEADERS,
    refusals: ['not_found', 'wrong_type', 'not_held'],
    query: z.object(snapshotQuery),
    async handle(request, services) {
      const { key } = request
      const call = new SessionCall(request, services)
      const body = await call.read([key], (reader) => {
        const [type] = reader.look(key)
        if (type === 'document') {
          const saved = services.replica.saveDocument(reader, key)
          // A stream holds up to three changes while its client reads.
          if (!(saved instanceof Uint8Array)) reader.count(3 * MAX_VALUE_BYTES)
          return saved
        }
        if (type) throw new Refusal('wrong_type', `${quote(key)} is a ${type}, not a document. Read it from /v1/kv.`)
        call.checkAbsent(key)
        throw new Refusal('not_found', `There is no key ${quote(key)}. Check the name, or list the keys.`)
      })
      return { type: 'application/octet-stream', body }
    },
  }),
  route({
    id: 'readKeys',
    method: 'POST',
    path: '/v1/read',
    summary: 'Read several keys from one causal cut, in which some conditions hold',
    headers: ['Coppice-Session'],
    reply: 'Entries',
    replyHeaders: READ_HEADERS,
    refusals: ['changed', 'wrong_type', 'not_held'],
    query: z.object(readQuery),
    // A part is named here as in a query, for which a long member or field may be too long.
    body: z.object({
      keys: z.array(z.string()).check(z.maxLength(MAX_PAGE)),
      member: z.optional(name),
      field: z.optional(name),
      after: z.optional(name),
      limit: z.optional(pageSize),
      if: z.optional(conditions),
    }),
    async handle(request, services) {
      const { keys, if: given, ...part } = request.body
      keys.forEach(checkKey)
      const wanted = given?.map(toCondition) ?? []
      const call = new SessionCall(request, services)
      const tested = wanted.flatMap((each) => ('key' in each ? each.key : call.keysUnder(each.prefix)))
      const entries = await call.read(wanted.length > 0 ? [...keys, ...tested] : keys, (reader) => {
        for (const key of tested) call.checkAbsent(key)
        for (const prefix of oneForEachBucket(wanted)) reader.seen.join(services.replica.pastOf(prefix))
        checkConditions(reader, wanted)
        return keys.map((key) => {
          const entry = read(reader, key, part, request.query.versions)
          if (!entry) call.checkAbsent(key)
          if (keys.length === 1) checkWhole(entry, part)
          if (keys.length === 1 || !reader.isFull) return entry
          throw new Refusal('too_large', `These keys hold more than ${formatSize(MAX_READ_BYTES)}. Read fewer at once.`)
        })
      })
      return jsonParts(arrayParts('{"entries":', entries, entryParts, `${membersOf({ ...call.echo, if: given })}}`))
    },
  }),
]

function read(reader: Reader, key: string, part: Part, versions: boolean): ShownEntry | undefined {
  const entry = reader.get(key, part)
  return entry && versions ? withVersion(reader, entry, isPart(part) ? reader.get(key) : entry) : entry
}

function isPart({ member, field, after, limit }: Part): boolean {
  return (member ?? field ?? after ?? limit) !== undefined
}

/** The prefixes of one bucket share their past, and so do those that name none. */
function oneForEachBucket(wanted: readonly Condition[]): Iterable<string> {
  const prefixes = wanted.flatMap((each) => ('prefix' in each ? each.prefix : []))
  return new Map(prefixes.map((prefix) => [bucketNamedBy(prefix), prefix])).values()
}

function checkConditions(reader: Reader, wanted: readonly Condition[]): void {
  for (const [index, condition] of wanted.entries()) {
    if (holds(reader, condition)) continue
    const subject = 'key' in condition ? quote(condition.key) : `the keys under ${quote(condition.prefix)}`
    throw new Refusal('changed', `if[${index}], about ${subject}, does not hold on this node. Read again.`, {
      condition: index,
    })
  }
}

/** To follow the other members of an object. */
function membersOf(more: object): string {
  return Object.values(more).some((value) => value !== undefined) ? `,${stringifyJson(more).slice(1, -1)}` : ''
}

function checkWhole(entry: KeyEntry | undefined, { after, limit }: Part): void {
  if (entry?.next === undefined || (after ?? limit) !== undefined) return
  throw new Refusal(
    'too_large',
    `${quote(entry.key)} holds more than ${formatSize(MAX_READ_BYTES)}. Read it in pages, with the API's "limit" and "after", or print it with "coppice list".`,
  )
}

/** The value alone, in the form that it was written in. */
function bare(entry: KeyEntry, field: string | undefined): Reply {
  const value = entry.type === 'map' && field !== undefined ? entry.value[0]?.[1] : entry.value
  if (typeof value === 'string') return { type: 'text/plain; charset=utf-8', body: value }
  if (value instanceof Uint8Array) return { type: 'application/octet-stream', body: value }
  return jsonParts(value instanceof Json ? valueParts(value) : viewParts(entry))
}

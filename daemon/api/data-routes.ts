import * as z from 'zod/mini'
import { quote, Refusal } from '#crdt/errors'
import { checkKey, checkPrefix } from '#crdt/key'
import { type KeyEntry, MAX_READ_BYTES, type Part } from '#crdt/read'
import { Json, MAX_VALUE_BYTES, type Value } from '#crdt/value'
import { arrayParts, entryParts, valueParts, viewParts } from '../text/entry-json.ts'
import { formatSize } from '../text/units.ts'
import { attemptOf } from './attempt.ts'
import { readBody } from './body.ts'
import { asJson, asText } from './charset.ts'
import * as replies from './replies.ts'
import { parseValue } from './request-json.ts'
import { type Exchange, jsonParts, type Reply, type Route, route } from './route.ts'
import { count, flag, MAX_OPS, MAX_PAGE, opSchema, sized, toValue, toWrite, ttl } from './schemas.ts'
import { SessionCall, sessionQuery, writeQuery } from './session-call.ts'

const DEFAULT_PAGE = 1000

const name = z.string().check(z.refine((text) => text.isWellFormed(), 'is not valid Unicode'))
const page = { after: z.optional(z.string()), limit: z.optional(count(1, MAX_PAGE)) }

export const dataRoutes: Route[] = [
  route({
    method: 'GET',
    path: '/v1/kv',
    summary: 'List entries in UTF-8 byte order',
    headers: ['Coppice-Session'],
    reply: replies.page,
    query: z.object({ prefix: z.optional(z.string()), ...page, ...sessionQuery }),
    async handle(request, services) {
      const { prefix = '', after, limit = DEFAULT_PAGE } = request.query
      checkPrefix(prefix)
      checkPrefix(after ?? '')
      const call = new SessionCall(request, services)
      const { entries, next } = await call.read(call.keysUnder(prefix), (reader) => reader.list(prefix, after, limit))
      return jsonParts(arrayParts('{"entries":', entries, entryParts, `,"next":${JSON.stringify(next)}}`))
    },
  }),
  route({
    method: 'GET',
    path: '/v1/kv/{key}',
    summary: 'Read one key, or part of a set or map',
    headers: ['Coppice-Session'],
    reply: replies.entry,
    query: z.object({
      raw: flag,
      member: z.optional(z.string()),
      field: z.optional(z.string()),
      ...page,
      ...sessionQuery,
    }),
    async handle(request, services) {
      const { key, query } = request
      const call = new SessionCall(request, services)
      const entry = await call.read([key], (reader) => reader.get(key, query))
      checkWhole(entry, query)
      if (entry) return query.raw ? bare(entry, query.field) : jsonParts(entryParts(entry))
      call.checkAbsent(key)
      const part = query.member ?? query.field
      const missing = part === undefined ? `There is no key ${quote(key)}` : `${quote(key)} has no ${quote(part)}`
      throw new Refusal('not_found', `${missing}. Check the name, or list the keys.`)
    },
  }),
  route({
    method: 'GET',
    path: '/v1/docs/{key}',
    summary: 'A document, as the bytes that Automerge.load takes',
    headers: ['Coppice-Session'],
    replyType: 'application/octet-stream',
    query: z.object(sessionQuery),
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
    method: 'PUT',
    path: '/v1/kv/{key}',
    summary: 'Write a register: JSON, bytes (application/octet-stream), or otherwise text',
    headers: ['Coppice-Session', 'Idempotency-Key'],
    reply: replies.written,
    bodyTypes: ['application/json', 'application/octet-stream', 'text/plain'],
    query: z.object({ ttl: z.optional(ttl), ...writeQuery }),
    async handle(request, services) {
      const { key } = request
      const call = new SessionCall(request, services)
      const value = sized(key, await readValue(request))
      const content = [
        'put',
        key,
        `${request.query.ttl}`,
        typeof value,
        value instanceof Json ? `json ${value.text}` : value,
      ]
      return call.write([{ op: 'put', key, value, ttlMs: request.query.ttl }], attemptOf(request.incoming, content))
    },
  }),
  route({
    method: 'DELETE',
    path: '/v1/kv/{key}',
    summary: 'Delete a key of any type',
    headers: ['Coppice-Session', 'Idempotency-Key'],
    reply: replies.written,
    query: z.object(writeQuery),
    handle: (request, services) =>
      new SessionCall(request, services).write(
        [{ op: 'delete', key: request.key }],
        attemptOf(request.incoming, ['delete', request.key]),
      ),
  }),
  route({
    method: 'POST',
    path: '/v1/write',
    summary: 'Apply a batch, atomically on every node',
    headers: ['Coppice-Session', 'Idempotency-Key'],
    reply: replies.written,
    query: z.object(writeQuery),
    body: z.compile(z.object({ ops: z.array(opSchema).check(z.maxLength(MAX_OPS)) })),
    handle: (request, services) =>
      new SessionCall(request, services).write(request.body.ops.map(toWrite), request.attempt),
  }),
  route({
    method: 'POST',
    path: '/v1/read',
    summary: 'Read several keys from one causal cut',
    headers: ['Coppice-Session'],
    reply: replies.entries,
    query: z.object(sessionQuery),
    // A part is named here as in a query, for which a long member or field may be too long.
    body: z.object({
      keys: z.array(z.string()).check(z.maxLength(MAX_PAGE)),
      member: z.optional(name),
      field: z.optional(name),
      after: z.optional(name),
      limit: z.optional(
        z.int().check(z.refine((limit) => limit >= 1 && limit <= MAX_PAGE, `must be from 1 to ${MAX_PAGE}`)),
      ),
    }),
    async handle(request, services) {
      const { keys, ...part } = request.body
      keys.forEach(checkKey)
      const call = new SessionCall(request, services)
      const entries = await call.read(keys, (reader) =>
        keys.map((key) => {
          const entry = reader.get(key, part)
          if (!entry) call.checkAbsent(key)
          if (keys.length === 1) checkWhole(entry, part)
          if (keys.length === 1 || !reader.isFull) return entry
          throw new Refusal('too_large', `These keys hold more than ${formatSize(MAX_READ_BYTES)}. Read fewer at once.`)
        }),
      )
      return jsonParts(arrayParts('{"entries":', entries, entryParts, '}'))
    },
  }),
]

function checkWhole(entry: KeyEntry | undefined, { after, limit }: Part): void {
  if (entry?.next === undefined || (after ?? limit) !== undefined) return
  throw new Refusal(
    'too_large',
    `${quote(entry.key)} holds more than ${formatSize(MAX_READ_BYTES)}. Read it in pages, with the API's "limit" and "after", or print it with "coppice list".`,
  )
}

async function readValue(request: Exchange): Promise<Value> {
  const { incoming } = request
  const body = await readBody(request, MAX_VALUE_BYTES, 'value')
  const contentType = incoming.headers['content-type'] ?? ''
  if (/^application\/octet-stream\s*(;|$)/i.test(contentType)) return new Uint8Array(body)
  if (/^application\/([\w.-]+\+)?json\s*(;|$)/i.test(contentType)) return toValue(parseValue(asJson(incoming, body)))
  return asText(incoming, body).toString()
}

/** The value alone, in the form that it was written in. */
function bare(entry: KeyEntry, field: string | undefined): Reply {
  const value = entry.type === 'map' && field !== undefined ? entry.value[0]?.[1] : entry.value
  if (typeof value === 'string') return { type: 'text/plain; charset=utf-8', body: value }
  if (value instanceof Uint8Array) return { type: 'application/octet-stream', body: value }
  return jsonParts(value instanceof Json ? valueParts(value) : viewParts(entry))
}

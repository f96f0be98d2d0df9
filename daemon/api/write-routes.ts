import * as z from 'zod/mini'
import type { Dot } from '#crdt/dot'
import { Refusal } from '#crdt/errors'
import { checkPrefix } from '#crdt/key'
import { bucketOf, MAX_BUCKETS } from '#crdt/scope'
import { Json, MAX_VALUE_BYTES, type Value } from '#crdt/value'
import type { Write } from '#crdt/write'
import type { Precondition } from '../replica/face.ts'
import { attemptOf } from './attempt.ts'
import { readBody, refuseBody } from './body.ts'
import { asJson, asText } from './charset.ts'
import { PREFIX_HEADERS } from './headers.ts'
import { parseValue } from './request-json.ts'
import { type Exchange, type Reply, type Route, route } from './route.ts'
import { MAX_OPS, opSchema, sized, toValue, toWrite, ttl } from './schemas.ts'
import { SessionCall, writeQuery } from './session-call.ts'
import { preconditionsOf, refusePreconditions } from './versions.ts'

const DELETE_BATCH = 1000
const WRITE_REFUSALS = ['not_held', 'guarded', 'too_large', 'disk_full'] as const

export const writeRoutes: Route[] = [
  route({
    id: 'putKey',
    method: 'PUT',
    path: '/v1/kv/{key}',
    summary: 'Write a register: JSON, bytes (application/octet-stream), or otherwise text',
    headers: ['Coppice-Session', 'Idempotency-Key', 'If-Match', 'If-None-Match'],
    reply: 'Written',
    pending: 'WritePending',
    refusals: [...WRITE_REFUSALS, 'wrong_type', 'precondition_failed'],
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
      return call.write(
        [{ op: 'put', key, value, ttlMs: request.query.ttl }],
        attemptOf(request, content),
        preconditionsOf(request.incoming, key),
      )
    },
  }),
  route({
    id: 'deleteKey',
    method: 'DELETE',
    path: '/v1/kv/{key}',
    summary: 'Delete a key of any type',
    headers: ['Coppice-Session', 'Idempotency-Key', 'If-Match', 'If-None-Match'],
    reply: 'Written',
    pending: 'WritePending',
    refusals: [...WRITE_REFUSALS, 'precondition_failed'],
    query: z.object(writeQuery),
    handle: (request, services) =>
      new SessionCall(request, services).write(
        [{ op: 'delete', key: request.key }],
        attemptOf(request, ['delete', request.key]),
        preconditionsOf(request.incoming, request.key),
      ),
  }),
  route({
    id: 'write',
    method: 'POST',
    path: '/v1/write',
    summary: 'Apply a batch, atomically on every node',
    headers: ['Coppice-Session', 'Idempotency-Key'],
    reply: 'Written',
    pending: 'WritePending',
    refusals: [...WRITE_REFUSALS, 'not_found', 'wrong_type', 'no_share', 'precondition_failed'],
    query: z.object(writeQuery),
    body: z.compile(z.object({ ops: z.array(opSchema).check(z.maxLength(MAX_OPS)) })),
    handle(request, services) {
      const { ops } = request.body
      refusePreconditions(request.incoming)
      const preconditions: Precondition[] = []
      for (const op of ops) {
        if ('ifVersion' in op)
          preconditions.push({ key: op.key, allows: (version) => (version ?? null) === op.ifVersion })
      }
      return new SessionCall(request, services).write(ops.map(toWrite), request.attempt, preconditions)
    },
  }),
  route({
    id: 'deletePrefix',
    method: 'DELETE',
    path: '/v1/kv',
    summary: 'Delete every key under a prefix, in batches, and so not atomically',
    headers: ['Coppice-Session'],
    reply: 'Deleted',
    pending: 'DeletePending',
    replyHeaders: PREFIX_HEADERS,
    refusals: WRITE_REFUSALS,
    query: z.object({
      prefix: z.string('must name the keys to delete').check(z.refine((text) => text !== '', 'must not be empty')),
      ...writeQuery,
    }),
    async handle(request, services) {
      const { prefix } = request.query
      await refuseBody(request)
      checkPrefix(prefix)
      refusePreconditions(request.incoming)
      request.rights?.check('write', [prefix])
      return deleteUnder(prefix, new SessionCall(request, services))
    },
  }),
]

async function deleteUnder(prefix: string, call: SessionCall): Promise<Reply> {
  const needed = call.keysUnder(prefix)
  for (const key of needed) call.checkAbsent(key)
  const oneOfEachBucket = new Map<string, Write>()
  let deleted = 0
  let last: Dot | undefined
  for (let after: string | null = '', size = DELETE_BATCH; after !== null; ) {
    const range: { after: string } = { after }
    const { entries, next } = await call.read(needed, (reader) => {
      // One batch is held at a time, however many there are.
      reader.onBytes = undefined
      return reader.keys(prefix, range, size)
    })
    const writes = entries.map(({ key }): Write => ({ op: 'delete', key }))
    try {
      if (writes.length > 0) last = await call.commit(writes)
    } catch (error) {
      if (!(error instanceof Refusal)) throw error
      if (error.code !== 'too_large' || writes.length === 1) {
        const before = deleted > 0 ? ` Before that, ${deleted} keys were deleted.` : ''
        throw new Refusal(error.code, error.message + before, { ...error.extra, deleted })
      }
      size = Math.ceil(writes.length / 2)
      continue
    }
    for (const write of writes) if (oneOfEachBucket.size <= MAX_BUCKETS) oneOfEachBucket.set(bucketOf(write.key), write)
    deleted += writes.length
    after = next
    size = Math.min(DELETE_BATCH, 2 * size)
  }
  return call.confirm(last, [...oneOfEachBucket.values()], { deleted })
}

async function readValue(request: Exchange): Promise<Value> {
  const { incoming } = request
  const body = await readBody(request, MAX_VALUE_BYTES, 'value')
  const contentType = incoming.headers['content-type'] ?? ''
  if (/^application\/octet-stream\s*(;|$)/i.test(contentType)) return new Uint8Array(body)
  if (/^application\/([\w.-]+\+)?json\s*(;|$)/i.test(contentType)) return toValue(parseValue(asJson(incoming, body)))
  return asText(incoming, body).toString()
}

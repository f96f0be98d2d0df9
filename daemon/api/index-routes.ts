import { setTimeout as sleep } from 'node:timers/promises'
import * as z from 'zod/mini'
import { quote, Refusal } from '#crdt/errors'
import { checkPrefix } from '#crdt/key'
import type { IndexStatus } from '../replica/face.ts'
import { pointer } from './filters.ts'
import { json, type Route, route } from './route.ts'
import { checkName, flag } from './schemas.ts'
import { DEFAULT_TIMEOUT_MS, sessionQuery } from './session-call.ts'

const MAX_FIELDS = 4
const LOOK_MS = 20

export const indexRoutes: Route[] = [
  route({
    id: 'listIndexes',
    method: 'GET',
    path: '/v1/indexes',
    summary: "This node's indexes",
    reply: 'Indexes',
    handle: (_request, { replica }) => json({ indexes: replica.indexes.list() }),
  }),
  route({
    id: 'putIndex',
    method: 'PUT',
    path: '/v1/indexes/{name}',
    summary: 'Have this node keep an index, which it builds in the background. With ?wait, answer once it is ready',
    reply: 'Index',
    refusals: ['not_found', 'disk_full'],
    query: z.object({ wait: flag, ...sessionQuery }),
    body: z.strictObject({
      prefix: z._default(z.string(), ''),
      fields: z
        .array(pointer)
        .check(
          z.refine(
            (fields) => fields.length > 0 && fields.length <= MAX_FIELDS && new Set(fields).size === fields.length,
            `must name 1 to ${MAX_FIELDS} different fields`,
          ),
        ),
    }),
    async handle({ key: name, body, query, incoming }, { replica }) {
      checkName(name, 'An index')
      checkPrefix(body.prefix)
      await replica.attach([], [], { timeoutMs: 0 })
      await replica.indexes.define({ name, ...body })
      const deadline = performance.now() + (query.wait ? (query.timeout ?? DEFAULT_TIMEOUT_MS) : 0)
      const look = (): IndexStatus | undefined => replica.indexes.list().find((index) => index.name === name)
      while (look()?.ready === false && performance.now() < deadline && !incoming.socket.destroyed) await sleep(LOOK_MS)
      if (look()) return json(look())
      throw new Refusal('not_found', `The index ${quote(name)} was dropped while it was being built.`)
    },
  }),
  route({
    id: 'dropIndex',
    method: 'DELETE',
    path: '/v1/indexes/{name}',
    summary: 'Drop an index of this node',
    reply: 'Removed',
    refusals: ['not_found'],
    async handle({ key: name }, { replica }) {
      await replica.attach([], [], { timeoutMs: 0 })
      await replica.indexes.drop(name)
      return json({ removed: name })
    },
  }),
]

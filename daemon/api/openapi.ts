import * as z from 'zod/mini'
import { ERROR_STATUS } from '#crdt/errors'
import { VERSION } from '../system/version.ts'
import type { Route } from './route.ts'

const problem = z.looseObject({
  title: z.string(),
  status: z.int(),
  code: z.enum(Object.keys(ERROR_STATUS)),
  detail: z.string(),
})

const HEADERS = {
  'Coppice-Session': 'The token from the last reply, of any node. This node waits until it has that past.',
  'Idempotency-Key': 'A write that is repeated with the same key is applied once.',
  'Last-Event-ID': 'The id of the last event that was handled.',
  'If-Match': 'Versions, or *. The write is made only if the key has one of them on this node.',
  'If-None-Match': 'Versions, or *. If the key has one of them on this node, a read gets 304 and a write 412.',
}

function describe(schema: z.ZodMiniType): z.core.JSONSchema.BaseSchema {
  const { $schema: _, ...described } = z.toJSONSchema(schema, { io: 'input', unrepresentable: 'any' })
  return described
}

/** Made from the schemas that validate the requests, so the two cannot drift apart. */
export function openApi(routes: readonly Route[]): object {
  const paths: Record<string, Record<string, object>> = {}
  for (const route of routes) {
    paths[route.path] = { ...paths[route.path], [route.method.toLowerCase()]: operationOf(route) }
  }
  return {
    openapi: '3.1.0',
    info: { title: 'Coppice', version: VERSION },
    // Relative to this description, so that it holds under a proxy's prefix.
    servers: [{ url: '..' }],
    // A token is needed only on a node that was started with one.
    security: [{ bearer: [] }, {}],
    paths,
    components: {
      securitySchemes: { bearer: { type: 'http', scheme: 'bearer' } },
      schemas: { Problem: describe(problem) },
    },
  }
}

function operationOf({
  path,
  summary,
  query,
  body,
  bodyTypes,
  headers = [],
  reply,
  replyType = 'application/json',
  open,
}: Route): object {
  const text = { type: 'string' }
  const parameters = [
    ...Array.from(path.matchAll(/\{(\w+)\}/g), ([, name]) => ({ name, in: 'path', required: true, schema: text })),
    ...Object.entries((query && describe(query).properties) ?? {}).map(([name, schema]) => ({
      name,
      in: 'query',
      schema,
    })),
    ...headers.map((name) => ({ name, in: 'header', description: HEADERS[name], schema: text })),
  ]
  const content = body
    ? { 'application/json': { schema: describe(body) } }
    : bodyTypes && Object.fromEntries(bodyTypes.map((type) => [type, {}]))
  const done = { description: 'Done', content: { [replyType]: reply ? { schema: describe(reply()) } : {} } }
  return {
    summary,
    parameters,
    requestBody: content && { required: true, content },
    security: open ? [] : undefined,
    responses: {
      200: done,
      202: parameters.some(({ name }) => name === 'copies')
        ? { ...done, description: 'The time ran out before all that was asked for held' }
        : undefined,
      default: {
        description: 'Refused, and nothing was changed',
        content: { 'application/problem+json': { schema: { $ref: '#/components/schemas/Problem' } } },
      },
    },
  }
}

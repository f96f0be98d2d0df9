/** What the API's description says that a route may answer. */

import { ERROR_STATUS, type ErrorCode } from '#crdt/errors'
import { refTo } from './annotations.ts'
import { READ_HEADERS, REPLY_HEADERS, type ReplyHeader } from './headers.ts'
import { namesIn } from './names.ts'
import type { Route } from './route.ts'

/** The names are components, so they are not taken from Node, whose words for a status may change. */
const REFUSALS: Record<(typeof ERROR_STATUS)[ErrorCode], string> = {
  400: 'Invalid',
  401: 'Unauthorized',
  403: 'Forbidden',
  404: 'NotFound',
  405: 'WrongMethod',
  409: 'Conflict',
  410: 'Gone',
  412: 'PreconditionFailed',
  413: 'TooLarge',
  415: 'UnsupportedEncoding',
  421: 'NotHeld',
  422: 'IdempotencyMismatch',
  429: 'Overloaded',
  500: 'Failed',
  503: 'Unavailable',
  507: 'DiskFull',
}
const REFUSAL_HEADERS: Record<string, ReplyHeader[]> = {
  401: ['WWW-Authenticate'],
  405: ['Allow'],
  415: ['Accept-Encoding'],
  429: ['Retry-After'],
}
const PROBLEM = { 'application/problem+json': { schema: refTo('Problem') } }
const MEDIA: Record<string, object> = {
  'application/json': { schema: {} },
  'application/octet-stream': { schema: { type: 'string', format: 'binary' } },
  'text/event-stream': {
    schema: {
      type: 'string',
      description: 'The data of a "change" is a Change, and that of "reset" and "ready" is {}.',
    },
    // OpenAPI 3.1 has no word for the items of a stream.
    'x-events': {
      reset: { type: 'object', properties: {} },
      change: refTo('Change'),
      ready: { type: 'object', properties: {} },
    },
  },
}

export function contentOf(types: readonly string[]): Record<string, object> {
  return Object.fromEntries(types.map((type) => [type, MEDIA[type] ?? { schema: { type: 'string' } }]))
}

export function responsesOf(route: Route): Record<string, object> {
  const { method, path, reply, replyTypes = [], pending, headers: taken = [], replyHeaders = [] } = route
  const headers = headersOf(taken.includes('Coppice-Session') ? ['Coppice-Session', ...replyHeaders] : replyHeaders)
  const responses: Record<string, object> = {
    200: { description: 'Done', headers, content: { ...jsonOf(reply), ...contentOf(replyTypes) } },
  }
  if (pending) {
    responses[202] = {
      description: 'The time ran out before all that was asked for held',
      headers,
      content: jsonOf(pending),
    }
  }
  if (method === 'GET' && taken.includes('If-None-Match')) {
    responses[304] = { description: 'The key still has that version', headers }
  }
  for (const status of refusalsOf(route).map((code) => ERROR_STATUS[code])) {
    responses[status] = { $ref: `#/components/responses/${REFUSALS[status]}` }
  }
  if (path === '/') {
    const description = 'The dashboard, which asks for the token'
    responses[401] = { description, headers: headersOf(['WWW-Authenticate']), content: contentOf(replyTypes) }
  }
  return { ...responses, default: { description: 'Refused for another cause', content: PROBLEM } }
}

export function sharedResponses(): Record<string, object> {
  return Object.fromEntries(
    Object.entries(REFUSALS).map(([status, name]) => {
      const codes = Object.entries(ERROR_STATUS).flatMap(([code, its]) => (String(its) === status ? [code] : []))
      const headers = headersOf(['Coppice-Session', ...READ_HEADERS, ...(REFUSAL_HEADERS[status] ?? [])])
      return [name, { description: `Refused with the code ${codes.join(' or ')}`, headers, content: PROBLEM }]
    }),
  )
}

export function sharedHeaders(): Record<string, object> {
  return Object.fromEntries(
    Object.entries(REPLY_HEADERS).map(([name, description]) => [name, { description, schema: { type: 'string' } }]),
  )
}

function jsonOf(name: string | undefined): object {
  return name ? { 'application/json': { schema: refTo(name) } } : {}
}

function headersOf(names: readonly ReplyHeader[]): object {
  return Object.fromEntries(names.map((name) => [name, { $ref: `#/components/headers/${name}` }]))
}

/** Its own, and those that follow from what it takes. */
function refusalsOf(route: Route): ErrorCode[] {
  const { path, open, body, optionalBody, bodyTypes, headers = [], refusals = [] } = route
  const codes: ErrorCode[] = ['invalid', 'forbidden', 'overloaded', 'internal', 'draining', ...refusals]
  if (!open) codes.push('unauthorized')
  if (body ?? optionalBody ?? bodyTypes) codes.push('too_large', 'unsupported_encoding')
  if (path.endsWith('{key}') || namesIn(route, 'query').includes('prefix')) codes.push('too_large')
  if (headers.includes('Idempotency-Key')) codes.push('idempotency_mismatch')
  if (namesIn(route, 'query').includes('snapshot')) codes.push('snapshot_gone')
  return codes
}

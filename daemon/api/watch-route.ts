import type { IncomingMessage } from 'node:http'
import * as z from 'zod/mini'
import { messageOf, Refusal } from '#crdt/errors'
import { checkPrefix } from '#crdt/key'
import { parseWatchId } from '../replica/face.ts'
import { noted } from './annotations.ts'
import { EventStream } from './event-stream.ts'
import { toFilter } from './filters.ts'
import { PREFIX_HEADERS } from './headers.ts'
import { ENVELOPE_DEPTH, parseEnvelope } from './request-json.ts'
import { type Reply, route } from './route.ts'
import { flag } from './schemas.ts'
import { SessionCall, sessionQuery } from './session-call.ts'

const TYPE = 'text/event-stream'
const RETRY_MS = 1000

export const watchRoute = route({
  id: 'watch',
  method: 'GET',
  path: '/v1/watch',
  summary: 'Server-sent events: the present state under a prefix, then each change. Resume with Last-Event-ID',
  headers: ['Coppice-Session', 'Last-Event-ID'],
  replyTypes: [TYPE],
  replyHeaders: PREFIX_HEADERS,
  refusals: ['not_held'],
  query: z.object({
    prefix: z.optional(z.string()),
    where: noted(z.optional(z.string()), 'A Where, as JSON.'),
    from: z.optional(z.literal('now', 'must be "now". To resume, send Last-Event-ID')),
    deltas: flag,
    ...sessionQuery,
  }),
  async handle(request, services) {
    const { prefix = '', deltas, where, from } = request.query
    checkPrefix(prefix)
    const filter = where === undefined ? undefined : toFilter(parseWhere(where))
    const lastId = request.incoming.headers['last-event-id']
    const resume = lastId ? parseWatchId(String(lastId)) : undefined
    const call = new SessionCall(request, services, resume?.token)
    await call.attach(call.keysUnder(prefix))
    const { rights } = request
    // The token may have been removed during the wait.
    rights?.check('read', [prefix])

    const stream = new EventStream()
    try {
      const wanted = { prefix, filter, deltas, fromNow: from === 'now', past: call.past, bookmark: resume?.bookmark }
      const [stop, cut] = [services.replica.watch(wanted, stream), (): void => stream.cut()]
      rights?.removed.addEventListener('abort', cut)
      stream.body.once('close', () => {
        stop()
        rights?.removed.removeEventListener('abort', cut)
      })
    } catch (error) {
      stream.body.destroy()
      throw error
    }
    // Or nginx would hold the events back until they filled its buffer.
    request.headers['X-Accel-Buffering'] = 'no'
    return { type: TYPE, body: stream.body }
  },
})

function parseWhere(text: string): unknown {
  try {
    // In a query's body, it lies one level deeper.
    return parseEnvelope(Buffer.from(text), ENVELOPE_DEPTH - 1).parsed
  } catch (error) {
    throw new Refusal('invalid', `where in the query must be JSON, such as {"/status": "open"}. ${messageOf(error)}`)
  }
}

/**
 * An EventSource closes for good at any status but 200, and reconnects when a stream ends. So a refusal that may pass
 * goes to it as a stream without events. Other clients keep the status, by which they fail over.
 */
export function refuseWatch({ headers }: IncomingMessage, problem: Reply): Reply {
  const { status = 200, body } = problem
  const isEventSource =
    headers.accept?.toLowerCase() === TYPE && (headers['last-event-id'] || !headers['coppice-session'])
  if (!isEventSource || (status !== 429 && status < 500)) return problem
  return { type: TYPE, body: `retry: ${RETRY_MS}\n: ${body}\n\n` }
}

import * as z from 'zod/mini'
import { checkPrefix } from '#crdt/key'
import { parseWatchId } from '../watch/id.ts'
import { EventStream } from './event-stream.ts'
import { route } from './route.ts'
import { flag } from './schemas.ts'
import { SessionCall, sessionQuery } from './session-call.ts'

export const watchRoute = route({
  method: 'GET',
  path: '/v1/watch',
  summary: 'Server-sent events: the present state under a prefix, then each change. Resume with Last-Event-ID',
  headers: ['Coppice-Session', 'Last-Event-ID'],
  replyType: 'text/event-stream',
  query: z.object({ prefix: z.optional(z.string()), deltas: flag, ...sessionQuery }),
  async handle(request, services) {
    const { prefix = '', deltas } = request.query
    checkPrefix(prefix)
    const lastId = request.incoming.headers['last-event-id']
    const resume = lastId ? parseWatchId(String(lastId)) : undefined
    const call = new SessionCall(request, services, resume?.token)
    await call.attach(call.keysUnder(prefix))

    const stream = new EventStream()
    try {
      stream.body.once(
        'close',
        services.watches.open({ prefix, deltas, past: call.past, bookmark: resume?.bookmark }, stream),
      )
    } catch (error) {
      stream.body.destroy()
      throw error
    }
    return { type: 'text/event-stream', body: stream.body }
  },
})

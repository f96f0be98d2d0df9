import * as z from 'zod/mini'
import { json, type Route, route } from './route.ts'
import { SessionCall, sessionQuery, writeQuery } from './session-call.ts'

const DEFAULT_DRAIN_MS = 30_000

export const sessionRoutes: Route[] = [
  route({
    id: 'attachSession',
    method: 'POST',
    path: '/v1/session/attach',
    summary: "Wait until this node has the session's past",
    headers: ['Coppice-Session'],
    reply: 'Attached',
    query: z.object(sessionQuery),
    async handle(request, services) {
      const call = new SessionCall(request, services)
      const waitedMs = await call.attach()
      await call.fold()
      return json({ waitedMs: Math.ceil(waitedMs) })
    },
  }),
  route({
    id: 'waitForCopies',
    method: 'POST',
    path: '/v1/wait',
    summary: 'Wait until other nodes have all that this one has, and it has all that its neighbours have',
    headers: ['Coppice-Session'],
    reply: 'Safety',
    pending: 'Safety',
    query: z.object(writeQuery),
    async handle(request, services) {
      const call = new SessionCall(request, services)
      await call.attach()
      await call.fold()
      const result = await services.replica.waitUntilSafe(request.query.copies, call.patience)
      return { ...json(result), status: result.caughtUp && result.copies >= result.wanted ? 200 : 202 }
    },
  }),
  route({
    id: 'drain',
    method: 'POST',
    path: '/v1/drain',
    summary: 'Refuse new work, hand everything to a peer, leave the overlay and exit',
    reply: 'Drained',
    refusals: ['still_held'],
    query: z.object(sessionQuery),
    async handle({ query }, services) {
      await services.replica.drain(query.timeout ?? DEFAULT_DRAIN_MS)
      services.exit()
      return json({ drained: true })
    },
  }),
]

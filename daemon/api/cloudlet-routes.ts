import * as z from 'zod/mini'
import { quote, Refusal } from '#crdt/errors'
import { toScope } from '#crdt/scope'
import { json, type Route, route } from './route.ts'
import { sessionQuery } from './session-call.ts'

const DEFAULT_TIMEOUT_MS = 10_000
const names = z.object({ buckets: z.array(z.string()).check(z.minLength(1)) })

export const cloudletRoutes: Route[] = [
  ...(['add', 'remove'] as const).map((verb) =>
    route({
      id: `${verb}Buckets`,
      method: 'POST',
      path: `/v1/buckets/${verb}`,
      summary:
        verb === 'add'
          ? "Add to a cloudlet's buckets, from a full node"
          : 'Drop buckets, once the full nodes have all of their writes',
      reply: 'Buckets',
      refusals: verb === 'remove' ? ['still_held'] : [],
      query: z.object(sessionQuery),
      body: names,
      async handle({ query, body }, { replica }) {
        const named = toScope(body.buckets)
        const held = replica.self.scope
        const absent = verb === 'remove' && held && named.find((bucket) => !held.includes(bucket))
        if (absent) {
          throw new Refusal(
            'invalid',
            `This node does not hold ${quote(absent)}. "coppice buckets" lists what it holds.`,
          )
        }
        const scope = !held
          ? named
          : toScope(verb === 'add' ? [...held, ...named] : held.filter((bucket) => !named.includes(bucket)), {
              mayBeEmpty: replica.self.sendOnly !== undefined,
            })
        await replica.setScope(scope, query.timeout ?? DEFAULT_TIMEOUT_MS)
        return json({ buckets: replica.self.scope })
      },
    }),
  ),
  route({
    id: 'rejoin',
    method: 'POST',
    path: '/v1/rejoin',
    summary: "Give up the lost operations that block a cloudlet's uplink, and write its undelivered changes again",
    reply: 'Rejoined',
    query: z.object(sessionQuery),
    handle: async ({ query }, { replica }) => json(await replica.rejoin(query.timeout ?? DEFAULT_TIMEOUT_MS)),
  }),
]

import * as z from 'zod/mini'
import { Refusal } from '#crdt/errors'
import { checkPrefix } from '#crdt/key'
import { json, type Route, route } from './route.ts'
import { checkName } from './schemas.ts'
import { SCOPED_TOKEN } from './tokens.ts'

const prefixes = z._default(z.array(z.string()).check(z.maxLength(64)), [])

export const tokenRoutes: Route[] = [
  route({
    id: 'listTokens',
    method: 'GET',
    path: '/v1/tokens',
    summary: "The names and rights of this node's scoped tokens",
    reply: 'Tokens',
    handle: (_request, { tokens }) => json({ tokens: tokens.list() }),
  }),
  route({
    id: 'addToken',
    method: 'POST',
    path: '/v1/tokens',
    summary: 'Make a token that reads or writes only under some prefixes. It is shown only this once',
    reply: 'Token',
    body: z.strictObject({
      name: z.string(),
      read: prefixes,
      write: prefixes,
      token: z.optional(
        z.string().check(z.refine((text) => SCOPED_TOKEN.test(text), 'must be one that a node has made')),
      ),
    }),
    handle({ body: { token, ...grant } }, { tokens }) {
      checkName(grant.name, 'A token')
      const all = [...grant.read, ...grant.write]
      if (all.length === 0)
        throw new Refusal('invalid', 'This token could do nothing. Give it a prefix to read or to write.')
      all.forEach(checkPrefix)
      return json({ ...grant, token: tokens.add(grant, token) })
    },
  }),
  route({
    id: 'removeToken',
    method: 'DELETE',
    path: '/v1/tokens/{name}',
    summary: 'Remove a scoped token, and end its watches',
    reply: 'Removed',
    refusals: ['not_found'],
    handle({ key: name }, { tokens }) {
      tokens.remove(name)
      return json({ removed: name })
    },
  }),
]

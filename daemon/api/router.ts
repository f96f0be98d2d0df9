import { quote, Refusal } from '#crdt/errors'
import { cloudletRoutes } from './cloudlet-routes.ts'
import { dashboardRoutes } from './dashboard-routes.ts'
import { deviceRoutes } from './device-routes.ts'
import { guardRoutes } from './guard-routes.ts'
import { indexRoutes } from './index-routes.ts'
import { nodeRoutes } from './node-routes.ts'
import { queryRoutes } from './query-routes.ts'
import { readRoutes } from './read-routes.ts'
import { type Exchange, json, type Reply, type Route } from './route.ts'
import { sessionRoutes } from './session-routes.ts'
import { tokenRoutes } from './token-routes.ts'
import { transactionRoutes } from './transaction-routes.ts'
import { pathOf } from './url.ts'
import { watchRoute } from './watch-route.ts'
import { writeRoutes } from './write-routes.ts'

let description: Reply | undefined

export const routes: readonly Route[] = [
  ...queryRoutes,
  ...readRoutes,
  ...writeRoutes,
  ...transactionRoutes,
  watchRoute,
  ...sessionRoutes,
  ...guardRoutes,
  ...cloudletRoutes,
  ...indexRoutes,
  ...tokenRoutes,
  ...deviceRoutes,
  ...nodeRoutes,
  ...dashboardRoutes,
  {
    id: 'getOpenApi',
    method: 'GET',
    path: '/v1/openapi.json',
    summary: 'This description',
    reply: 'Description',
    async handle() {
      const { openApi } = await import('./openapi.ts')
      description ??= json(openApi(routes))
      return description
    },
  },
]

export function findRoute({ incoming }: Exchange): Route | undefined {
  const asked = pathOf(incoming)
  return routes.find((route) => isAt(route, asked) && methodsOf(route).includes(incoming.method ?? ''))
}

/** Why there is no route for a request. */
export function noRoute({ incoming, headers }: Exchange): Refusal {
  const asked = pathOf(incoming)
  const methods = routes.filter((route) => isAt(route, asked)).flatMap(methodsOf)
  if (methods.length === 0) {
    return new Refusal(
      'not_found',
      `There is no ${incoming.method} ${quote(asked)}. /v1/openapi.json lists the routes.`,
    )
  }
  headers.Allow = methods.join(', ')
  return new Refusal('wrong_method', `${quote(asked)} takes no ${incoming.method}. Use ${methods.join(' or ')}.`)
}

/** By the path as it was sent. A URL parser would resolve the dots in a key such as "a/../b". */
function isAt({ path }: Route, asked: string): boolean {
  return path.endsWith('}') ? asked.startsWith(path.slice(0, path.indexOf('{'))) : asked === path
}

function methodsOf(route: Route): string[] {
  // A stream has no end to wait for, so it has no HEAD.
  return route.method === 'GET' && route !== watchRoute ? ['GET', 'HEAD'] : [route.method]
}

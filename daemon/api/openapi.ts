/** The API's description. It is loaded only when it is asked for, with the schemas that nothing else needs. */

import { VERSION } from '../system/version.ts'
import { Components } from './components.ts'
import { REQUEST_HEADERS, type RequestHeader } from './headers.ts'
import { contentOf, responsesOf, sharedHeaders, sharedResponses } from './openapi-responses.ts'
import type { Route } from './route.ts'

const TEXT = { type: 'string' }

/** Made from the schemas that validate the requests, so the two cannot drift apart. */
export function openApi(routes: readonly Route[]): object {
  const components = new Components()
  const paths: Record<string, Record<string, object>> = {}
  for (const route of routes) {
    paths[route.path] = {
      ...paths[route.path],
      [route.method.toLowerCase()]: {
        operationId: route.id,
        summary: route.summary,
        parameters: parametersOf(route, components),
        requestBody: requestBodyOf(route, components),
        security: route.open ? [] : undefined,
        responses: responsesOf(route),
      },
    }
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
      securitySchemes: {
        bearer: {
          type: 'http',
          scheme: 'bearer',
          description: "The node's API token. A scoped token does for the routes that take Coppice-Session.",
        },
      },
      schemas: components.schemas,
      headers: sharedHeaders(),
      responses: sharedResponses(),
    },
  }
}

function parametersOf({ path, query, headers = [] }: Route, components: Components): object[] {
  const { properties = {}, required = [] } = query ? components.describe(query) : {}
  const allHeaders: RequestHeader[] = [...headers, 'Coppice-Node']
  return [
    ...Array.from(path.matchAll(/\{(\w+)\}/g), ([, name]) => ({ name, in: 'path', required: true, schema: TEXT })),
    ...Object.entries(properties).map(([name, described]) => {
      const { description, ...schema } = typeof described === 'object' ? described : {}
      return { name, in: 'query', description, required: required.includes(name) || undefined, schema }
    }),
    ...allHeaders.map((name) => ({ name, in: 'header', description: REQUEST_HEADERS[name], schema: TEXT })),
  ]
}

function requestBodyOf({ id, body, optionalBody, bodyTypes }: Route, components: Components): object | undefined {
  const given = body ?? optionalBody
  if (!given) return bodyTypes && { required: true, content: contentOf(bodyTypes) }
  const schema = components.add(`${id.charAt(0).toUpperCase()}${id.slice(1)}Request`, given)
  return { required: given === body, content: { 'application/json': { schema } } }
}

import { readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'
import { quote, Refusal } from '#crdt/errors'
import { asset, CONTENT_POLICY, PAGE } from '../dashboard/page.ts'
import { type Reply, type Route, route } from './route.ts'

/** A browser cannot send a token with a page's address. So the 401 for `/` is this page too, which asks for one. */
export function dashboardPage(headers: Record<string, string>): Reply {
  headers['Content-Security-Policy'] = CONTENT_POLICY
  return { type: 'text/html; charset=utf-8', body: PAGE }
}

export const dashboardRoutes: Route[] = [
  route({
    id: 'getDashboard',
    method: 'GET',
    path: '/',
    summary: 'The dashboard',
    replyTypes: ['text/html'],
    handle: ({ headers }) => dashboardPage(headers),
  }),
  route({
    id: 'getDashboardFile',
    method: 'GET',
    path: '/dashboard/{key}',
    summary: "The dashboard's scripts and style, which hold no data",
    replyTypes: ['text/javascript', 'text/css'],
    refusals: ['not_found'],
    open: true,
    // A browser names the page's origin when it loads a module, and behind a proxy that need not be the Host.
    anyOrigin: true,
    handle({ key }) {
      const found = asset(key)
      if (found) return found
      throw new Refusal('not_found', `The dashboard has no file ${quote(key)}. Open / instead.`)
    },
  }),
  route({
    id: 'getLibrary',
    method: 'GET',
    path: '/coppice.js',
    summary: 'The client library, as one module for pages',
    replyTypes: ['text/javascript'],
    open: true,
    anyOrigin: true,
    handle({ headers }) {
      const home = dirname(createRequire(import.meta.url).resolve('#package'))
      headers['Access-Control-Allow-Origin'] = '*'
      return { type: 'text/javascript; charset=utf-8', body: readFileSync(join(home, 'dist/browser/coppice.js')) }
    },
  }),
]

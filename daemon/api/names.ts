/** Finds the parameters and members that were meant for the node, and would be ignored. Any others may pass. */

import * as z from 'zod/mini'
import { quote, Refusal } from '#crdt/errors'
import type { Route } from './route.ts'

type Place = 'query' | 'body'

/** Clients add it to every call. */
const ALWAYS_IN_QUERY = 'timeout'
/** Gateways and cache busters add these, which only look like "keys" and "versions". */
const OTHERS_OWN = ['key', 'version']
/** No slip of the hand makes a name this long. */
const MAX_LENGTH = 40
/** A body may have half a million members, and to look at each would hold up the node. */
const MAX_NAMES = 100
/** Where those names go that are not simply another route's. */
const HOMES = {
  ttl: 'in a put op, or in the query of PUT /v1/kv/{key}',
  expiresAt: 'in a put op of POST /v1/write',
  encoding: 'in a put op of POST /v1/write',
  if: 'in the body of POST /v1/read or POST /v1/tx. A write takes "ifVersion" in a put or delete op, or the header If-Match',
  ifVersion: 'in a put or delete op of POST /v1/write. The write of one key takes the header If-Match',
  ifAbsent: 'as "ifVersion": null in a put op of POST /v1/write, or as the header If-None-Match: *',
  where: 'in the body of POST /v1/query, or in the query of GET /v1/watch',
  strict: 'in the body of POST /v1/guards/{bucket}',
  force: 'in the body of POST /v1/guards/{bucket}',
  orderBy: 'in the body of POST /v1/query',
  'Idempotency-Key': 'in a header',
  'Coppice-Session': 'in a header',
}

export class Names {
  /** Where each name of the API goes. */
  readonly #homes = new Map(Object.entries(HOMES))

  constructor(routes: readonly Route[]) {
    for (const name of new Set(routes.flatMap((route) => namesIn(route, 'query')))) {
      const takers = routes.filter((route) => namesIn(route, 'query').includes(name))
      const lines = takers.map(({ method, path }) => `${method} ${path}`)
      if (!this.#homes.has(name)) this.#homes.set(name, `in the query of ${lines.slice(0, 4).join(' or ')}`)
    }
  }

  check(route: Route, place: Place, given: readonly string[]): void {
    const own = namesIn(route, place)
    for (const name of given.slice(0, MAX_NAMES)) {
      if (own.includes(name) || (place === 'query' && name === ALWAYS_IN_QUERY) || name.length > MAX_LENGTH) continue
      if (place === 'query' && OTHERS_OWN.includes(name)) continue
      const advice = this.#adviceOn(name, route, place)
      if (!advice) continue
      throw new Refusal('invalid', `${route.method} ${route.path} takes no ${quote(name)} in its ${place}. ${advice}`)
    }
  }

  #adviceOn(name: string, route: Route, place: Place): string | undefined {
    const words = wordsOf(name)
    const letters = words.join('')
    const meant = namesIn(route, place).find((known) => words.includes(known) || resembles(letters, known))
    if (meant) return `Write ${quote(meant)}.`
    const other = place === 'query' ? 'body' : 'query'
    // "key" is what gateways call their own secret.
    const nearby = letters !== 'key' && namesIn(route, other).find((known) => resembles(letters, known))
    if (nearby) return `${quote(nearby)} goes in the ${other}.`
    for (const [known, home] of this.#homes) {
      if (letters.length > 2 ? resembles(letters, known) : letters === known) return `${quote(known)} goes ${home}.`
    }
    return undefined
  }
}

export function namesIn(route: Route, place: Place): string[] {
  const schema = route[place]
  return schema instanceof z.ZodMiniObject ? Object.keys(schema.shape) : []
}

/** Of "ttlMs", "min_copies" or "copies[]", in lower case. */
function wordsOf(name: string): string[] {
  return name.match(/[A-Z]?[a-z\d]+|[A-Z\d]+(?![a-z])/g)?.map((word) => word.toLowerCase()) ?? []
}

function resembles(letters: string, known: string): boolean {
  if (Math.abs(letters.length - known.length) > 3) return false
  // One slip makes almost any short word of another: "id" of "if".
  if (known.length < 3) return letters === known
  const plain = known.toLowerCase().replace('-', '')
  return isOneSlipFrom(letters, plain) || isOneSlipFrom(letters, plain.replace(/ies$/, 'y'))
}

/** Equal but for one letter that is wrong, missing or added, or two that have changed places. */
function isOneSlipFrom(a: string, b: string): boolean {
  let start = 0
  while (start < a.length && a[start] === b[start]) start++
  let [endA, endB] = [a.length, b.length]
  while (endA > start && endB > start && a[endA - 1] === b[endB - 1]) [endA, endB] = [endA - 1, endB - 1]
  if (Math.max(endA, endB) - start <= 1) return true
  return endA === endB && endA - start === 2 && a[start] === b[start + 1] && a[start + 1] === b[start]
}

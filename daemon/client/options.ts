/** Refuses the options that would be ignored, where the call would then return or change more than was meant. */

import { quote } from '#crdt/errors'
import { CoppiceError } from './errors.ts'
import type { DeleteOptions, Where } from './types.ts'

const FILTERS = 'A filter goes in "where" of query, count or watch.'
const CONDITIONS = 'put and delete take "ifVersion", which is null for an absent key, and read takes "if".'
const PAGES = 'list, scan and keys take "after" and "before", and query takes "orderBy" and "cursor".'
const NARROWING = new Map([
  ...['where', 'filter'].map((name) => [name, FILTERS] as const),
  ...['if', 'ifVersion', 'ifAbsent'].map((name) => [name, CONDITIONS] as const),
  ...['before', 'orderBy', 'cursor'].map((name) => [name, PAGES] as const),
])

/** `rest` is what a call has not used. Programs for release 0.1.0 may hand `after` and `limit` to any of its calls. */
export function checkUnused(rest: object, isNewer: boolean): void {
  for (const [name, value] of Object.entries(rest)) {
    const isPaging = isNewer && (name === 'after' || name === 'limit')
    const advice = name.startsWith('/') ? FILTERS : isPaging ? PAGES : NARROWING.get(name)
    if (advice && value !== undefined) throw new CoppiceError('invalid', `This call takes no ${quote(name)}. ${advice}`)
  }
}

/** JSON would leave out a function, or a test for `undefined`, and everything would then match. */
export function whereOf(where: Where | undefined): Where | undefined {
  if (typeof where === 'function') {
    throw new CoppiceError('invalid', '"where" is sent to the node, so it must be data, such as { "/status": "open" }.')
  }
  const [pointer] = Object.entries(where ?? {}).find(([, test]) => test === undefined) ?? []
  if (pointer === undefined) return where
  throw new CoppiceError('invalid', `"where" has undefined for ${quote(pointer)}. Give a value, or { exists: false }.`)
}

/** An entry that was read without `versions` has none, and a write that asks for it must not go through unchecked. */
export function checkVersion(options: DeleteOptions): void {
  if (!('ifVersion' in options) || options.ifVersion !== undefined) return
  throw new CoppiceError(
    'invalid',
    '"ifVersion" is undefined. Read with { versions: true }, give null for an absent key, or leave it out.',
  )
}

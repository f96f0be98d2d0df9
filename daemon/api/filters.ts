/** Reads filters and conditions as users write them. Their text is only ever data. */

import * as z from 'zod/mini'
import { quote, Refusal } from '#crdt/errors'
import { checkKey, checkPrefix } from '#crdt/key'
import { type Bound, Choice, type Filter, type Test } from '#crdt/query/filter'
import { isPointer, pathOf } from '#crdt/query/json-text'
import { KIND, rankOf } from '#crdt/query/rank'
import type { Condition } from '../replica/face.ts'
import { ExactNumber, stringifyJson } from '../text/json.ts'
import { shownAs } from './annotations.ts'
import { repeatedIn } from './request-json.ts'
import { toValue } from './schemas.ts'

const MOST = { pointers: 32, values: 1000, length: 65_536, pointerLength: 1024, conditions: 10_000 }
const BOUNDS = ['gt', 'gte', 'lt', 'lte'] as const
const OPERATORS = [...BOUNDS, 'in', 'exists']
const POINTER = 'a JSON Pointer, such as "/status" or "/customer/name"'

export const pointer = z
  .string(`must be ${POINTER}`)
  .check(z.refine((text) => isPointer(text) && text.length <= MOST.pointerLength, `must be ${POINTER}`))

/** `toFilter` checks it, since zod would lose the place of a fault among the alternatives. */
export const where = shownAs('Where', z.unknown())

const condition = z.strictObject({
  key: z.optional(z.string()),
  prefix: z.optional(z.string()),
  version: z.optional(z.string()),
  absent: z.optional(z.literal(true)),
  equals: z.optional(z.unknown()),
  atLeast: z.optional(z.unknown()),
})

/** `toCondition` checks which members go together. */
export const conditions = z.array(shownAs('Condition', condition)).check(z.maxLength(MOST.conditions))

export function toFilter(given: unknown = {}): Filter {
  if (!isObject(given)) throw fault('where', 'must be an object, such as {"/status": "open"}')
  const repeated = repeatedIn.get(given)
  if (repeated !== undefined) {
    throw fault(`where[${quote(repeated)}]`, 'is given twice. Put its tests together, as in {"gt": 5, "lt": 9}')
  }
  const text = stringifyJson(given)
  const members = Object.entries(given)
  if (members.length > MOST.pointers) throw fault('where', `has more than ${MOST.pointers} members`)
  if (text.length > MOST.length) throw fault('where', `has more than ${MOST.length} characters`)
  return { text, tests: members.map(([name, wanted]) => toTest(name, wanted)) }
}

function toTest(pointer: string, wanted: unknown): Test {
  const place = `where[${quote(pointer)}]`
  if (!isPointer(pointer)) throw fault(place, `must be named by ${POINTER}`)
  const path = pathOf(pointer)
  if (!isObject(wanted)) return { pointer, path, oneOf: new Choice([toValue(wanted)]), bounds: [] }

  const stranger = Object.keys(wanted).find((name) => !OPERATORS.includes(name))
  if (stranger !== undefined || Object.keys(wanted).length === 0) {
    const cause = stranger === undefined ? 'has no operator' : `has the unknown operator ${quote(stranger)}`
    throw fault(place, `${cause}. There are ${OPERATORS.join(', ')}; to match a whole object, write {"in": [...]}`)
  }
  const { in: values, exists } = wanted
  if (values !== undefined && !(Array.isArray(values) && values.length <= MOST.values)) {
    throw fault(`${place}.in`, `must be a list of at most ${MOST.values} values`)
  }
  if (exists !== undefined && typeof exists !== 'boolean') throw fault(`${place}.exists`, 'must be true or false')
  const bounds = BOUNDS.filter((op) => op in wanted).map((op): Bound => {
    const rank = rankOf(toValue(wanted[op]))
    if (rank[0] !== KIND.number && rank[0] !== KIND.text) throw fault(`${place}.${op}`, 'must be a number or text')
    return { op, rank }
  })
  if (new Set(bounds.map(({ rank }) => rank[0])).size > 1) {
    throw fault(place, 'has a number and text as bounds, and no value lies between those')
  }
  return { pointer, path, oneOf: values && new Choice(values.map(toValue)), exists, bounds }
}

export function toCondition(given: z.infer<typeof conditions>[number], index: number): Condition {
  const { key = '', prefix = '', version = '', equals, atLeast } = given
  const kind = Object.keys(given).sort().join()
  if (kind === 'prefix,version') {
    checkPrefix(prefix)
    return { prefix, version }
  }
  const isNumber = typeof atLeast === 'number' || atLeast instanceof ExactNumber
  const condition: Condition | false =
    (kind === 'key,version' && { key, version }) ||
    (kind === 'absent,key' && { key, absent: true }) ||
    (kind === 'equals,key' && { key, equals: toValue(equals) }) ||
    (kind === 'atLeast,key' && isNumber && { key, atLeast: toValue(atLeast) })
  if (!condition) {
    throw fault(
      `if[${index}]`,
      'must have a key and one of version, absent, equals and atLeast (a number), or a prefix and a version',
    )
  }
  checkKey(key)
  return condition
}

function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value) && !(value instanceof ExactNumber)
}

function fault(place: string, problem: string): Refusal {
  return new Refusal('invalid', `${place} ${problem}. Correct it and retry.`)
}

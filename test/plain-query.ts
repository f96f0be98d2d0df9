/** What a query means, in the plainest way, over entries as the API shows them. It imports nothing from the product. */
import { isDeepStrictEqual } from 'node:util'

export interface PlainEntry {
  key: string
  type: string
  value: any
}

export interface PlainQuery {
  prefix: string
  where: Record<string, any>
  orderBy?: string | undefined
  reverse?: boolean | undefined
}

const OPAQUE = Symbol('a whole set or map')
const byBytes = (a: string, b: string) => Buffer.compare(Buffer.from(a), Buffer.from(b))
const isObject = (value: unknown) => typeof value === 'object' && value !== null

function at({ type, value }: PlainEntry, pointer: string): unknown {
  if (pointer === '') return type === 'set' || type === 'map' ? OPAQUE : value
  const steps = pointer.split('/').slice(1)
  return steps
    .map((step) => step.replaceAll('~1', '/').replaceAll('~0', '~'))
    .reduce(
      (inner, step) => (isObject(inner) && Object.keys(inner).includes(step) ? inner[step] : undefined),
      type === 'set' ? undefined : value,
    )
}

function compare(a: any, b: any): number {
  const kindOf = (value: any) =>
    [
      value === undefined,
      value === null,
      value === false,
      value === true,
      typeof value === 'number',
      typeof value === 'string',
      true,
    ].indexOf(true)
  if (kindOf(a) !== kindOf(b)) return kindOf(a) - kindOf(b)
  return typeof a === 'number' ? a - b : typeof a === 'string' ? byBytes(a, b) : 0
}

const OPERATORS: Record<string, (value: any, operand: any) => boolean> = {
  gt: (value, operand) => typeof value === typeof operand && compare(value, operand) > 0,
  gte: (value, operand) => typeof value === typeof operand && compare(value, operand) >= 0,
  lt: (value, operand) => typeof value === typeof operand && compare(value, operand) < 0,
  lte: (value, operand) => typeof value === typeof operand && compare(value, operand) <= 0,
  in: (value, operand) => operand.some((each: unknown) => isDeepStrictEqual(each, value)),
  exists: (value, operand) => operand === (value !== undefined),
}

export function plainQuery<T extends PlainEntry>(
  entries: readonly T[],
  { prefix, where, orderBy, reverse }: PlainQuery,
): T[] {
  const matches = (entry: T) =>
    Object.entries(where).every(([pointer, wanted]) =>
      Object.entries(isObject(wanted) && !Array.isArray(wanted) ? wanted : { in: [wanted] }).every(([name, operand]) =>
        OPERATORS[name]!(at(entry, pointer), operand),
      ),
    )
  const found = entries
    .filter((entry) => entry.key.startsWith(prefix) && matches(entry))
    .sort((a, b) => (orderBy === undefined ? 0 : compare(at(a, orderBy), at(b, orderBy))) || byBytes(a.key, b.key))
  return reverse ? found.reverse() : found
}

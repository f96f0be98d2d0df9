import { headId } from '../cell-id.ts'
import { compareText } from '../key.ts'
import type { Range } from '../rows.ts'
import type { Filter, Test } from './filter.ts'
import { entriesOf, type Index, isReady } from './indexes.ts'
import { END, PAST_END, stemOf } from './rank.ts'

/** Several values for each of several fields multiply. */
const MAX_WALKS = 1024

/** Results are in the order of their **places**: the sort key of `orderBy`, if there is one, and then the key. */
export interface Query extends Range {
  readonly prefix: string
  readonly filter: Filter
  readonly orderBy?: string | undefined
}

/** Rows that may lead to results. */
export interface Walk extends Range {
  readonly prefix: string
  /** If the rows come in the order of the results: the start of a row's place, which no later row's comes before. */
  readonly placeOf?: ((id: string) => string) | undefined
}

export interface Plan {
  readonly index?: Index | undefined
  readonly walks: readonly Walk[]
}

export function planScan(query: Query): Plan {
  const { prefix, orderBy, reverse } = query
  return { walks: [orderBy === undefined ? inOrder(headId(''), prefix, query) : { prefix: headId(prefix), reverse }] }
}

/** The best use of an index, if any is of use. A value that must be equal counts most, and then the order. */
export function planByIndex(query: Query, indexes: readonly Index[]): Plan | undefined {
  const usable = indexes.filter((index) => isReady(index) && query.prefix.startsWith(index.prefix))
  const [best] = usable.map((index) => planWith(query, index)).sort((a, b) => b.score - a.score)
  return best && best.score > 0 ? best : undefined
}

function planWith(query: Query, index: Index): Plan & { score: number } {
  const { filter, orderBy, reverse } = query
  const testOf = (pointer: string | undefined): Test | undefined =>
    filter.tests.find((test) => test.pointer === pointer)
  let starts = [entriesOf(index)]
  let fixed = 0
  for (const field of index.fields) {
    const sortKeys = [...new Set(Array.from(testOf(field)?.oneOf?.ranks ?? [], (rank) => stemOf(rank) + END))]
    if (!testOf(field)?.oneOf || starts.length * sortKeys.length > MAX_WALKS) break
    starts = starts.flatMap((start) => sortKeys.map((sortKey) => start + sortKey))
    fixed++
  }
  const [next, ...later] = index.fields.slice(fixed)
  const isOrdered = orderBy === next
  const bounds = testOf(next)?.bounds ?? []
  const walks = starts.map((start) => {
    const walk: Walk = !isOrdered
      ? { prefix: start, reverse }
      : later.length > 0
        ? inOrderOfField(start, query)
        : inOrder(start, next === undefined ? query.prefix : '', query)
    const afters = bounds.map(({ op, rank }) => start + (op[0] === 'g' ? stemOf(rank) : rank.slice(0, 1)))
    const befores = bounds.map(({ op, rank }) => start + (op[0] === 'l' ? stemOf(rank) + PAST_END : kindAfter(rank)))
    return {
      ...walk,
      after: afters
        .concat(walk.after ?? [])
        .sort(compareText)
        .at(-1),
      before: befores.concat(walk.before ?? []).sort(compareText)[0],
    }
  })
  return { index, walks, score: 4 * fixed + (isOrdered ? 2 : 0) + (bounds.length > 0 ? 1 : 0) }
}

/** For rows whose ids are `start` and then a place. */
function inOrder(start: string, prefix: string, { after, before, reverse }: Range): Walk {
  const idOf = (place: string | undefined): string | undefined => (place === undefined ? place : start + place)
  return {
    prefix: start + prefix,
    after: idOf(after),
    before: idOf(before),
    reverse,
    placeOf: (id) => id.slice(start.length),
  }
}

/** For rows in which other fields come between the sort key and the key. */
function inOrderOfField(start: string, { after, before, reverse }: Range): Walk {
  const stemIn = (place: string): string => place.slice(0, place.indexOf(END))
  return {
    prefix: start,
    after: after && start + stemIn(after),
    before: before && start + stemIn(before) + PAST_END,
    reverse,
    placeOf: (id) => stemIn(id.slice(start.length)) + END,
  }
}

function kindAfter(rank: string): string {
  return String.fromCharCode(rank.charCodeAt(0) + 1)
}

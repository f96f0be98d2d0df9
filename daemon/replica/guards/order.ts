/** The order in which a home decides. Safety never depends on it. */

import { type Request, subjectOf } from './ask.ts'

/** A larger transaction keeps its place: to compare it with the others would cost more than it saves. */
const MAX_ITEMS = 64

/**
 * Puts each item after those that it waits for, and otherwise keeps their order. `onCircle` is told of one item in each
 * circle.
 */
export function afterTheirCauses<T>(items: Iterable<T>, causesOf: (item: T) => T[], onCircle: (item: T) => void): T[] {
  const done = new Set<T>()
  // An offline till may have chained thousands, so this cannot recurse.
  const open = new Map<T, T[]>()
  for (const first of items) {
    for (const path = done.has(first) ? [] : [first]; path.length > 0; ) {
      const item = path.at(-1) as T
      const causes = open.get(item) ?? causesOf(item)
      open.set(item, causes)
      const cause = causes.pop()
      if (cause === undefined) {
        done.add(path.pop() as T)
        open.delete(item)
      } else if (open.has(cause)) onCircle(item)
      else if (!done.has(cause)) path.push(cause)
    }
  }
  return [...done]
}

export interface Candidate {
  readonly id: string
  readonly request: Request | undefined
}

interface Place<T> {
  readonly item: T
  /** The others whose conditions its writes would break. */
  readonly victims: Set<Place<T>>
  readonly spoilers: Array<Place<T>>
  readonly causes: ReadonlyArray<Place<T>>
}

/**
 * Orders a batch to spare aborts (after Rhea): first the one whose writes spoil the fewest of the others that can still
 * commit. Ties, and those that are spoilt anyway, keep their order.
 */
export function sparingOrder<T extends Candidate>(batch: readonly T[]): readonly T[] {
  if (batch.length < 2) return batch
  const places: Array<Place<T>> = []
  for (const item of batch) {
    const after = item.request?.after ?? []
    const causes = after.length > 0 ? places.filter((earlier) => after.includes(earlier.item.id)) : []
    places.push({ item, victims: new Set(), spoilers: [], causes })
  }
  if (!linkConflicts(places)) return batch

  const waiting = new Set(places)
  const spoilt = new Set<Place<T>>()
  const order: T[] = []
  const harmOf = (place: Place<T>): number => (spoilt.has(place) ? 0 : place.victims.size)
  while (waiting.size > 0) {
    let next: Place<T> | undefined
    for (const place of waiting) {
      if ((!next || harmOf(place) < harmOf(next)) && !place.causes.some((cause) => waiting.has(cause))) next = place
      if (next && harmOf(next) === 0) break
    }
    if (!next) break
    waiting.delete(next)
    order.push(next.item)
    for (const settled of [next, ...(spoilt.has(next) ? [] : next.victims)]) {
      spoilt.add(settled)
      for (const spoiler of settled.spoilers) spoiler.victims.delete(settled)
    }
  }
  return order
}

/** Says whether there are any. */
function linkConflicts<T extends Candidate>(places: ReadonlyArray<Place<T>>): boolean {
  const small = places.flatMap((place) => {
    const { request } = place.item
    return request && request.if.length + request.ops.length <= MAX_ITEMS ? { place, request } : []
  })
  const readers = new Map<string, Array<Place<T>>>()
  const ranges: Array<readonly [string, Place<T>]> = []
  for (const { place, request } of small) {
    for (const condition of request.if) {
      const subject = subjectOf(condition)
      if ('prefix' in condition) ranges.push([subject, place])
      else if (!('atLeast' in condition)) readers.set(subject, [...(readers.get(subject) ?? []), place])
    }
  }
  let isAny = false
  for (const { place, request } of small) {
    for (const { key } of request.ops) {
      const inRange = ranges.slice(0, MAX_ITEMS).flatMap(([prefix, reader]) => (key.startsWith(prefix) ? reader : []))
      for (const victim of [...(readers.get(key) ?? []), ...inRange]) {
        if (victim === place || place.victims.has(victim)) continue
        place.victims.add(victim)
        victim.spoilers.push(place)
        isAny = true
      }
    }
  }
  return isAny
}

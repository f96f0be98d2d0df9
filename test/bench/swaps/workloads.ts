import { ok } from 'node:assert/strict'
import { Dice } from '../../sim/random.ts'
import { key } from '../measure.ts'
import { BUCKET, newValue, type Store } from './store.ts'
import type { Entrant } from './turns.ts'

const KEYS = 10_000
/** etcd takes 128 ops in a transaction. */
const ROWS_PER_PUT = 100

async function fill(store: Store, keys: readonly string[]): Promise<string[]> {
  const rows = keys.map((name) => [name, newValue()] as const)
  for (let first = 0; first < rows.length; first += ROWS_PER_PUT)
    await store.put(rows.slice(first, first + ROWS_PER_PUT))
  return rows.map(([, value]) => value)
}

/** Each worker has a key of its own and knows its value, so every swap must commit. */
export async function ownKeys(store: Store, workers: number): Promise<Entrant> {
  const keys = Array.from({ length: workers }, (_, worker) => `${BUCKET}/${store.name}/${worker}`)
  const known = await fill(store, keys)
  ok(!(await store.swap(keys[0]!, newValue(), newValue())), `${store.name} refuses a swap from a wrong value`)
  return {
    store,
    async attempt(worker) {
      const next = newValue()
      if (!(await store.swap(keys[worker]!, known[worker]!, next)))
        throw new Error(`${store.name} refused a right swap`)
      known[worker] = next
      return true
    },
  }
}

export function fillShared(store: Store): Promise<unknown> {
  return fill(
    store,
    Array.from({ length: KEYS }, (_, index) => key(index)),
  )
}

/** Two keys, drawn by Zipf's law with the exponent `skew`; 0 is uniform. After an abort, a worker draws anew. */
export function sharedKeys(store: Store, skew: number): Entrant {
  const dice = new Dice(1)
  const bounds: number[] = []
  for (let rank = 1; rank <= KEYS; rank++) bounds.push((bounds.at(-1) ?? 0) + rank ** -skew)
  const draw = () => {
    const point = dice.next() * bounds.at(-1)!
    let [low, high] = [0, KEYS - 1]
    while (low < high) {
      const middle = (low + high) >> 1
      if (bounds[middle]! > point) high = middle
      else low = middle + 1
    }
    // A prime stride, so that the popular keys do not lie together.
    return key((low * 7919) % KEYS)
  }
  return {
    store,
    attempt() {
      const keys = new Set<string>()
      while (keys.size < 2) keys.add(draw())
      return store.readAndSwap([...keys])
    },
  }
}

/** What `npm test` leaves to `npm run test:all`, beside the files that are named `*.long.test.ts`. */
import { test } from 'vitest'

const runsAll = process.env.MODE === 'all'

/** A test that takes seconds, among quick ones whose setting it shares. */
export const long = test.runIf(runsAll)

/** A quick run takes only the first of `cases`. */
export function variants<T>(cases: readonly T[]): T[] {
  return cases.slice(0, runsAll ? undefined : 1)
}

/** The seeds from 1 to `count`. A quick run takes only the first few. */
export function seeds(count: number, quick = 1): number[] {
  return Array.from({ length: runsAll ? count : quick }, (_, i) => i + 1)
}

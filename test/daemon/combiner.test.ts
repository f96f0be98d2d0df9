import { expect, test } from 'vitest'
import { Combiner } from '#daemon/client/combiner'
import { CoppiceError } from '#daemon/client/errors'

test("a request that may have been applied is not split, and no call is blamed for another's mistake", async () => {
  let requests = 0
  const combiner = new Combiner<string, void>(async () => {
    requests++
    throw Object.assign(new CoppiceError('wrong_type', 'Wrong.'), { mayHaveApplied: true })
  })
  const outcomes = await Promise.allSettled(['a/1', 'a/2'].map((key) => combiner.add(key, 1, [key])))
  const undecided = { reason: { code: 'unreachable', mayHaveApplied: true } }
  expect([requests, outcomes]).toMatchObject([1, [undecided, undecided]])
})

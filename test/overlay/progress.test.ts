import { expect, test } from 'vitest'
import { Vector } from '#crdt/vector'
import { type Message, message } from '#overlay/messages'
import { Progress } from '#overlay/progress'
import { encode } from '#overlay/shape'
import { Dice } from '../sim/random.ts'

/** Runs the opening exchange, and returns its size in bytes. */
function open(ends: [Progress, Progress]): number {
  let bytes = 0
  for (const first of [0, 1]) {
    let next: Message | undefined = ends[first]!.open(() => 7)
    for (let to = 1 - first; next; to = 1 - to) {
      bytes += encode(message, next).length
      next = ends[to]!.receive(next as Parameters<Progress['receive']>[0])
    }
  }
  return bytes
}

function dormant(dice: Dice, count: number): Vector {
  return Vector.of(Array.from({ length: count }, () => ({ origin: dice.id(), seq: 1 + dice.below(100_000) })))
}

test.each([0, 10, 257, 5000])('each end learns exactly the vector of the other, with %i shared origins', (count) => {
  const dice = new Dice(count)
  const shared = dormant(dice, count)
  const a = shared.clone().join(dormant(dice, 5))
  const b = shared.clone().join(dormant(dice, 300))
  for (const { origin, seq } of shared.dots().slice(0, 8)) dice.pick([a, b]).raise(origin, seq + 1)
  const ends: [Progress, Progress] = [new Progress(a), new Progress(b)]
  open(ends)
  expect(ends.map((end) => end.known)).toEqual([true, true])
  expect(new Map(ends[0].confirmed.entries())).toEqual(new Map(b.entries()))
  expect(new Map(ends[1].confirmed.entries())).toEqual(new Map(a.entries()))
})

test('10,000 dormant origins cost a few KiB, and after that only changes travel', () => {
  const vector = dormant(new Dice(1), 10_000)
  const ends: [Progress, Progress] = [new Progress(vector), new Progress(vector.clone())]
  expect(open(ends)).toBeLessThan(8 * 1024)
  expect(ends[0].announce()).toBeUndefined()
  vector.raise('aaaaaaaaaaa', 1)
  expect(encode(message, ends[0].announce()!).length).toBeLessThan(20)
})

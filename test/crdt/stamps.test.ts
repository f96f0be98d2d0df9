import fc from 'fast-check'
import { expect, test } from 'vitest'
import type { Dot } from '#crdt/dot'
import { isStamped, joinHistories, type StampHistory, shorten, withStamp } from '#crdt/stamps'
import { formatToken, parseToken } from '#crdt/token'
import { NOTHING, Vector } from '#crdt/vector'

const originOf = (name: string | number) => String(name).padStart(11, '_')

/** Stamps as a broker does, and remembers what each stamp truly covers. */
class Broker {
  seq = 0
  listed = new Vector()
  after: Dot | undefined
  constructor(
    readonly origin: string,
    readonly truth: Map<string, Vector>,
  ) {}

  stamp(history: StampHistory, vector: Vector): StampHistory {
    const dot = { origin: this.origin, seq: ++this.seq }
    const stamp = { covers: vector.beyond(this.listed), weight: vector.countBeyond(NOTHING), after: this.after }
    this.listed = vector.clone()
    this.after = undefined
    vector.add(dot)
    this.truth.set(`${dot.origin}${dot.seq}`, vector.clone())
    return withStamp(history, dot, stamp)
  }
}

test('shortening never loses any of the past, through forks, thinning and joins', () => {
  const step = fc.record({
    writer: fc.nat(11),
    side: fc.nat(1),
    act: fc.constantFrom('write', 'write', 'stamp', 'stamp', 'stamp', 'stamp', 'elect'),
  })
  fc.assert(
    fc.property(
      fc.array(step, { minLength: 50, maxLength: 400, size: 'max' }),
      fc.infiniteStream(fc.nat()),
      (steps, picks) => {
        const truth = new Map<string, Vector>()
        let brokers = 0
        const sides = [0, 1].map(() => ({
          vector: new Vector(),
          history: [] as StampHistory,
          broker: new Broker(originOf(`b${brokers++}`), truth),
        }))
        for (const { writer, side: index, act } of steps) {
          const side = sides[index]!
          const origin = originOf(`${index}w${writer}`)
          if (act === 'write') side.vector.raise(origin, side.vector.get(origin) + 1)
          if (act === 'stamp') side.history = side.broker.stamp(side.history, side.vector)
          if (act !== 'elect' || writer > 2) continue
          side.history = joinHistories(side.history, sides[1 - index]!.history)
          side.vector.join(sides[1 - index]!.vector)
          side.broker = new Broker(originOf(`b${brokers++}`), truth)
          side.broker.after = side.history[0]?.at(-1)
        }
        for (const { vector, history } of sides) {
          const dots = vector.dots().map(({ origin, seq }) => ({ origin, seq: 1 + (picks.next().value % seq) }))
          const past = new Vector()
          for (const dot of shorten(history, dots, 4)) {
            past.join(truth.get(`${dot.origin}${dot.seq}`) ?? Vector.of([dot]))
          }
          expect(dots.every((dot) => past.covers(dot)) && vector.coversAll(past)).toBe(true)
        }
      },
    ),
    { seed: 1, numRuns: 100 },
  )
})

test('as few dots as will do are replaced, by the earliest stamp, however many follow it', () => {
  const broker = new Broker(originOf('b'), new Map())
  const dots = Array.from({ length: 6 }, (_, i) => ({ origin: originOf(i), seq: 1 }))
  const vector = Vector.of(dots.slice(0, 3))
  let history = broker.stamp([], vector)
  vector.join(Vector.of(dots))
  for (let i = 0; i < 500; i++) history = broker.stamp(history, vector)
  expect(history[0]!.length).toBeLessThanOrEqual(48)
  expect(shorten(history, dots, 4)).toEqual([{ origin: broker.origin, seq: 1 }, ...dots.slice(3)])
  expect(shorten(history, dots.slice(0, 4), 4)).toEqual(dots.slice(0, 4))
})

test('two brokers that carry on from one stamp each keep a whole chain', () => {
  const [first, second] = ['b1', 'b2'].map((name) => new Broker(originOf(name), new Map())) as [Broker, Broker]
  const write = (vector: Vector, name: string) =>
    vector.join(Vector.of([{ origin: originOf(name), seq: name === 'far' ? 1000 : 1 }]))
  const near = write(new Vector(), 'old')
  let history = first.stamp([], near)
  Object.assign(second, { after: history[0]!.at(-1), listed: near.clone() })
  history = second.stamp(history, write(near.clone(), 'far'))
  for (const name of ['x', 'y', 'z']) history = first.stamp(history, write(near, name))
  expect(history.map((chain) => chain.length)).toEqual([2, 4])
  expect(['old', 'x', 'y', 'z'].every((name) => isStamped(history.slice(1), { origin: originOf(name), seq: 1 }))).toBe(
    true,
  )
})

test('the longest token is within 160 characters, and one that is cut short is refused', () => {
  const token = {
    cluster: 'AbCd-_01',
    dots: [0, 1, 2, 3].map((i) => ({ origin: originOf(i), seq: Number.MAX_SAFE_INTEGER })),
  }
  const text = formatToken(token)
  expect(text.length).toBeLessThanOrEqual(160)
  expect(parseToken(text)).toEqual(token)
  for (let length = 0; length < text.length; length++) {
    expect(() => parseToken(text.slice(0, length))).toThrow(/session token/)
  }
})

import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { isLive } from '#crdt/cell'
import { diffCells, mergeCells } from '#crdt/diff'
import { Refusal } from '#crdt/errors'
import { Layer } from '#crdt/layer'
import { applyOperation, type Operation } from '#crdt/operation'
import { Reader } from '#crdt/read'
import { putCell } from '#crdt/summary'
import { Vector } from '#crdt/vector'
import { Batch, type Write } from '#crdt/write'
import { entryOf, operationOf } from '#overlay/entry'
import { NO_ROWS } from '../rows.ts'
import { expectedEntry, plain } from '../sim/model.ts'

class Made {
  constructor(
    readonly operation: Operation,
    readonly writes: Write[],
    readonly past: Set<Made>,
  ) {}
  get origin() {
    return this.operation.origin
  }
  get timeMs() {
    return this.operation.timeMs
  }
  follows(other: Made) {
    return this.past.has(other)
  }
}

/** Cells and a vector, with none of the replica around them. */
class Site {
  rows = new Layer(NO_ROWS)
  vector = new Vector()
  floor = new Vector()
  has = new Set<Made>()

  constructor(public origin: string) {}

  write(writes: Write[], timeMs = 0): Made | undefined {
    const draft = new Layer(this.rows)
    const batch = new Batch(draft, { origin: this.origin, seq: this.vector.get(this.origin) + 1 }, timeMs)
    try {
      for (const write of writes) batch.add(write)
    } catch (error) {
      if (error instanceof Refusal) return undefined
      throw error
    }
    this.rows.absorb(draft)
    const made = new Made(batch.operation, writes, new Set(this.has))
    this.vector.add(made.operation)
    this.has.add(made)
    return made
  }

  ready(all: Made[]): Made[] {
    return all.filter((made) => !this.has.has(made) && [...made.past].every((cause) => this.has.has(cause)))
  }

  apply(made: Made) {
    applyOperation(this.rows, operationOf(entryOf(made.operation)))
    this.vector.add(made.operation)
    this.has.add(made)
  }

  merge(from: Site) {
    const complete = !this.vector.coversAll(from.floor)
    mergeCells(this.rows, diffCells(from.rows, { base: this.vector }, { vector: from.vector, complete }), {
      ours: this.vector,
      theirs: from.vector,
      complete,
    })
    this.vector.join(from.vector)
    this.floor.join(from.floor)
    for (const made of from.has) this.has.add(made)
  }

  dropTombstones() {
    for (const [id] of [...this.rows.scan('')]) {
      const row = this.rows.get(id)
      for (const sibling of row.cell) if (!isLive(sibling)) this.floor.add(sibling)
      putCell(this.rows, id, row, row.cell.filter(isLive))
    }
  }

  get(key: string) {
    return plain(new Reader(this.rows, 0).get(key))
  }

  expected(key: string) {
    const steps = [...this.has].flatMap((operation) =>
      operation.writes.map((write, index) => ({ operation, index, write })),
    )
    return expectedEntry(steps.filter(({ write }) => write.key === key))
  }
}

const KEYS = ['k', 'k2']
const key = fc.constantFrom(...KEYS)
const name = fc.constantFrom('', 'a', '\0', '\x01', '\u{1f600}', '\uffff')
const value = fc.string({ maxLength: 3 })
const op = <const T>(word: T) => fc.constant(word)
const WRITES = {
  register: [fc.record({ op: op('put'), key, value })],
  counter: [fc.record({ op: op('incr'), key, by: fc.bigInt(-(2n ** 70n), 2n ** 70n) })],
  set: [fc.record({ op: fc.constantFrom('set.add', 'set.add', 'set.remove'), key, member: name })],
  map: [
    fc.record({ op: op('map.put'), key, field: name, value }),
    fc.record({ op: op('map.delete'), key, field: name }),
  ],
}

describe.each([...Object.entries(WRITES), ['keys of mixed types', Object.values(WRITES).flat()] as const])(
  '%s',
  (_type, kinds) => {
    const write = fc.oneof(
      { arbitrary: fc.oneof(...kinds), weight: 4 },
      { arbitrary: fc.record({ op: op('delete'), key }), weight: 1 },
    )
    const step = fc.record({
      kind: fc.constantFrom('write', 'write', 'write', 'deliver', 'deliver', 'deliver', 'diff', 'collect', 'restart'),
      site: fc.nat(2),
      choice: fc.nat(50),
      writes: fc.array(write, { minLength: 1, maxLength: 3 }),
    })

    test('matches the model under any causal order, diffs and collection', () => {
      fc.assert(
        fc.property(fc.array(step, { minLength: 10, maxLength: 50 }), (steps) => {
          let origins = 0
          const newOrigin = () => `origin${String(origins++).padStart(5, '0')}`
          const sites = [0, 1, 2].map(() => new Site(newOrigin()))
          const all: Made[] = []
          const check = (site: Site) =>
            expect(KEYS.map((each) => site.get(each))).toEqual(KEYS.map((each) => site.expected(each)))

          for (const { kind, site: index, choice, writes } of steps) {
            const site = sites[index]!
            const ready = site.ready(all)
            // The choice doubles as a wall clock, so clocks tie and run backwards.
            const made = kind === 'write' && site.write(writes as Write[], choice % 4)
            if (made) all.push(made)
            if (kind === 'deliver' && ready.length > 0) site.apply(ready[choice % ready.length]!)
            if (kind === 'diff') site.merge(sites[(index + 1 + (choice % 2)) % 3]!)
            if (kind === 'collect') site.dropTombstones()
            if (kind === 'restart') site.origin = newOrigin()
            check(site)
          }
          for (const site of sites) {
            for (let ready = site.ready(all); ready.length > 0; ready = site.ready(all)) site.apply(ready.at(-1)!)
            check(site)
          }
        }),
        { seed: 1, numRuns: Number(process.env.PROPERTY_RUNS ?? 300) },
      )
    })
  },
)

test('a diff between nodes that applied two deletes in opposite orders keeps a trace of them', () => {
  const [a, b, away] = ['a', 'b', 'z'].map((letter) => new Site(letter.repeat(11))) as [Site, Site, Site]
  const put = a.write([
    { op: 'put', key: 'k', value: 'old' },
    { op: 'put', key: 'other', value: '' },
  ])!
  for (const site of [b, away]) site.apply(put)
  const elsewhere = a.write([{ op: 'delete', key: 'other' }])!
  a.dropTombstones()
  away.apply(elsewhere)
  const [first, second] = [a, b].map((site) => site.write([{ op: 'delete', key: 'k' }])!)
  a.apply(second!)
  mergeCells(
    b.rows,
    diffCells(a.rows, { base: Vector.of([first!.operation, second!.operation]) }, { vector: a.vector, complete: true }),
    {
      ours: b.vector.join(a.vector),
      theirs: a.vector,
      complete: true,
    },
  )
  b.floor.join(a.floor)
  away.merge(b)
  expect(away.get('k')).toBeUndefined()
})

describe('a write', () => {
  test('of the wrong type is refused, unless the batch deletes the key first', () => {
    const site = new Site('aaaaaaaaaaa')
    site.write([{ op: 'put', key: 'k', value: 'text' }])
    expect(
      site.write([
        { op: 'put', key: 'other', value: '' },
        { op: 'incr', key: 'k', by: 1n },
      ]),
    ).toBeUndefined()
    expect(site.get('other')).toBeUndefined()
    site.write([
      { op: 'delete', key: 'k' },
      { op: 'incr', key: 'k', by: 1n },
    ])
    expect(site.get('k')).toEqual({ type: 'counter', value: 1n, conflicts: [] })
  })

  test('to a large set, and a read of a counter, scan nothing', () => {
    const site = new Site('aaaaaaaaaaa')
    site.write(Array.from({ length: 1000 }, (_, i) => ({ op: 'set.add', key: 'set', member: `m${i}` })))
    site.rows.scan = () => expect.unreachable('a scan')
    site.write([
      { op: 'set.add', key: 'set', member: 'new' },
      { op: 'incr', key: 'n', by: 2n },
    ])
    expect(site.get('n')?.value).toBe(2n)
  })

  test('that deletes a large set is one small edit', () => {
    const site = new Site('aaaaaaaaaaa')
    site.write(Array.from({ length: 1000 }, (_, i) => ({ op: 'set.add', key: 'set', member: `m${i}` })))
    expect(entryOf(site.write([{ op: 'delete', key: 'set' }])!.operation).body.length).toBeLessThan(32)
    expect(site.get('set')).toBeUndefined()
  })
})

test('the deletes of one batch are bounded together, and a refused batch deletes nothing', () => {
  const site = new Site('a')
  const member = (index: number) => String(index).padEnd(16_000)
  for (const key of ['s', 't']) {
    site.write(Array.from({ length: 800 }, (_, index) => ({ op: 'set.add', key, member: member(index) })))
  }
  const deletes = ['s', 't'].map((key) => ({ op: 'delete', key }) as const)
  expect(site.write(deletes)).toBeUndefined()
  expect(deletes.map((each) => site.write([each])?.operation.edits.length)).toEqual([1, 1])
})

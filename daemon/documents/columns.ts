/** Reads Automerge's binary format, as far as is needed to judge a change before Automerge takes memory for it. */

import { inflateRawSync } from 'node:zlib'

export const COLUMN = { objectActor: 0x01, objectCounter: 0x02, name: 0x15, insert: 0x34, action: 0x42 } as const
const COMPRESSED = 0x08
const MAX_COLUMN_BYTES = 16 * 2 ** 20

/** It throws a `RangeError` at the end of its bytes. */
export class Cursor {
  constructor(
    private readonly bytes: Buffer,
    public at = 0,
  ) {}

  get isDone(): boolean {
    return this.at >= this.bytes.length
  }

  number(): number {
    let value = 0
    for (let scale = 1, more = true; more; scale *= 128) {
      const byte = this.bytes.readUInt8(this.at++)
      value += (byte & 0x7f) * scale
      more = byte >= 0x80
    }
    return value
  }

  signed(): number {
    const from = this.at
    const value = this.number()
    return this.bytes.readUInt8(this.at - 1) & 0x40 ? value - 128 ** (this.at - from) : value
  }

  take(length: number): Buffer {
    if (!(this.at + length <= this.bytes.length)) throw new RangeError('past the end')
    this.at += length
    return this.bytes.subarray(this.at - length, this.at)
  }

  /** Bytes that follow their length. */
  counted(): Buffer {
    return this.take(this.number())
  }

  list<T>(item: () => T): T[] {
    const items: T[] = []
    for (let count = this.number(); count > 0; count--) items.push(item())
    return items
  }

  /** Which columns follow, and how long each is. */
  layout(): Layout {
    return this.list(() => ({ spec: this.number(), length: this.number() }))
  }

  columns(layout: Layout): Columns {
    return new Columns(new Map(layout.map(({ spec, length }) => [spec, this.take(length)])))
  }
}

type Layout = ReadonlyArray<{ readonly spec: number; readonly length: number }>
type Run<T> = readonly [count: number, value: T | undefined]

/** A table with a row for each operation, stored as runs of equal values. */
export class Columns {
  constructor(private readonly bySpec: ReadonlyMap<number, Buffer>) {}

  /** A run takes a few bytes, so this can be huge for a small table. */
  get length(): number {
    let rows = 0
    for (const [count] of this.#runs(COLUMN.action, (cursor) => cursor.number())) rows += count
    return rows
  }

  numbers(spec: number): Iterator<number | undefined, undefined> {
    return expand(this.#runs(spec, (cursor) => cursor.number()))
  }

  texts(spec: number): Iterator<Buffer | undefined, undefined> {
    return expand(this.#runs(spec, (cursor) => cursor.counted()))
  }

  flags(spec: number): Iterator<boolean | undefined, undefined> {
    return expand(this.#alternatingRuns(spec))
  }

  /** A positive count repeats one value, a negative one lists that many, and zero leads a run of nulls. */
  *#runs<T>(spec: number, read: (cursor: Cursor) => T): Iterable<Run<T>> {
    for (const cursor = this.#open(spec); !cursor.isDone; ) {
      const count = cursor.signed()
      if (count === 0) yield [cursor.number(), undefined]
      else if (count > 0) yield [count, read(cursor)]
      else for (let left = -count; left > 0; left--) yield [1, read(cursor)]
    }
  }

  *#alternatingRuns(spec: number): Iterable<Run<boolean>> {
    const cursor = this.#open(spec)
    for (let value = false; !cursor.isDone; value = !value) yield [cursor.number(), value]
  }

  #open(spec: number): Cursor {
    const compressed = this.bySpec.get(spec | COMPRESSED)
    if (compressed) return new Cursor(inflateRawSync(compressed, { maxOutputLength: MAX_COLUMN_BYTES }))
    return new Cursor(this.bySpec.get(spec) ?? Buffer.alloc(0))
  }
}

function* expand<T>(runs: Iterable<Run<T>>): Iterator<T | undefined, undefined> {
  for (const [count, value] of runs) for (let left = count; left > 0; left--) yield value
}

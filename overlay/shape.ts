import { Packr } from 'msgpackr/pack'
import { Unpackr } from 'msgpackr/unpack'
import { isOrigin, type Origin } from '#crdt/dot'
import { messageOf } from '#crdt/errors'
import { type ReadonlyVector, Vector } from '#crdt/vector'

/** Bytes or messages that break the protocol. Nothing has changed because of them. */
export class Malformed extends Error {
  override readonly name = 'Malformed'
}

export function expect(condition: unknown, wanted: string): asserts condition {
  if (!condition) throw new Malformed(`expected ${wanted}`)
}

/**
 * Gives origins short numbers, for one direction of one link or for one file. An origin is spelled out
 * once, and is from then on called by its place in the order of first use.
 */
export class Nicknames {
  static readonly LIMIT = 2 ** 16
  readonly #numbers = new Map<Origin, number>()
  readonly #origins: Origin[] = []

  shorten(origin: Origin): Origin | number {
    const known = this.#numbers.get(origin)
    if (known === undefined && this.#numbers.size < Nicknames.LIMIT) this.#numbers.set(origin, this.#numbers.size)
    return known ?? origin
  }

  learn(origin: Origin): void {
    if (this.#origins.length < Nicknames.LIMIT) this.#origins.push(origin)
  }

  lookUp(number: number): Origin | undefined {
    return this.#origins[number]
  }
}

/** How a type is laid out in MessagePack. `unpack` validates, so what it returns can be trusted. */
export interface Shape<T> {
  pack(value: T, names?: Nicknames): unknown
  unpack(raw: unknown, names?: Nicknames): T
}

export type TypeOf<S> = S extends Shape<infer T> ? T : never

/**
 * msgpackr's results are views of its buffer, which grows to twelve times the largest text and is replaced by one as
 * large when it is full. Beyond this size, results are copied out, and the one buffer is used again.
 */
const MAX_SHARED_BYTES = 2 ** 20
const packr = new Packr({ useRecords: false })
const unpackr = new Unpackr({ useRecords: false, structuredClone: false, int64AsType: 'bigint' })

export function encode<T>(shape: Shape<T>, value: T, names?: Nicknames): Uint8Array {
  const encoded = encodeBriefly(shape, value, names)
  return encoded.buffer.byteLength <= MAX_SHARED_BYTES ? encoded : Buffer.from(encoded)
}

/** Saves a copy, for a result that is not used after the next encoding. */
export function encodeBriefly<T>(shape: Shape<T>, value: T, names?: Nicknames): Uint8Array {
  const encoded = packr.pack(shape.pack(value, names))
  if (encoded.buffer.byteLength > MAX_SHARED_BYTES) packr.position = 0
  return encoded
}

/** Byte arrays in the result share memory with `bytes`. */
export function decode<T>(shape: Shape<T>, bytes: Uint8Array, names?: Nicknames): T {
  let raw: unknown
  try {
    raw = unpackr.unpack(bytes)
  } catch (error) {
    throw new Malformed(`not MessagePack: ${messageOf(error).slice(0, 80)}`)
  }
  return shape.unpack(raw, names)
}

function primitive<T>(wanted: string, accepts: (raw: unknown) => raw is T): Shape<T> {
  return {
    pack: (value) => value,
    unpack(raw) {
      expect(accepts(raw), wanted)
      return raw
    },
  }
}

export const int = primitive('an integer', (raw): raw is number => Number.isSafeInteger(raw))
export const uint = primitive('a count', (raw): raw is number => Number.isSafeInteger(raw) && (raw as number) >= 0)
export const bool = primitive('a boolean', (raw): raw is boolean => typeof raw === 'boolean')
export const bytes = primitive('bytes', (raw): raw is Uint8Array => raw instanceof Uint8Array)

/** Goes before text that starts with a byte-order mark, which msgpackr would drop, or with this itself. */
const GUARD = '\uffff'

export const text: Shape<string> = {
  pack: (value) => (value[0] === '\ufeff' || value[0] === GUARD ? GUARD + value : value),
  unpack(raw) {
    expect(typeof raw === 'string', 'text')
    return raw[0] === GUARD ? raw.slice(1) : raw
  },
}

export const shortText = where(text, 'at most 1,024 characters', (value) => value.length <= 1024)

export function where<T>(shape: Shape<T>, wanted: string, accepts: (value: T) => boolean): Shape<T> {
  return {
    pack: shape.pack,
    unpack(raw, names) {
      const value = shape.unpack(raw, names)
      expect(accepts(value), wanted)
      return value
    },
  }
}

/** Lays a type out as another. */
export function via<Stored, T>(shape: Shape<Stored>, from: (stored: Stored) => T, to: (value: T) => Stored): Shape<T> {
  return {
    pack: (value, names) => shape.pack(to(value), names),
    unpack: (raw, names) => from(shape.unpack(raw, names)),
  }
}

export function optional<T>(shape: Shape<T>): Shape<T | undefined> {
  return {
    pack: (value, names) => (value === undefined ? null : shape.pack(value, names)),
    unpack: (raw, names) => (raw === null || raw === undefined ? undefined : shape.unpack(raw, names)),
  }
}

export function items(raw: unknown): unknown[] {
  expect(Array.isArray(raw), 'an array')
  return raw
}

export function list<T>(shape: Shape<T>, limit = Number.POSITIVE_INFINITY): Shape<readonly T[]> {
  return {
    pack: (values, names) => values.map((value) => shape.pack(value, names)),
    unpack(raw, names) {
      expect(items(raw).length <= limit, 'a shorter list')
      return items(raw).map((item) => shape.unpack(item, names))
    },
  }
}

/** One of a fixed list of words, sent as its index. Append only. */
export function oneOf<const T extends string>(...words: T[]): Shape<T> {
  return {
    pack: (word) => words.indexOf(word),
    unpack(raw) {
      const word = words[uint.unpack(raw)]
      expect(word !== undefined, `one of ${words.join(', ')}`)
      return word
    },
  }
}

type Fields = Record<string, Shape<unknown>>
type OptionalNames<F> = { [Name in keyof F]: undefined extends TypeOf<F[Name]> ? Name : never }[keyof F]
type Struct<F> = { readonly [Name in Exclude<keyof F, OptionalNames<F>>]: TypeOf<F[Name]> } & {
  readonly [Name in OptionalNames<F>]?: TypeOf<F[Name]>
}
type Union<Cases, By extends string> = {
  [Kind in keyof Cases]: { readonly [Name in By]: Kind } & Struct<Cases[Kind]>
}[keyof Cases]
type FieldList = ReadonlyArray<readonly [string, Shape<unknown>]>

function packFields(fields: FieldList, value: object, names?: Nicknames): unknown[] {
  const tuple = fields.map(([name, shape]) => shape.pack((value as Record<string, unknown>)[name], names))
  while (tuple.at(-1) === null) tuple.pop()
  return tuple
}

function unpackFields<T>(fields: FieldList, tuple: unknown[], first: number, into: object, names?: Nicknames): T {
  let index = first
  for (const [name, shape] of fields) {
    ;(into as Record<string, unknown>)[name] = shape.unpack(tuple[index++] ?? null, names)
  }
  return into as T
}

/** A tuple of fields in order. Absent ones at the end are left off, and extra ones ignored, so it can grow. */
export function struct<F extends Fields>(shapes: F): Shape<Struct<F>> {
  const fields = Object.entries(shapes)
  return {
    pack: (value, names) => packFields(fields, value, names),
    unpack: (raw, names) => unpackFields(fields, items(raw), 0, {}, names),
  }
}

/** A tuple that starts with the index of its case, which the member `by` names. Append only. */
export function union<Cases extends Record<string, Fields>, By extends string = 'kind'>(
  shapes: Cases,
  by = 'kind' as By,
): Shape<Union<Cases, By>> {
  const cases = Object.entries(shapes).map(([kind, fields], tag) => ({ kind, tag, fields: Object.entries(fields) }))
  const byKind = new Map<unknown, (typeof cases)[number]>(cases.map((each) => [each.kind, each]))
  return {
    pack(value, names) {
      const { tag, fields } = byKind.get(value[by]) as (typeof cases)[number]
      return [tag, ...packFields(fields, value, names)]
    },
    unpack(raw, names) {
      const found = cases[uint.unpack(items(raw)[0])]
      expect(found, 'a known kind')
      const value: Record<string, unknown> = {}
      value[by] = found.kind
      return unpackFields(found.fields, items(raw), 1, value, names)
    },
  }
}

export const origin: Shape<Origin> = {
  pack: (value, names) => names?.shorten(value) ?? value,
  unpack(raw, names) {
    const value = typeof raw === 'number' ? names?.lookUp(raw) : raw
    expect(typeof value === 'string' && (value !== raw || isOrigin(value)), 'an origin')
    if (value === raw) names?.learn(value)
    return value
  },
}

export const seq = where(uint, 'a sequence number', (value) => value > 0)
export const dot = struct({ origin, seq })

export const vector: Shape<ReadonlyVector> = {
  pack(value, names) {
    const flat: unknown[] = []
    for (const [id, highest] of value.entries()) flat.push(origin.pack(id, names), highest)
    return flat
  },
  unpack(raw, names) {
    const flat = items(raw)
    const value = new Vector()
    for (let i = 0; i < flat.length; i += 2) value.raise(origin.unpack(flat[i], names), seq.unpack(flat[i + 1]))
    return value
  },
}

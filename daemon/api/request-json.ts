import { Refusal } from '#crdt/errors'
import { BACKSLASH, isSpace, JsonScanner, OPEN_ARRAY, OPEN_OBJECT, QUOTE } from '#crdt/json-scanner'
import { Json } from '#crdt/value'
import { ExactNumber } from '../text/json.ts'

/** `{"ops": [{"value":` lies above a value. */
export const ENVELOPE_DEPTH = 3
/** Of the items that are parsed, which is all but values. It leaves room for a patch that fills a document. */
export const MAX_ITEMS = 500_000
const WORDS: Record<string, boolean | null> = { true: true, false: false, null: null }
/** Most strings of a batch are these, and to find one is quicker than to decode it. */
const COMMON_WORDS = ['op', 'key', 'value', 'put']
const LETTER_U = 'u'.charCodeAt(0)

/** For an object above the values that had a member twice, that member's name. The last one stands. */
export const repeatedIn = new WeakMap<object, string>()

/** Parses a request's body. An op's `value` comes as a string or as `Json`, so that none of its items is ever built. */
export function parseEnvelope(bytes: Buffer, depth = ENVELOPE_DEPTH): { parsed: unknown; items: number } {
  const parser = new Parser(bytes, depth)
  const parsed = parser.item()
  parser.scanner.end()
  return { parsed, items: parser.items }
}

/** For a body that is one value. */
export function parseValue(bytes: Buffer): string | Json {
  const parser = new Parser(bytes, 0)
  const value = parser.value()
  parser.scanner.end()
  return value
}

class Parser {
  readonly scanner: JsonScanner
  items = 0

  constructor(
    private readonly bytes: Buffer,
    private readonly envelopeDepth: number,
  ) {
    this.scanner = new JsonScanner(bytes, envelopeDepth)
  }

  item(): unknown {
    if (++this.items > MAX_ITEMS) {
      throw new Refusal('too_large', `This request has more than ${MAX_ITEMS} items outside its values. Split it.`)
    }
    const first = this.scanner.peek()
    if (first === QUOTE) return this.#text()
    if (first === OPEN_ARRAY) return this.#array()
    if (first === OPEN_OBJECT) return this.#object()
    const source = this.#skipValue().toString()
    if (Object.hasOwn(WORDS, source)) return WORDS[source]
    return String(Number(source)) === source ? Number(source) : new ExactNumber(source)
  }

  value(): string | Json {
    return this.scanner.peek() === QUOTE ? this.#text() : new Json(compact(this.#skipValue()))
  }

  #array(): unknown[] {
    const array = []
    for (let more = this.scanner.enter(); more; more = this.scanner.next()) array.push(this.item())
    return array
  }

  #object(): object {
    const { scanner, envelopeDepth } = this
    const object: Record<string, unknown> = {}
    for (let more = scanner.enter(); more; more = scanner.next()) {
      const name = this.#text()
      scanner.skipColon()
      const value = name === 'value' && scanner.depth === envelopeDepth ? this.value() : this.item()
      if (scanner.depth < envelopeDepth && Object.hasOwn(object, name)) repeatedIn.set(object, name)
      if (name !== '__proto__') object[name] = value
      else Object.defineProperty(object, name, { value, enumerable: true, configurable: true })
    }
    return object
  }

  #text(): string {
    const { scanner, bytes } = this
    scanner.peek()
    const start = scanner.at
    if (scanner.skipText()) return JSON.parse(bytes.toString('utf8', start, scanner.at))
    return commonWord(bytes, start + 1, scanner.at - 1) ?? bytes.toString('utf8', start + 1, scanner.at - 1)
  }

  #skipValue(): Buffer {
    const start = this.scanner.at
    this.scanner.skipValue()
    return this.bytes.subarray(start, this.scanner.at)
  }
}

function commonWord(bytes: Buffer, start: number, end: number): string | undefined {
  for (const word of COMMON_WORDS) {
    let same = 0
    while (same < word.length && bytes[start + same] === word.charCodeAt(same)) same++
    if (same === word.length && start + same === end) return word
  }
  return undefined
}

/** Valid JSON without its spaces, and without the escapes that some writers use for all but ASCII. */
function compact(json: Buffer): string {
  const result = Buffer.allocUnsafe(json.length)
  let length = 0
  for (let at = 0, isInText = false; at < json.length; ) {
    const start = at
    while (json[at] === BACKSLASH && json[at + 1] === LETTER_U) at += 6
    if (at > start) {
      const text = JSON.parse(`"${json.toString('latin1', start, at)}"`)
      length += result.write(JSON.stringify(text).slice(1, -1), length)
      continue
    }
    const byte = json[at++] as number
    if (isInText || !isSpace(byte)) result[length++] = byte
    if (byte === BACKSLASH) result[length++] = json[at++] as number
    else if (byte === QUOTE) isInText = !isInText
  }
  return result.toString('utf8', 0, length)
}

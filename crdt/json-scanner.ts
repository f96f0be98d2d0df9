import { Refusal } from './errors.ts'

export const MAX_VALUE_DEPTH = 128

const code = (char: string): number => char.charCodeAt(0)
export const QUOTE = code('"')
export const BACKSLASH = code('\\')
export const OPEN_ARRAY = code('[')
export const OPEN_OBJECT = code('{')
const [COLON, COMMA, SPACE, ZERO, NINE] = [code(':'), code(','), code(' '), code('0'), code('9')]
const END = -1
const SHORT_ESCAPES = new Set<number | undefined>(Array.from('"\\/bfnrt', code))
const HEX_DIGITS = new Set<number | undefined>(Array.from('0123456789abcdefABCDEF', code))
/** The bytes that stand for themselves in a string. */
const IS_PLAIN = new Uint8Array(256).map((_, byte) => Number(byte >= SPACE && byte !== QUOTE && byte !== BACKSLASH))
const WORDS = new Map(['true', 'false', 'null'].map((word) => [code(word), word]))

/**
 * Checks JSON in UTF-8 and builds nothing. Parsed, 4 MiB of `{},` would take 90 MiB, and a node has no use for the
 * result: it keeps a value as text.
 */
export class JsonScanner {
  at = 0
  /** The closing bracket of each array and object that is open. */
  readonly #closers: number[] = []

  constructor(
    private readonly bytes: Uint8Array,
    /** How many levels lie above the user's values. */
    private readonly envelopeDepth = 0,
  ) {}

  get depth(): number {
    return this.#closers.length
  }

  /** Moves past any space, and returns the byte that follows. */
  peek(): number {
    while (isSpace(this.#byte)) this.at++
    return this.#byte
  }

  /** Moves past one whole value. */
  skipValue(): void {
    const first = this.peek()
    if (first === QUOTE) {
      this.skipText()
    } else if (first === OPEN_ARRAY || first === OPEN_OBJECT) {
      for (let more = this.enter(); more; more = this.next()) {
        if (first === OPEN_OBJECT) {
          this.skipText()
          this.skipColon()
        }
        this.skipValue()
      }
    } else if (isDigit(first) || first === code('-')) {
      this.#skipNumber()
    } else {
      for (const char of WORDS.get(first) ?? this.#refuse('a value')) if (!this.#take(char)) this.#refuse('a value')
    }
  }

  /** Moves into an array or object, and says whether it has an item. If not, it moves out again. */
  enter(): boolean {
    if (this.#closers.push(code(this.#byte === OPEN_ARRAY ? ']' : '}')) > MAX_VALUE_DEPTH + this.envelopeDepth) {
      throw tooDeep()
    }
    this.at++
    return !this.#leave()
  }

  /** After an item: says whether another follows, or moves out of the array or object. */
  next(): boolean {
    if (this.#leave()) return false
    if (this.#byte !== COMMA) this.#refuse('a comma or a closing bracket')
    this.at++
    return true
  }

  /** Moves past a string, and says whether it has an escape. */
  skipText(): boolean {
    if (this.peek() !== QUOTE) this.#refuse('a name in double quotes')
    const { bytes } = this
    for (let hasEscape = false, at = this.at + 1; ; ) {
      at = plainUntil(bytes, at)
      const byte = bytes[at++] ?? END
      this.at = byte < SPACE ? at - 1 : at
      if (byte === QUOTE) return hasEscape
      if (byte !== BACKSLASH) this.#refuse('a closing quote, or an escape for a control character')
      if (!isEscape(bytes, at++)) this.#refuse('a known escape')
      hasEscape = true
    }
  }

  skipColon(): void {
    if (this.peek() !== COLON) this.#refuse('a colon')
    this.at++
  }

  /** Checks that nothing but space is left. */
  end(): void {
    if (this.peek() !== END) this.#refuse('the end')
  }

  get #byte(): number {
    return this.bytes[this.at] ?? END
  }

  #take(char: string): boolean {
    const isThere = this.#byte === code(char)
    if (isThere) this.at++
    return isThere
  }

  #leave(): boolean {
    if (this.peek() !== this.#closers[this.#closers.length - 1]) return false
    this.#closers.pop()
    this.at++
    return true
  }

  #skipNumber(): void {
    this.#take('-')
    if (!this.#take('0')) this.#skipDigits()
    if (this.#take('.')) this.#skipDigits()
    if (!this.#take('e') && !this.#take('E')) return
    if (!this.#take('+')) this.#take('-')
    this.#skipDigits()
  }

  #skipDigits(): void {
    if (!isDigit(this.#byte)) this.#refuse('a digit')
    while (isDigit(this.#byte)) this.at++
  }

  #refuse(wanted: string): never {
    const place = this.#byte === END ? 'where it ends' : `at byte ${this.at + 1}`
    throw new Refusal('invalid', `This is not valid JSON: it needs ${wanted} ${place}. Correct it and retry.`)
  }
}

export function tooDeep(): Refusal {
  return new Refusal('too_large', `A value is nested more than ${MAX_VALUE_DEPTH} levels deep. Flatten it.`)
}

export function isSpace(byte: number): boolean {
  return byte === SPACE || byte === code('\n') || byte === code('\r') || byte === code('\t')
}

function plainUntil(bytes: Uint8Array, from: number): number {
  let at = from
  while (at < bytes.length && IS_PLAIN[bytes[at] as number] === 1) at++
  return at
}

function isDigit(byte: number): boolean {
  return byte >= ZERO && byte <= NINE
}

function isEscape(bytes: Uint8Array, at: number): boolean {
  if (bytes[at] !== code('u')) return SHORT_ESCAPES.has(bytes[at])
  return [1, 2, 3, 4].every((offset) => HEX_DIGITS.has(bytes[at + offset]))
}

import { quote, Refusal } from './errors.ts'

const MAX_KEY_BYTES = 1024
const NOT_IN_KEYS = /[\p{Cc}\p{Cs}]/u

export function isKey(text: string): boolean {
  return text !== '' && text.length <= MAX_KEY_BYTES && !NOT_IN_KEYS.test(text)
}

export function checkKey(key: string): void {
  if (key === '') throw new Refusal('invalid', 'A key cannot be empty. Give it a name, such as "shop/opening-hours".')
  if (key === '.' || key === '..') {
    throw new Refusal('invalid', `${quote(key)} is not a key, since URLs cannot name it. Choose another name.`)
  }
  checkPrefix(key)
}

/** Checks the start of a key, which may be empty. */
export function checkPrefix(prefix: string): void {
  if (NOT_IN_KEYS.test(prefix)) {
    throw new Refusal('invalid', `Key ${quote(prefix)} has a control character or is not valid Unicode. Remove it.`)
  }
  if (prefix.length * 3 > MAX_KEY_BYTES && Buffer.byteLength(prefix) > MAX_KEY_BYTES) {
    throw new Refusal(
      'too_large',
      `Key ${quote(prefix)} has ${Buffer.byteLength(prefix)} bytes, over the limit of ${MAX_KEY_BYTES}. Shorten it.`,
    )
  }
}

/** Orders text by its UTF-8 bytes, as SQLite does. JavaScript's own order puts surrogate pairs too early. */
export function compareText(a: string, b: string): number {
  const shared = Math.min(a.length, b.length)
  for (let i = 0; i < shared; i++) {
    const x = a.charCodeAt(i)
    const y = b.charCodeAt(i)
    if (x !== y) return rank(x) - rank(y)
  }
  return a.length - b.length
}

function rank(unit: number): number {
  return unit >= 0xd800 && unit <= 0xdfff ? unit + 0x10000 : unit
}

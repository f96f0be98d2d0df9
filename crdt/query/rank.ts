/**
 * Puts all values in one order, as text that sorts by its UTF-8 bytes. A rank starts with the letter of its kind:
 * nothing, null, false, true, numbers, text, and then all the rest alike. Numbers are compared digit by digit, so no
 * two are taken for equal because a double could not tell them apart.
 */

import { Json, type Value } from '../value.ts'
import { eachChild, valueAt } from './json-text.ts'

export const KIND = { nothing: 'a', null: 'b', false: 'c', true: 'd', number: 'n', text: 's', other: 't' } as const

/** Ends a sort key, and sorts before anything in a rank. */
export const END = '\x01'
export const PAST_END = '\x02'
/** Values that agree in this many characters sort alike, so that indexes and cursors stay small. */
const SORTED_LENGTH = 256
/** Five digits in base 36 hold twice this. */
const MAX_EXPONENT = 30_000_000
const NUMBER = /^(-?)(\d+)(?:\.(\d+))?(?:[eE]([+-]?\d+))?$/

export function rankOf(value: Value | undefined): string {
  if (value === undefined) return KIND.nothing
  if (typeof value === 'string') return KIND.text + escaped(value)
  if (!(value instanceof Json)) return KIND.other
  const { text } = value
  // Text with half a surrogate pair is kept as JSON.
  if (text[0] === '"') return KIND.text + escaped(JSON.parse(text))
  if (text === 'null' || text === 'false' || text === 'true') return KIND[text]
  return text[0] === '[' || text[0] === '{' ? KIND.other : KIND.number + rankOfNumber(text)
}

/** As much of a rank as sorting heeds. */
export function stemOf(rank: string): string {
  if (rank.length <= SORTED_LENGTH + 1) return rank
  return rank.slice(0, SORTED_LENGTH + ((rank.codePointAt(SORTED_LENGTH) ?? 0) > 0xffff ? 2 : 1))
}

export function sortKeyOf(value: Value | undefined): string {
  return stemOf(rankOf(value)) + END
}

/** The same text for equal values, whatever their spaces, the order of their members, or how a number is spelled. */
export function canonical(value: Value | undefined): string {
  if (!(value instanceof Json) || rankOf(value) !== KIND.other) return JSON.stringify(rankOf(value))
  const { text } = value
  const children = new Map<string, string>()
  eachChild(text, (name, start, end) => children.set(name, canonical(valueAt(new Json(text.slice(start, end)), []))))
  return `${text[0]}${Array.from(children, ([name, child]) => JSON.stringify(name) + child).sort()})`
}

function escaped(text: string): string {
  // biome-ignore lint/suspicious/noControlCharactersInRegex: these would end a sort key, or not be SQLite's text
  return text.replace(/[\x00-\x02\p{Surrogate}]/gu, (char) => PAST_END + char.charCodeAt(0))
}

function rankOfNumber(text: string): string {
  const [, sign, whole = '', fraction = '', exponent = '0'] = NUMBER.exec(text) ?? []
  const all = whole + fraction
  const first = all.search(/[1-9]/)
  if (first === -1) return '1'
  let end = all.length
  while (all[end - 1] === '0') end--
  const digits = all.slice(first, end)
  const size = Math.max(-MAX_EXPONENT, Math.min(MAX_EXPONENT, whole.length - first + Number(exponent)))
  const sized = (amount: number): string => (MAX_EXPONENT + amount).toString(36).padStart(5, '0')
  // Below zero all is turned round, and the colon puts -1.2 after -1.23.
  return sign
    ? `0${sized(-size)}${digits.replace(/\d/g, (digit) => String(9 - Number(digit)))}:`
    : `2${sized(size)}${digits}`
}

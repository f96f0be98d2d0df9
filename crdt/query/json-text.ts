/** Finds its way in text that is known to be JSON, without building any value. */

import { Json, type Value } from '../value.ts'

/** The names and positions of a JSON Pointer (RFC 6901). */
export type Path = readonly string[]

const [QUOTE, BACKSLASH, COMMA, SPACE] = [0x22, 0x5c, 0x2c, 0x20]
const [OPEN_ARRAY, CLOSE_ARRAY, OPEN_OBJECT, CLOSE_OBJECT] = [0x5b, 0x5d, 0x7b, 0x7d]

export function isPointer(text: string): boolean {
  return (text === '' || text[0] === '/') && !/~(?![01])/.test(text) && text.isWellFormed()
}

export function pathOf(pointer: string): Path {
  return pointer
    .split('/')
    .slice(1)
    .map((step) => step.replaceAll('~1', '/').replaceAll('~0', '~'))
}

/** What lies at `path`, from its step `from` on. Of two members with one name the last counts, as in JavaScript. */
export function valueAt(value: Value, path: Path, from = 0): Value | undefined {
  if (!(value instanceof Json)) return from === path.length ? value : undefined
  let text = value.text.trim()
  for (let step = from; step < path.length; step++) {
    let found: string | undefined
    eachChild(text, (name, start, end) => {
      if (name === path[step]) found = text.slice(start, end)
    })
    if (found === undefined) return undefined
    text = found
  }
  return text[0] === '"' ? unquote(text, 0, text.length) : new Json(text)
}

/** Visits the members of an object, or the items of an array under their positions. */
export function eachChild(text: string, visit: (name: string, start: number, end: number) => void): void {
  const isObject = text.charCodeAt(0) === OPEN_OBJECT
  if (!isObject && text.charCodeAt(0) !== OPEN_ARRAY) return
  for (let at = pastSpace(text, 1), index = 0; at < text.length - 1; index++) {
    const nameEnd = isObject ? endOfText(text, at) : at
    const start = isObject ? pastSpace(text, pastSpace(text, nameEnd) + 1) : at
    const end = endOfValue(text, start)
    visit(isObject ? unquote(text, at, nameEnd) : String(index), start, end)
    at = pastSpace(text, pastSpace(text, end) + 1)
  }
}

function unquote(text: string, start: number, end: number): string {
  const inside = text.slice(start + 1, end - 1)
  return inside.includes('\\') ? JSON.parse(text.slice(start, end)) : inside
}

function pastSpace(text: string, from: number): number {
  let at = from
  while (text.charCodeAt(at) <= SPACE) at++
  return at
}

function endOfText(text: string, opening: number): number {
  for (let at = text.indexOf('"', opening + 1); at !== -1; at = text.indexOf('"', at + 1)) {
    let backslashes = 0
    while (text.charCodeAt(at - 1 - backslashes) === BACKSLASH) backslashes++
    if (backslashes % 2 === 0) return at + 1
  }
  return text.length
}

function endOfValue(text: string, start: number): number {
  let depth = 0
  for (let at = start; at < text.length; at++) {
    const code = text.charCodeAt(at)
    if (code === QUOTE) at = endOfText(text, at) - 1
    else if (code === OPEN_ARRAY || code === OPEN_OBJECT) depth++
    else if (code === CLOSE_ARRAY || code === CLOSE_OBJECT) depth--
    if (depth < 0 || (depth === 0 && (code === COMMA || code <= SPACE))) return at
  }
  return text.length
}

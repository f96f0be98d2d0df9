/** Finds its way in text that is known to be JSON, without building any value. */

import { Json, type Value } from '../value.ts'

/** The names and positions of a JSON Pointer (RFC 6901). */
export type Path = readonly string[]

const [QUOTE, BACKSLASH, COMMA, SPACE] = [0x22, 0x5c, 0x2c, 0x20]
const [OPEN_ARRAY, CLOSE_ARRAY, OPEN_OBJECT, CLOSE_OBJECT] = [0x5b, 0x5d, 0x7b, 0x7d]
const POSITION = /^(0|[1-9]\d*)$/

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
  const text = value.text.trim()
  let found: string | undefined
  /** Returns where the value at `start` ends, so that no text is passed twice, however deep the path goes. */
  const enter = (start: number, step: number): number => {
    const name = path[step]
    if (name === undefined) {
      const end = endOfValue(text, start)
      found = text.slice(start, end)
      return end
    }
    found = undefined
    const position = POSITION.test(name) ? Number(name) : -1
    return passChildren(text, start, (child, at) =>
      child === name || child === position ? enter(at, step + 1) : endOfValue(text, at),
    )
  }
  if (from === path.length) found = text
  else enter(0, from)
  return found === undefined ? found : found[0] === '"' ? unquote(found, 0, found.length) : new Json(found)
}

/** Visits the members of an object, or the items of an array under their positions. */
export function eachChild(text: string, visit: (name: string, start: number, end: number) => void): void {
  passChildren(text, 0, (child, start) => {
    const end = endOfValue(text, start)
    visit(String(child), start, end)
    return end
  })
}

/** Returns the end of the value at `start`. `pass` returns that of a child, which has a name or a position. */
function passChildren(text: string, start: number, pass: (child: string | number, start: number) => number): number {
  const isObject = text.charCodeAt(start) === OPEN_OBJECT
  if (!isObject && text.charCodeAt(start) !== OPEN_ARRAY) return endOfValue(text, start)
  const closing = isObject ? CLOSE_OBJECT : CLOSE_ARRAY
  let at = pastSpace(text, start + 1)
  for (let index = 0; at < text.length && text.charCodeAt(at) !== closing; index++) {
    const nameEnd = isObject ? endOfText(text, at) : at
    const child = isObject ? unquote(text, at, nameEnd) : index
    at = pastSpace(text, pass(child, isObject ? pastSpace(text, pastSpace(text, nameEnd) + 1) : at))
    if (text.charCodeAt(at) === COMMA) at = pastSpace(text, at + 1)
  }
  return at + 1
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

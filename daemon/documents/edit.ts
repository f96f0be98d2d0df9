/** JSON Patch (RFC 6902) and text splices, as Automerge operations. Libraries for the first edit only plain objects. */

import { isDeepStrictEqual } from 'node:util'
import type { DocumentWrite } from '#crdt/document'
import { quote, Refusal } from '#crdt/errors'
import { MAX_VALUE_DEPTH } from '#crdt/json-scanner'
import { ExactNumber, parseJson, plainNumber, stringifyJson } from '../json.ts'
import { type Backend, ROOT } from './automerge.ts'
import { checkRoom } from './limits.ts'
import { type Held, render } from './render.ts'

interface Place {
  readonly parent: string
  readonly prop: string | number
  readonly depth: number
  /** What is there now. */
  readonly held: Held | undefined
}

function refuse(problem: string): never {
  throw new Refusal('invalid', `${problem}. The document was not changed.`)
}

export function applySplice(
  backend: Backend,
  { path, index, delete: count, insert }: Extract<DocumentWrite, { op: 'doc.splice' }>,
): void {
  const [type, id] = existing(backend, path)
  if (type !== 'text') refuse(`${quote(path)} is not text, so it cannot be spliced`)
  const length = backend.length(String(id))
  if (index + count > length) {
    refuse(`The text at ${quote(path)} has ${length} UTF-16 units, and the splice reaches to ${index + count}`)
  }
  const characterAt = (at: number): string => JSON.stringify(backend.getAll(String(id), at))
  for (const at of [index, index + count]) {
    if (at > 0 && at < length && characterAt(at) === characterAt(at - 1)) {
      refuse(`Unit ${at} of ${quote(path)} is in the middle of a character`)
    }
  }
  checkRoom(backend, count + insert.length)
  backend.splice(String(id), index, count, insert)
}

export function applyPatch(backend: Backend, patch: readonly unknown[]): void {
  for (const step of patch) {
    const { op, path, from, value } = (step ?? {}) as Record<string, unknown>
    if (typeof path !== 'string') refuse('Each step of a patch needs an "op" and a "path"')
    const needsValue = op === 'add' || op === 'replace' || op === 'test'
    if (needsValue && value === undefined) refuse(`The step "${op}" at ${quote(path)} needs a "value"`)
    if (op === 'add' || op === 'replace') set(backend, path, value, op)
    else if (op === 'remove') remove(backend, path)
    else if (op === 'test') test(backend, path, value)
    else if (op === 'move' || op === 'copy') transfer(backend, op, from, path)
    else refuse('A step of a patch is one of add, remove, replace, move, copy and test')
  }
}

function test(backend: Backend, path: string, value: unknown): void {
  const [actual, expected] = [render(backend, existing(backend, path)), stringifyJson(value)].map((json) =>
    parseJson(json, 1024, plainNumber),
  )
  if (!isDeepStrictEqual(actual, expected)) refuse(`The test at ${quote(path)} failed`)
}

function transfer(backend: Backend, op: 'move' | 'copy', from: unknown, path: string): void {
  if (typeof from !== 'string') refuse(`The step "${op}" at ${quote(path)} needs a "from"`)
  const value = parseJson(render(backend, existing(backend, from)))
  if (op === 'move' && from === path) return
  if (op === 'move' && path.startsWith(`${from}/`)) refuse(`${quote(from)} cannot be moved into itself`)
  if (op === 'move') remove(backend, from)
  set(backend, path, value, 'add')
}

function remove(backend: Backend, path: string): void {
  if (path === '') refuse('A patch cannot remove the whole document; delete its key')
  existing(backend, path)
  const { parent, prop } = locate(backend, path)
  backend.delete(parent, prop)
}

function set(backend: Backend, path: string, value: unknown, op: 'add' | 'replace'): void {
  if (path === '') {
    if (!isObject(value)) refuse('The top of a document is an object')
    for (const name of backend.keys(ROOT)) if (!Object.hasOwn(value, name)) backend.delete(ROOT, name)
    fill(backend, ROOT, value, 1)
    return
  }
  if (op === 'replace') existing(backend, path)
  const place = locate(backend, path)
  put(backend, place, value, op === 'add' && typeof place.prop === 'number')
}

function put(backend: Backend, { parent, prop, depth }: Omit<Place, 'held'>, value: unknown, inserting: boolean): void {
  if (!String(prop).isWellFormed() || (typeof value === 'string' && !value.isWellFormed())) {
    refuse('Text in a document must be valid Unicode')
  }
  checkRoom(backend, 1 + (typeof value === 'string' ? value.length : 0))
  // Strings become text, as in Automerge's JavaScript API, so that they can be spliced.
  const blank = typeof value === 'string' ? '' : Array.isArray(value) ? [] : isObject(value) ? {} : undefined
  if (blank === undefined) {
    const [scalar, type] = toScalar(value) as [number, 'int']
    if (inserting) backend.insert(parent, Number(prop), scalar, type)
    else backend.put(parent, prop, scalar, type)
    return
  }
  if (depth >= MAX_VALUE_DEPTH && blank !== '') {
    throw new Refusal('too_large', `A document is at most ${MAX_VALUE_DEPTH} levels deep. Flatten it.`)
  }
  const id = inserting ? backend.insertObject(parent, Number(prop), blank) : backend.putObject(parent, prop, blank)
  if (typeof value === 'string') backend.splice(id, 0, 0, value)
  else fill(backend, id, value as object, depth + 1)
}

/** In sorted order, so that equal content gives an equal change. */
function fill(backend: Backend, parent: string, value: object, depth: number): void {
  const members = Array.isArray(value)
    ? [...value.entries()]
    : Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1))
  for (const [prop, member] of members) put(backend, { parent, prop, depth }, member, Array.isArray(value))
}

function toScalar(given: unknown): [value: unknown, type: string] {
  const value = given instanceof ExactNumber ? plainNumber(given.text) : given
  if (typeof value === 'number') return [value, Number.isSafeInteger(value) ? 'int' : 'f64']
  if (typeof value === 'bigint' && BigInt.asIntN(64, value) === value) return [value, 'int']
  if (value === null || typeof value === 'boolean') return [value, value === null ? 'null' : 'boolean']
  return refuse(
    `Automerge holds doubles and 64-bit integers, and ${String(given).slice(0, 40)} is neither; store it as text`,
  )
}

function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value) && !(value instanceof ExactNumber)
}

function existing(backend: Backend, path: string): Held {
  return (
    (path === '' ? ['map', ROOT] : locate(backend, path).held) ?? refuse(`The document has nothing at ${quote(path)}`)
  )
}

/** Follows a JSON Pointer. Its last step may name a new member, or the end of a list. */
function locate(backend: Backend, path: string): Place {
  if (!path.startsWith('/') || /~(?![01])/.test(path)) {
    refuse(`${quote(path)} is not a JSON Pointer, such as "/items/0/title"`)
  }
  let place: Place = { parent: ROOT, prop: '', depth: 0, held: ['map', ROOT] }
  for (const step of path.slice(1).split('/')) {
    const [type, id] = place.held ?? []
    const parent = String(id)
    let prop: string | number = step.replaceAll('~1', '/').replaceAll('~0', '~')
    if (type === 'list') {
      const length = backend.length(parent)
      prop = step === '-' ? length : /^(0|[1-9]\d*)$/.test(step) ? Number(step) : Number.NaN
      if (!(prop <= length)) refuse(`${quote(path)} names no place in a list of ${length}`)
    } else if (type !== 'map') {
      refuse(`The document has no object or list to hold ${quote(path)}`)
    }
    const held = (backend.getAll(parent, prop) as unknown as Held[]).at(-1)
    place = { parent, prop, depth: place.depth + 1, held }
  }
  return place
}

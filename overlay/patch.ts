import { isReceipt, keyOf } from '#crdt/cell-id'
import type { CellDiff } from '#crdt/diff'
import { fits } from '#crdt/fits'
import { compareText } from '#crdt/key'
import type { Edit } from '#crdt/operation'
import { bucketOf, type Scope } from '#crdt/scope'
import { belongs } from '#crdt/trim'
import { Json } from '#crdt/value'
import { type ReadonlyVector, Vector } from '#crdt/vector'
import { ANYWHERE, bucketAt, isPlace, placesOf, type Written } from '#crdt/writers'
import { cell, cellId } from './cell-shapes.ts'
import { type Entry, operationOf, type PatchEntry } from './entry.ts'
import {
  decode,
  dot,
  encode,
  expect,
  list,
  origin,
  seq,
  struct,
  type TypeOf,
  text,
  uint,
  vector,
  where,
} from './shape.ts'

export const stampHistory = list(list(struct({ origin, seq, weight: uint, covers: vector })))
export const cellDiffs = list(struct({ id: cellId, fresh: cell, standing: list(dot) }))
export const written = list(struct({ place: where(text, 'a bucket or a slot', isPlace), dots: vector }))

/**
 * A small diff, as an entry of the log. It says what the operations that it covers have left behind, so the node that
 * took the diff passes it on like an operation, and its neighbours need none of their own.
 */
const patch = struct({
  /** The rest of its maker's vector. Only a node that has all of that can apply it. */
  needs: vector,
  stamps: stampHistory,
  cells: cellDiffs,
  written,
})
export type Patch = TypeOf<typeof patch>

export function patchEntry(content: Patch, covers: ReadonlyVector, inherited: ReadonlyVector): PatchEntry {
  return { kind: 'patch', covers, inherited, body: encode(patch, content) }
}

export function patchOf(entry: PatchEntry): Patch {
  return decode(patch, entry.body)
}

/** What an entry writes. A patch's edits only say which cells and values it brings, and cannot be applied. */
export function editsOf(entry: Entry): readonly Edit[] {
  if (entry.kind !== 'patch') return entry.kind === 'gap' ? [] : operationOf(entry).edits
  return patchOf(entry).cells.flatMap(({ id, fresh }) =>
    fresh.map(({ payload }): Edit => ({ kind: 'write', id, payload })),
  )
}

export function bucketsPatchedBy({ cells, written }: Patch): string[] {
  const named = written.flatMap(({ place }) => bucketAt(place) ?? [])
  return [...new Set([...named, ...cells.flatMap(({ id }) => (isReceipt(id) ? [] : bucketOf(keyOf(id))))])]
}

/** The part of a patch's record of writers that concerns `scope`. */
export function writtenTo(scope: readonly string[], { written }: Patch): Written[] {
  const places = new Set([ANYWHERE, ...placesOf(scope)])
  return written.filter(({ place }) => places.has(place))
}

/** What a cloudlet of `scope` gets of a patch, once it `has` all that comes before it. */
export function trimPatch(entry: PatchEntry, scope: readonly string[], has: ReadonlyVector): PatchEntry {
  const whole = patchOf(entry)
  const written = writtenTo(scope, whole)
  const covers = written.reduce((all, { dots }) => all.join(dots), new Vector())
  const cells = whole.cells.flatMap(({ id, fresh, standing }) => {
    const held = fresh.filter((sibling) => belongs(scope, id, sibling.payload) && covers.covers(sibling))
    return held.length > 0 ? { id, fresh: held, standing } : []
  })
  return patchEntry({ needs: has.meet(whole.needs), stamps: [], cells, written }, covers, covers)
}

/** Passes on the cells of a diff or a patch, and refuses any that a node of `scope` could not store. */
export function* checkCells(cells: Iterable<CellDiff>, theirs: ReadonlyVector, scope: Scope): Iterable<CellDiff> {
  let last = ''
  for (const diff of cells) {
    expect(compareText(last, diff.id) < 0, 'cells in order')
    for (const sibling of diff.fresh) {
      expect(
        theirs.covers(sibling) && fits(diff.id, sibling.payload) && belongs(scope, diff.id, sibling.payload),
        'a sibling that fits its cell',
      )
      expect(!(sibling.payload instanceof Json) || sibling.payload.isValid(), 'JSON')
    }
    last = diff.id
    yield diff
  }
}

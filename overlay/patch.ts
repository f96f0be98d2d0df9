import type { CellDiff } from '#crdt/diff'
import { fits } from '#crdt/fits'
import { compareText } from '#crdt/key'
import type { Edit } from '#crdt/operation'
import type { Scope } from '#crdt/scope'
import { belongs } from '#crdt/trim'
import { Json } from '#crdt/value'
import type { ReadonlyVector } from '#crdt/vector'
import { cell, cellId } from './cell-shapes.ts'
import { type Entry, operationOf, type PatchEntry } from './entry.ts'
import { decode, dot, encode, expect, list, origin, seq, struct, type TypeOf, uint, vector } from './shape.ts'

export const stampHistory = list(list(struct({ origin, seq, weight: uint, covers: vector })))
export const cellDiffs = list(struct({ id: cellId, fresh: cell, standing: list(dot) }))

/**
 * A small diff, as an entry of the log. It says what the operations that it covers have left behind, so the node that
 * took the diff passes it on like an operation, and its neighbours need none of their own.
 */
const patch = struct({
  /** The rest of its maker's vector. Only a node that has all of that can apply it. */
  needs: vector,
  stamps: stampHistory,
  cells: cellDiffs,
})
export type Patch = TypeOf<typeof patch>

export function patchEntry(content: Patch, covers: ReadonlyVector, gaps: ReadonlyVector): PatchEntry {
  return { kind: 'patch', covers, gaps, body: encode(patch, content) }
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

/** What a cloudlet of `scope` gets of a patch, if anything. It cannot tell which operations it now has whole. */
export function trimPatch(entry: PatchEntry, scope: Scope): PatchEntry | undefined {
  const whole = patchOf(entry)
  const cells = whole.cells.flatMap(({ id, fresh, standing }) => {
    const held = fresh.filter(({ payload }) => belongs(scope, id, payload))
    return held.length > 0 ? { id, fresh: held, standing } : []
  })
  return cells.length > 0 ? patchEntry({ ...whole, cells }, entry.covers, entry.covers) : undefined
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

import { createHash } from 'node:crypto'
import { ORIGIN_LENGTH } from '#crdt/dot'
import { narrowRows, Renaming } from '#crdt/rewrite'
import type { WritableRows } from '#crdt/rows'
import { scope } from '#overlay/messages'
import { type TypeOf, union, vector } from '#overlay/shape'
import { type Checkpoint, jumpedTo } from './checkpoint.ts'

/** A change to all of a cloudlet's stored state, made while no replica runs on it. */
export const rewrite = union({
  narrow: { scope },
  /** Keeps what `cut` covers, writes the rest again under aliases, and remembers what the group has `givenUp`. */
  rejoin: { cut: vector, givenUp: vector },
})

export type Rewrite = TypeOf<typeof rewrite>

/** The old log speaks of the old state, so it goes, and peers that are behind get a diff. */
export function applyRewrite(rows: WritableRows, old: Checkpoint, change: Rewrite): Checkpoint {
  if (change.kind === 'narrow') {
    narrowRows(rows, change.scope)
    return {
      ...old,
      jumps: jumpedTo(old, old.vector),
      scope: change.scope,
      segments: [],
      logFloor: old.vector,
      gapFloor: old.vector,
    }
  }
  const epoch = Math.max(...change.givenUp.dots().map(({ seq }) => seq))
  const renaming = new Renaming(old.vector, change.cut, (origin) =>
    createHash('sha256')
      .update(JSON.stringify([origin, old.scope, epoch]))
      .digest('base64url')
      .slice(0, ORIGIN_LENGTH),
  )
  renaming.rows(rows)
  const renamed = renaming.vector(old.vector)
  return {
    ...old,
    jumps: jumpedTo(old, renamed),
    vector: renamed,
    segments: [],
    logFloor: renamed,
    tombstoneFloor: renaming.vector(old.tombstoneFloor),
    gapFloor: renaming.delivered(old.gapFloor),
    delivered: renaming.delivered(old.delivered),
    stamps: [],
    givenUp: old.givenUp.clone().join(change.givenUp),
  }
}

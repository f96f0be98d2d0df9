import { createHash } from 'node:crypto'
import { ORIGIN_LENGTH, type Origin } from '#crdt/dot'
import { narrowRows, Renaming } from '#crdt/rewrite'
import type { WritableRows } from '#crdt/rows'
import { scope } from '#overlay/contact'
import { joinRejoins, type Rejoin, rejoin } from '#overlay/rejoins'
import { type TypeOf, union, vector } from '#overlay/shape'
import { type Checkpoint, jumpedTo } from './checkpoint.ts'

/** A change to all of a cloudlet's stored state, made while no replica runs on it. */
export const rewrite = union({
  narrow: { scope },
  /** Writes all that `kept` does not cover again under aliases, and remembers the rejoin. */
  rejoin: { rejoin, kept: vector },
})

export type Rewrite = TypeOf<typeof rewrite>

export function aliasOf(origin: Origin, { scope, epoch }: Rejoin): Origin {
  return createHash('sha256')
    .update(JSON.stringify([origin, scope, epoch]))
    .digest('base64url')
    .slice(0, ORIGIN_LENGTH)
}

/** The old log speaks of the old state, so it goes, and peers that are behind get a diff. */
export function applyRewrite(rows: WritableRows, old: Checkpoint, change: Rewrite): Checkpoint {
  if (change.kind === 'narrow') {
    narrowRows(rows, change.scope)
    return {
      ...old,
      ...jumpedTo(old, old.vector),
      scope: change.scope,
      segments: [],
      logFloor: old.vector,
      gapFloor: old.vector,
    }
  }
  const renaming = new Renaming(old.vector, change.kept, (origin) => aliasOf(origin, change.rejoin))
  renaming.rows(rows)
  const renamed = renaming.vector(old.vector)
  return {
    ...old,
    ...jumpedTo(old, renamed),
    vector: renamed,
    segments: [],
    logFloor: renamed,
    tombstoneFloor: renaming.vector(old.tombstoneFloor),
    gapFloor: renaming.delivered(old.gapFloor),
    delivered: renaming.delivered(old.delivered),
    stamps: [],
    rejoins: joinRejoins(old.rejoins ?? [], [change.rejoin]),
  }
}

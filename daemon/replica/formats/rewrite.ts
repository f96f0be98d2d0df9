import { createHash } from 'node:crypto'
import { ORIGIN_LENGTH, type Origin } from '#crdt/dot'
import { markingPending } from '#crdt/query/indexes'
import { narrowRows, Renaming } from '#crdt/rewrite'
import type { WritableRows } from '#crdt/rows'
import { withSendOnly } from '#crdt/scope'
import { scope } from '#overlay/contact'
import { joinRejoins, type Rejoin, rejoin } from '#overlay/rejoins'
import { type TypeOf, union, vector } from '#overlay/shape'
import { type Checkpoint, jumpedTo, unplacedIn } from './checkpoint.ts'

/** A change to all of a cloudlet's stored state, made while no replica runs on it. */
export const rewrite = union({
  narrow: { scope, sendOnly: scope },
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
    narrowRows(rows, withSendOnly(change.scope, change.sendOnly))
    return {
      ...old,
      ...jumpedTo(old, old.vector),
      scope: change.scope,
      segments: [],
      logFloor: old.vector,
      inherited: old.vector,
    }
  }
  const renaming = new Renaming(old.vector, change.kept, (origin) => aliasOf(origin, change.rejoin))
  renaming.rows(markingPending(rows, old.indexes))
  const renamed = renaming.vector(old.vector)
  return {
    ...old,
    ...jumpedTo(old, renamed),
    vector: renamed,
    segments: [],
    logFloor: renamed,
    tombstoneFloor: renaming.vector(old.tombstoneFloor),
    inherited: renaming.delivered(old.inherited),
    delivered: renaming.delivered(old.delivered),
    unplaced: renaming.vector(unplacedIn(old)),
    stamps: [],
    rejoins: joinRejoins(old.rejoins ?? [], [change.rejoin]),
  }
}

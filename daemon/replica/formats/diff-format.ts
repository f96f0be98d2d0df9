import { type CellDiff, diffCells, mergeCells, type Want } from '#crdt/diff'
import type { Rows, WritableRows } from '#crdt/rows'
import { holdsAll, type Scope } from '#crdt/scope'
import { joinHistories } from '#crdt/stamps'
import { NOTHING } from '#crdt/vector'
import { payloadBytes } from '#overlay/cell-shapes'
import { scope } from '#overlay/contact'
import type { PatchEntry } from '#overlay/entry'
import { cellDiffs, checkCells, patchEntry, stampHistory } from '#overlay/patch'
import { bool, decode, encode, expect, Nicknames, type Shape, struct, type TypeOf, union, vector } from '#overlay/shape'
import { type Checkpoint, jumpedTo } from './checkpoint.ts'

const BLOCK_BYTES = 64 * 1024

export const want: Shape<Want> = struct({ base: vector, scope, forkFrom: scope })

/** A diff is a `head`, any number of `cells` in order of id, and an `end`. A backup is a diff from nothing. */
const block = union({
  /** `partial` if the sender is a cloudlet. */
  head: { want, vector, tombstoneFloor: vector, gapFloor: vector, partial: bool, complete: bool, stamps: stampHistory },
  cells: { cells: cellDiffs },
  end: {},
})

export function* diffBlocks(rows: Rows, from: Checkpoint, asked: Want): Iterable<Uint8Array> {
  const names = new Nicknames()
  const { vector, tombstoneFloor, gapFloor, stamps } = from
  // A diff speaks only for the buckets that both hold.
  const wanted = { ...asked, scope: from.scope ?? asked.scope }
  const complete = !wanted.base.coversAll(tombstoneFloor)
  const partial = from.scope !== undefined
  yield encode(
    block,
    { kind: 'head', want: wanted, vector, tombstoneFloor, gapFloor, partial, complete, stamps },
    names,
  )

  let cells: CellDiff[] = []
  let bytes = 0
  for (const diff of diffCells(rows, wanted, complete)) {
    cells.push(diff)
    bytes += diff.fresh.reduce((sum, sibling) => sum + payloadBytes(sibling.payload), diff.id.length + 16)
    if (bytes < BLOCK_BYTES) continue
    yield encode(block, { kind: 'cells', cells }, names)
    cells = []
    bytes = 0
  }
  yield encode(block, { kind: 'cells', cells }, names)
  yield encode(block, { kind: 'end' })
}

type Head = Extract<TypeOf<typeof block>, { kind: 'head' }>

/** Its cells are read only as they are asked for. */
function readDiff(blocks: Iterable<Uint8Array>, held: Scope): { head: Head; cells: Iterable<CellDiff> } {
  const names = new Nicknames()
  const source = blocks[Symbol.iterator]()
  const next = (): TypeOf<typeof block> => {
    const { done, value } = source.next()
    expect(!done, 'more of the diff')
    return decode(block, value, names)
  }
  function* cells(): Iterable<CellDiff> {
    for (let part = next(); part.kind !== 'end'; part = next()) {
      expect(part.kind === 'cells', 'cells')
      yield* part.cells
    }
  }
  const head = next()
  expect(head.kind === 'head', 'the head of a diff')
  expect(!held || holdsAll(head.want.scope, held), 'a diff that leaves out nothing of ours')
  return { head, cells: cells() }
}

/** A diff as an entry for the log of a node of scope `held`. A complete one, or a fork, speaks of more than it lists. */
export function toPatch(blocks: Iterable<Uint8Array>, held: Scope): PatchEntry | undefined {
  const { head, cells } = readDiff(blocks, held)
  const { base, forkFrom } = head.want
  if (head.complete || forkFrom) return undefined
  const covers = head.vector.beyond(base)
  const needs = head.vector.meet(base)
  const stamps = head.stamps.filter((chain) => chain.some((stamp) => !base.covers(stamp)))
  const gaps = head.partial ? head.gapFloor.beyond(base) : held ? covers : NOTHING
  return patchEntry({ needs, stamps, cells: [...cells] }, covers, gaps)
}

/** Merges a diff into `rows`, and returns their new checkpoint. If it throws, roll the rows back. */
export function mergeBlocks(rows: WritableRows, into: Checkpoint, blocks: Iterable<Uint8Array>): Checkpoint {
  const { head, cells } = readDiff(blocks, into.scope)
  const { base, scope: spoken, forkFrom } = head.want
  expect(into.vector.coversAll(base), 'a diff made for a vector that we cover')
  expect(into.scope || into.vector.coversAll(head.gapFloor), 'a diff that leaves out nothing of ours')
  // We have skipped the operations of the new buckets and will not be sent them again, so the sender must have had
  // them all.
  expect(!forkFrom || (into.scope && spoken && head.vector.coversAll(into.gapFloor)), 'a fork that fills our gaps')
  const held = forkFrom ? spoken : into.scope

  mergeCells(rows, checkCells(cells, head.vector, held), {
    ours: into.vector,
    theirs: head.vector,
    complete: head.complete,
    scope: spoken,
    forkFrom,
  })

  const merged = into.vector.clone().join(head.vector)
  const gained = head.vector.beyond(into.vector)
  return {
    ...into,
    ...jumpedTo(into, merged),
    scope: held,
    vector: merged,
    gapFloor: held ? into.gapFloor.clone().join(head.partial ? head.gapFloor : gained) : into.gapFloor,
    tombstoneFloor: into.tombstoneFloor.clone().join(head.tombstoneFloor),
    stamps: joinHistories(into.stamps, head.stamps),
    // The jump: we now have operations that are in no log of ours. A peer that lacks them gets its own diff.
    logFloor: forkFrom ? merged : into.logFloor.clone().join(gained),
  }
}

import { type CellDiff, type DiffSource, diffCells, mergeCells, type Want } from '#crdt/diff'
import { markingPending } from '#crdt/query/indexes'
import type { WritableRows } from '#crdt/rows'
import { holdsAll, type Scope, withSendOnly } from '#crdt/scope'
import { joinHistories } from '#crdt/stamps'
import { NOTHING, type ReadonlyVector } from '#crdt/vector'
import { ANYWHERE, noteWrites, placeOfBucket, placesOf, Writers, type Written, writerRowId } from '#crdt/writers'
import { payloadBytes } from '#overlay/cell-shapes'
import { scope } from '#overlay/contact'
import type { PatchEntry } from '#overlay/entry'
import { cellDiffs, checkCells, patchEntry, stampHistory, written } from '#overlay/patch'
import {
  bool,
  decode,
  encode,
  expect,
  Nicknames,
  optional,
  type Shape,
  struct,
  type TypeOf,
  union,
  vector,
} from '#overlay/shape'
import { type Checkpoint, jumpedTo, unplacedIn } from './checkpoint.ts'

const BLOCK_BYTES = 64 * 1024
const DOT_BYTES = 16

export const want: Shape<Want> = struct({
  base: vector,
  scope,
  forkFrom: scope,
  sendOnly: scope,
  byBucket: optional(bool),
})

/** A diff is a `head`, any number of `cells` in order of id, any of `written`, and an `end`. A backup is a diff from nothing. */
const block = union({
  /** `partial` if the sender is a cloudlet. */
  head: {
    want,
    vector,
    tombstoneFloor: vector,
    inherited: vector,
    partial: bool,
    complete: bool,
    stamps: stampHistory,
    lineage: optional(vector),
  },
  cells: { cells: cellDiffs },
  end: {},
  /** Only if the head's `want` is `byBucket`. */
  written: { written },
})

type Block = TypeOf<typeof block>
type Head = Extract<Block, { kind: 'head' }>

/** What the sender of a diff needs to know of it. */
export const diffSummary = struct({ vector, inherited: vector })
export type DiffSummary = TypeOf<typeof diffSummary>

/** Its blocks are made as they are asked for. */
export function makeDiff(
  rows: DiffSource,
  from: Checkpoint,
  asked: Want,
): DiffSummary & { blocks: Iterable<Uint8Array> } {
  const writers = new Writers(rows, from.vector, unplacedIn(from))
  const head = headOf(writers, from, asked)
  const { base, scope: spoken, sendOnly, forkFrom, byBucket } = head.want
  function* blocks(): Iterable<Uint8Array> {
    const names = new Nicknames()
    yield encode(block, head, names)
    const cellBytes = ({ id, fresh }: CellDiff): number =>
      fresh.reduce((sum, sibling) => sum + payloadBytes(sibling.payload), id.length + DOT_BYTES)
    for (const cells of inBlocks(diffCells(rows, head.want, head), cellBytes)) {
      yield encode(block, { kind: 'cells', cells }, names)
    }
    const all = writers.beyond(withSendOnly(spoken, sendOnly), forkFrom ? NOTHING : base, BLOCK_BYTES / DOT_BYTES)
    for (const some of byBucket ? inBlocks(all, ({ place, dots }) => place.length + DOT_BYTES * dots.size) : []) {
      yield encode(block, { kind: 'written', written: some }, names)
    }
    yield encode(block, { kind: 'end' })
  }
  return { vector: head.vector, inherited: head.inherited, blocks: blocks() }
}

function headOf(writers: Writers, from: Checkpoint, asked: Want): Head {
  const { base, scope: theirs, sendOnly } = asked
  const isDown = theirs !== undefined && !holdsAll(theirs, from.scope)
  let { vector, tombstoneFloor, inherited, stamps } = from
  if (isDown && asked.byBucket) {
    vector = writers.of(theirs).meet(vector).join(base.meet(vector))
    tombstoneFloor = writers.within(theirs, tombstoneFloor)
    inherited = from.scope ? vector : NOTHING
    stamps = []
  }
  return {
    kind: 'head',
    // A diff speaks only for the buckets that both hold.
    want: { ...asked, scope: isDown ? theirs : from.scope },
    vector,
    tombstoneFloor,
    inherited,
    partial: from.scope !== undefined,
    complete: !base.coversAll(tombstoneFloor),
    stamps,
    lineage: sendOnly && writers.at(sendOnly.map(placeOfBucket)),
  }
}

function* inBlocks<T>(items: Iterable<T>, bytesOf: (item: T) => number): Iterable<T[]> {
  let some: T[] = []
  let bytes = 0
  for (const item of items) {
    some.push(item)
    bytes += bytesOf(item)
    if (bytes < BLOCK_BYTES) continue
    yield some
    some = []
    bytes = 0
  }
  yield some
}

interface ReadDiff {
  readonly head: Head
  /** Whether the sender has fewer buckets than we. */
  readonly isFromBelow: boolean
  /** These two are read as they are asked for, in this order. */
  readonly cells: Iterable<CellDiff>
  readonly written: Iterable<Written>
}

function readDiff(blocks: Iterable<Uint8Array>, held: Scope): ReadDiff {
  const names = new Nicknames()
  const source = blocks[Symbol.iterator]()
  const next = (): Block => {
    const { done, value } = source.next()
    expect(!done, 'more of the diff')
    return decode(block, value, names)
  }
  const head = next()
  expect(head.kind === 'head', 'the head of a diff')
  const { base, scope: spoken, forkFrom, byBucket } = head.want
  const isFromBelow = !holdsAll(spoken, held)
  expect(!isFromBelow || holdsAll(held, spoken), 'a diff whose buckets contain ours, or lie within them')

  let part: Block = head
  function* cells(): Iterable<CellDiff> {
    for (part = next(); part.kind === 'cells'; part = next()) yield* part.cells
  }
  function* all(vector: ReadonlyVector): Iterable<Written> {
    for (; part.kind === 'written'; part = next()) {
      for (const each of part.written) expect(vector.coversAll(each.dots), 'writers that the diff covers')
      yield* part.written
    }
    expect(part.kind === 'end', 'the end of a diff')
    // Format 1 does not say who wrote what.
    const places = byBucket ? [] : isFromBelow && spoken ? placesOf(spoken) : [ANYWHERE]
    for (const place of places) yield { place, dots: vector.beyond(forkFrom ? NOTHING : base) }
  }
  return { head, isFromBelow, cells: cells(), written: all(head.vector) }
}

/** What a node of scope `held` inherits by a diff, beyond what it `has`. */
function inheritedBy(head: Head, held: Scope, has: ReadonlyVector): ReadonlyVector {
  return head.partial ? head.inherited.beyond(has) : held ? head.vector.beyond(has) : NOTHING
}

/**
 * A diff as an entry for the log of a node of scope `held`. A complete one, or a fork, speaks of more than it lists.
 * One from a device that only sends is merged by another rule.
 */
export function toPatch(blocks: Iterable<Uint8Array>, held: Scope): PatchEntry | undefined {
  const { head, cells, written } = readDiff(blocks, held)
  const { base, forkFrom, sendOnly } = head.want
  if (head.complete || forkFrom || sendOnly) return undefined
  const needs = head.vector.meet(base)
  const stamps = head.stamps.filter((chain) => chain.some((stamp) => !base.covers(stamp)))
  const patch = { needs, stamps, cells: [...cells], written: [...written] }
  return patchEntry(patch, head.vector.beyond(base), inheritedBy(head, held, base))
}

/** Merges a diff into `rows`, and returns their new checkpoint. If it throws, roll the rows back. */
export function mergeBlocks(rows: WritableRows, into: Checkpoint, blocks: Iterable<Uint8Array>): Checkpoint {
  const { head, isFromBelow, cells, written } = readDiff(blocks, into.scope)
  const { base, scope: spoken, forkFrom, sendOnly } = head.want
  expect(into.vector.coversAll(base), 'a diff made for a vector that we cover')
  expect(!isFromBelow || into.vector.coversAll(head.inherited), 'a diff that leaves out nothing of ours')
  // We have skipped the operations of the new buckets and will not be sent them again, so the sender must have had
  // them all.
  const isWhole = into.scope && spoken && !isFromBelow && head.vector.coversAll(into.inherited)
  expect(!forkFrom || isWhole, 'a fork that fills our gaps')
  const held = forkFrom ? spoken : into.scope

  mergeCells(
    markingPending(rows, into.indexes),
    checkCells(cells, head.vector, withSendOnly(isFromBelow ? spoken : held, sendOnly)),
    {
      ...head.want,
      ours: into.vector,
      theirs: head.vector,
      lineage: head.lineage,
      complete: head.complete,
    },
  )
  const had = forkFrom ? NOTHING : into.vector
  const unplaced = unplacedIn(into).clone()
  for (const { place, dots } of written) {
    if (place === ANYWHERE) unplaced.join(dots.beyond(had))
    for (const [origin, last] of place === ANYWHERE ? [] : dots.beyond(had).entries()) {
      noteWrites(rows, writerRowId(place, origin), had.get(origin) + 1, last, into.logFloor.get(origin))
    }
  }

  const merged = into.vector.clone().join(head.vector)
  return {
    ...into,
    ...jumpedTo(into, merged),
    scope: held,
    vector: merged,
    unplaced,
    inherited: into.inherited.clone().join(inheritedBy(head, held, into.vector)),
    tombstoneFloor: into.tombstoneFloor.clone().join(head.tombstoneFloor),
    stamps: joinHistories(into.stamps, head.stamps),
    // The jump: we now have operations that are in no log of ours. A peer that lacks them gets its own diff.
    logFloor: forkFrom ? merged : into.logFloor.clone().join(head.vector.beyond(into.vector)),
  }
}

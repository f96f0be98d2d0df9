import type { CellId } from '#crdt/cell-id'
import { mergeCells } from '#crdt/diff'
import type { Dot, Origin } from '#crdt/dot'
import { Layer } from '#crdt/layer'
import { applyOperation, type Operation } from '#crdt/operation'
import type { Rows } from '#crdt/rows'
import { type ReadonlyVector, Vector } from '#crdt/vector'
import { ANYWHERE, type Place, placesWrittenBy, writerRowId } from '#crdt/writers'
import { type Entry, entryBytes, type OperationEntry, type PatchEntry } from '#overlay/entry'
import type { Patch } from '#overlay/patch'

/** One group commit in the making. Nobody but its own tasks sees it until it is on disk. */
export class Draft {
  readonly rows: Layer
  readonly entries: Entry[] = []
  readonly operations: Operation[] = []
  readonly patches: Patch[] = []
  /** What the group adds to the node's vector. */
  readonly gained = new Vector()
  /** Of that, what has come from above. */
  readonly inherited = new Vector()
  /** What it adds to the record of writers, by row, and what counts as written anywhere. */
  readonly written = new Map<CellId, { first: number; last: number }>()
  readonly unplaced = new Vector()
  bytes = 0
  /** Whether there is more in it than stamps. */
  hasWrites = false

  constructor(
    rows: Rows,
    private readonly vector: ReadonlyVector,
  ) {
    this.rows = new Layer(rows)
  }

  /** The sequence number that `origin`'s next operation must have. */
  nextSeq(origin: Origin): number {
    return (this.gained.get(origin) || this.vector.get(origin)) + 1
  }

  coversAll(dots: ReadonlyVector): boolean {
    return this.gained.coversAll(dots.beyond(this.vector))
  }

  /** The node must cover what the patch needs. */
  patch(entry: PatchEntry, patch: Patch): void {
    const ours = this.vector.clone().join(this.gained)
    if (ours.coversAll(entry.covers)) return
    mergeCells(this.rows, patch.cells, { ours, theirs: patch.needs.clone().join(entry.covers), complete: false })
    this.entries.push(entry)
    this.patches.push(patch)
    this.gained.join(entry.covers.beyond(ours))
    this.inherited.join(entry.inherited.beyond(ours))
    for (const { place, dots } of patch.written) {
      for (const dot of dots.beyond(ours).dots()) this.#noteWrite(place, dot, ours.get(dot.origin) + 1)
    }
    this.hasWrites = true
    this.bytes += entryBytes(entry)
  }

  apply(entry: OperationEntry, operation: Operation): void {
    applyOperation(this.rows, operation)
    this.record(entry, operation)
  }

  /** Passes over operations that have nothing in them for this node. */
  skip(dots: ReadonlyVector): void {
    const gap: Entry = { kind: 'gap', covers: dots.beyond(this.vector).beyond(this.gained) }
    if (gap.covers.size === 0) return
    this.entries.push(gap)
    this.gained.join(gap.covers)
    this.inherited.join(gap.covers)
    this.hasWrites = true
    this.bytes += entryBytes(gap)
  }

  /** Adds an operation whose edits are in `rows` already. */
  record(entry: OperationEntry, operation: Operation): void {
    this.entries.push(entry)
    this.operations.push(operation)
    this.gained.add(entry)
    if (entry.inherited) this.inherited.add(entry)
    for (const place of placesWrittenBy(operation)) this.#noteWrite(place, entry, entry.seq)
    this.hasWrites ||= operation.edits.length > 0
    this.bytes += entryBytes(entry)
  }

  #noteWrite(place: Place, { origin, seq }: Dot, first: number): void {
    if (place === ANYWHERE) {
      this.unplaced.raise(origin, seq)
      return
    }
    const id = writerRowId(place, origin)
    const known = this.written.get(id)
    if (known) known.last = Math.max(known.last, seq)
    else this.written.set(id, { first, last: seq })
  }
}

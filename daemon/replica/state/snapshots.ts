import { type CellId, isIndexEntry, isReceipt, keyOf } from '#crdt/cell-id'
import { Layer } from '#crdt/layer'
import { entriesOf, type Index, isReady } from '#crdt/query/indexes'
import type { Row, Rows } from '#crdt/rows'
import { isWriterRow } from '#crdt/writers'
import { payloadBytes } from '#overlay/cell-shapes'

/** For all snapshots together. Writers never wait, so beyond it the largest is dropped. */
const MAX_BYTES = 16 * 2 ** 20
const OVERHEAD_BYTES = { row: 48, sibling: 96 }

/** The keys under one prefix as they were at one moment: the store, under a layer of what has changed since. */
export interface Snapshot {
  readonly rows: Layer
  readonly prefix: string
  readonly timeMs: number
  /** Those that were ready at its opening, and have not been dropped since. It keeps the entries of no others. */
  indexes: readonly Index[]
  bytes: number
  /** Why it can no longer be read. */
  goneBecause?: string
}

/** The open snapshots of one store. */
export class Snapshots {
  readonly #open = new Set<Snapshot>()
  #bytes = 0

  constructor(private readonly store: Rows & { readonly indexes: readonly Index[] }) {}

  open(prefix: string, timeMs: number): Snapshot {
    const indexes = this.store.indexes.filter(isReady)
    const snapshot = { rows: new Layer(this.store), prefix, timeMs, indexes, bytes: 0 }
    this.#open.add(snapshot)
    return snapshot
  }

  close(snapshot: Snapshot, because: string): void {
    if (!this.#open.delete(snapshot)) return
    this.#bytes -= snapshot.bytes
    Object.assign(snapshot, { goneBecause: because, rows: new Layer(this.store) })
  }

  closeAll(because: string): void {
    for (const snapshot of this.#open) this.close(snapshot, because)
  }

  indexesChanged(): void {
    for (const each of this.#open) each.indexes = each.indexes.filter((index) => this.store.indexes.includes(index))
  }

  /** Call it before a row changes. */
  keep(id: CellId): void {
    if (this.#open.size === 0 || isReceipt(id) || isWriterRow(id)) return
    let old: Row | undefined
    for (const snapshot of this.#open) {
      if (!keyOf(id).startsWith(snapshot.prefix) || snapshot.rows.changes.get(id)) continue
      if (isIndexEntry(id) && !snapshot.indexes.some((index) => id.startsWith(entriesOf(index)))) continue
      old ??= this.store.get(id)
      snapshot.rows.set(id, old)
      const bytes = old.cell.reduce(
        (sum, { payload }) => sum + OVERHEAD_BYTES.sibling + payloadBytes(payload),
        OVERHEAD_BYTES.row + id.length,
      )
      snapshot.bytes += bytes
      this.#bytes += bytes
    }
    while (this.#bytes > MAX_BYTES) {
      const largest = [...this.#open].reduce((a, b) => (b.bytes > a.bytes ? b : a))
      this.close(largest, 'too much has been written since it was opened')
    }
  }
}

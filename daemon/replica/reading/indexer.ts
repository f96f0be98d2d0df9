import { type CellId, headId, isHead, keyOf, pendingId } from '#crdt/cell-id'
import { quote, Refusal } from '#crdt/errors'
import { BEFORE_ALL_EXPIRY, entriesOf, type Index, isReady } from '#crdt/query/indexes'
import { type DocumentViewer, Reader } from '#crdt/read'
import { EMPTY } from '#crdt/rows'
import type { Committer } from '../commit/committer.ts'
import type { Store } from '../state/store.ts'

const MAX_INDEXES = 16
/** A slice ends after so many rows, where a document counts for more. */
const SLICE = { rows: 512, rowsPerDocument: 32 }

export type IndexDefinition = Pick<Index, 'name' | 'prefix' | 'fields'>
export type IndexStatus = IndexDefinition & { readonly ready: boolean }

/**
 * Does in the background what a commit does not: it builds new indexes, clears away dropped ones, and catches up with
 * the pending keys, which are documents and those that a diff has changed.
 */
export class Indexer {
  #isRunning = false
  /** How far the present pass over the pending keys, and over each dropped index, has come. */
  readonly #passes = new Map<string, CellId>()

  constructor(
    private readonly store: Store,
    private readonly committer: Committer,
    private readonly documents: DocumentViewer,
    private readonly isShortOfRoom: () => boolean,
  ) {}

  list(): IndexStatus[] {
    return this.store.indexes
      .filter(({ isDropped }) => !isDropped)
      .map((index) => ({ name: index.name, prefix: index.prefix, fields: index.fields, ready: isReady(index) }))
  }

  /** Replaces any other index of that name. */
  define({ name, prefix, fields }: IndexDefinition): Promise<void> {
    return this.#change((indexes) => {
      const others = this.list().filter((each) => each.name !== name)
      const old = this.list().find((each) => each.name === name)
      if (JSON.stringify([old?.prefix, old?.fields]) === JSON.stringify([prefix, fields])) return indexes
      if (others.length >= MAX_INDEXES) {
        throw new Refusal('too_large', `This node has ${MAX_INDEXES} indexes, which is the limit. Drop one first.`)
      }
      const number = Math.max(0, ...indexes.map((each) => each.number)) + 1
      return [...without(indexes, name), { number, name, prefix, fields, builtTo: '' }]
    })
  }

  drop(name: string): Promise<void> {
    return this.#change((indexes) => {
      if (this.list().some((each) => each.name === name)) return without(indexes, name)
      throw new Refusal('not_found', `This node has no index ${quote(name)}. "coppice index list" shows them.`)
    })
  }

  tick(): void {
    if (!this.#isRunning && this.#hasWork) void this.#run()
  }

  get #hasWork(): boolean {
    return this.store.hasPending || this.#passes.size > 0 || !this.store.indexes.every(isReady)
  }

  /** A merge reads the list from the checkpoint, so it must not change during one. A full disk saves it later. */
  #change(edit: (indexes: readonly Index[]) => readonly Index[]): Promise<void> {
    const { committer, store } = this
    return committer.checkpointer.inTurn(async (save) => {
      await committer.between(() => store.setIndexes(edit(store.indexes)))
      await save().catch((error) => (error instanceof Refusal ? undefined : Promise.reject(error)))
    })
  }

  async #run(): Promise<void> {
    this.#isRunning = true
    while (await this.committer.between(() => this.committer.allowsUnlogged && this.#slice()));
    this.#isRunning = false
  }

  /** Says whether there is more to do at once. Keys that become pending during a pass wait for the next tick. */
  #slice(): boolean {
    const { store } = this
    const dropped = store.indexes.find(({ isDropped }) => isDropped)
    const building = store.indexes.find((index) => !isReady(index))
    if (dropped) {
      if (!this.#pass(entriesOf(dropped))) store.setIndexes(store.indexes.filter((index) => index !== dropped))
      return true
    }
    if (this.isShortOfRoom()) return false
    if (building) {
      const builtTo = this.#visit(headId(building.prefix), building.builtTo)
      store.setIndexes(store.indexes.map((index) => (index === building ? { ...index, builtTo } : index)))
      return true
    }
    if (!this.#passes.has(pendingId(''))) store.hasPending = false
    return this.#pass(pendingId(''))
  }

  /** Says whether the pass has further to go. */
  #pass(prefix: string): boolean {
    const last = this.#visit(prefix, this.#passes.get(prefix))
    if (last === undefined) this.#passes.delete(prefix)
    else this.#passes.set(prefix, last)
    return last !== undefined
  }

  /** Brings the keys of some rows up to date, and removes those rows unless they are heads. Returns where to go on. */
  #visit(prefix: string, after: CellId | undefined): CellId | undefined {
    const { store } = this
    const reader = new Reader(store, BEFORE_ALL_EXPIRY, this.documents)
    let work = 0
    for (const [id, row] of store.scan(prefix, after)) {
      const head = isHead(id) ? row : store.get(headId(keyOf(id)))
      const isDone = store.reindex(keyOf(id), head, reader)
      if (!isHead(id) && (isDone || id !== pendingId(keyOf(id)))) store.unlogged.set(id, EMPTY)
      work += head.summary?.roots ? SLICE.rowsPerDocument : 1
      if (work >= SLICE.rows || reader.isSpent || store.pressure >= 2) return id
    }
    return undefined
  }
}

function without(indexes: readonly Index[], name: string): Index[] {
  return indexes.map((index) => (index.name === name ? { ...index, isDropped: true } : index))
}

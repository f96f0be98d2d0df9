import { Refusal } from '#crdt/errors'
import type { Query } from '#crdt/query/plan'
import { Selection } from '#crdt/query/selection'
import type { NewReader } from '#crdt/read'
import { type Environment, nextTurn } from '../ports/environment.ts'
import type { Snapshot } from '../state/snapshots.ts'
import type { Store } from '../state/store.ts'

const MAX_SNAPSHOTS = 64
/** Of the queries that take more than one slice. */
const MAX_RUNNING = 32
/** A query starts again when its snapshot or its index is dropped. */
const TRIES = 3

export interface Selecting<T> {
  readonly query: Query
  /** How many places to find. With 0, it counts all. */
  readonly most: number
  /** The id of a user's snapshot. */
  readonly snapshot?: string | undefined
  readonly signal?: AbortSignal | undefined
  /** Called while the state that was searched can still be read. */
  finish(selection: Selection, snapshot: Snapshot): T
}

/** Reads that last longer than one turn: users' snapshots, and queries, each of which runs on a snapshot. */
export class Queries {
  readonly #named = new Map<string, { readonly snapshot: Snapshot; readonly cancel: () => void }>()
  #running = 0
  #isStopped = false

  constructor(
    private readonly env: Pick<Environment, 'clock' | 'newId'>,
    private readonly store: Store,
    private readonly newReader: NewReader,
  ) {}

  /** Returns its id. */
  openSnapshot(forMs: number): string {
    const { clock, newId } = this.env
    for (const [id, { snapshot }] of this.#named) if (snapshot.goneBecause) this.closeSnapshot(id)
    if (this.#named.size >= MAX_SNAPSHOTS) {
      throw new Refusal('overloaded', `This node has ${MAX_SNAPSHOTS} snapshots open. Close some, or retry shortly.`)
    }
    const id = newId() + newId()
    const snapshot = this.store.snapshots.open('', clock.timeMs())
    this.#named.set(id, { snapshot, cancel: clock.after(forMs, () => this.closeSnapshot(id)) })
    return id
  }

  /** Says whether it was open. */
  closeSnapshot(id: string): boolean {
    const named = this.#named.get(id)
    const wasOpen = named !== undefined && !named.snapshot.goneBecause
    named?.cancel()
    if (named) this.store.snapshots.close(named.snapshot, 'it has been closed, or its time is over')
    this.#named.delete(id)
    return wasOpen
  }

  snapshot(id: string): Snapshot {
    const snapshot = this.#named.get(id)?.snapshot
    if (snapshot && !snapshot.goneBecause) return snapshot
    const cause =
      snapshot?.goneBecause ?? 'its time is over, it was closed, or it is from another node or an earlier run'
    throw new Refusal('snapshot_gone', `The snapshot is gone: ${cause}. Open another, and read again.`)
  }

  async select<T>({ query, most, snapshot: id, signal, finish }: Selecting<T>): Promise<T> {
    const { snapshots } = this.store
    for (let tries = 1; ; tries++) {
      const snapshot = id === undefined ? snapshots.open(query.prefix, this.env.clock.timeMs()) : this.snapshot(id)
      try {
        const selection = new Selection(query, most, () => this.newReader(snapshot.rows, snapshot.timeMs))
        const slices = selection.run(snapshot.indexes)
        const isSound = (): boolean =>
          !snapshot.goneBecause && (!selection.index || snapshot.indexes.includes(selection.index))
        if (!slices.next().done) await this.#complete(slices, isSound, signal)
        if (isSound()) return finish(selection, snapshot)
        if (id === undefined && tries === TRIES) {
          throw new Refusal(
            'overloaded',
            'The keys changed too much while this query ran. Give it an index or a longer prefix, or retry.',
          )
        }
      } finally {
        if (id === undefined) snapshots.close(snapshot, 'its query is over')
      }
    }
  }

  stop(): void {
    for (const id of this.#named.keys()) this.closeSnapshot(id)
    this.#isStopped = true
  }

  async #complete(slices: Iterator<void>, isSound: () => boolean, signal: AbortSignal | undefined): Promise<void> {
    if (this.#running >= MAX_RUNNING) {
      throw new Refusal(
        'overloaded',
        `This node is running ${MAX_RUNNING} long queries. Add an index, or retry shortly.`,
      )
    }
    this.#running++
    try {
      do {
        // They take turns, so that many hold up other work no longer than one.
        for (let turn = 0; turn < this.#running; turn++) await nextTurn(this.env.clock)
        if (this.#isStopped || signal?.aborted) throw new Refusal('draining', 'The query was cut short. Retry it.')
      } while (isSound() && !slices.next().done)
    } finally {
      this.#running--
    }
  }
}

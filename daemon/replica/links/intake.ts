import { formatDot } from '#crdt/dot'
import { type Lineage, withLineage } from '#crdt/lineage'
import type { Operation } from '#crdt/operation'
import type { Scope } from '#crdt/scope'
import { isEditWithin } from '#crdt/trim'
import { NOTHING } from '#crdt/vector'
import {
  addEntry,
  type Entry,
  entryBytes,
  entryOf,
  isInherited,
  MAX_BODY_BYTES,
  type OperationEntry,
  operationOf,
  type PatchEntry,
} from '#overlay/entry'
import { checkCells, type Patch, patchOf } from '#overlay/patch'
import type { Progress } from '#overlay/progress'
import { expect, Malformed } from '#overlay/shape'
import { WINDOW_BYTES } from '#overlay/window'
import type { Committer, Task } from '../commit/committer.ts'
import type { Draft } from '../state/draft.ts'
import type { Channel } from './channel.ts'

/** More than an honest sender's window lets it have in flight. */
const MAX_WAITING_BYTES = 2 * WINDOW_BYTES.most + 2 * MAX_BODY_BYTES

type Arrival =
  | { readonly entry: OperationEntry; readonly operation: Operation }
  | { readonly entry: PatchEntry; readonly patch: Patch }
  | Extract<Entry, { kind: 'gap' }>

export interface OperationCounts {
  received: number
  /** Of those received, the ones that we had already. */
  duplicates: number
}

/** What a link may bring. */
export interface Bounds {
  /** The buckets that both ends store. */
  readonly scope: Scope
  /** False on a full node, and for what comes up. */
  readonly mayInherit: boolean
}

/** The receiving end of a feed: hands what arrives to the committer, in order. */
export class Intake {
  readonly counts: OperationCounts = { received: 0, duplicates: 0 }
  /** Called when what has arrived is on our disk. */
  onStored: () => void = () => {}
  /** Of a sender with buckets that it only sends. */
  lineage: Lineage | undefined
  #waitingBytes = 0
  #isVoid = false

  constructor(
    private readonly channel: Channel,
    private readonly progress: Progress,
    private readonly committer: Committer,
    private readonly totals: OperationCounts,
    private readonly bounds: Bounds,
  ) {}

  entries(entries: readonly Entry[]): void {
    this.committer.submitRemote(this.prepare(entries))
  }

  /** Checks what has arrived, and makes the task that applies it. */
  prepare(entries: readonly Entry[]): Task {
    const arrivals = entries.map((entry) => this.#validate(entry))
    const bytes = entries.reduce((sum, entry) => sum + entryBytes(entry), 0)
    this.#waitingBytes += bytes
    expect(this.#waitingBytes <= MAX_WAITING_BYTES, 'a sender that keeps to its window')
    // A node only sends what it has on disk.
    for (const entry of entries) addEntry(this.progress.confirmed, entry)

    const operations = entries.filter(({ kind }) => kind === 'operation').length
    return {
      stage: (draft) => {
        const duplicates = this.#isVoid ? 0 : this.#stage(draft, arrivals)
        return () => {
          this.#waitingBytes -= bytes
          this.onStored()
          for (const counts of [this.counts, this.totals]) {
            counts.received += operations
            counts.duplicates += duplicates
          }
        }
      },
    }
  }

  /** Runs `action` once all that has arrived so far is durable and visible. */
  afterwards(action: () => void): void {
    this.committer.submitRemote({ stage: () => action })
  }

  /** Drops all that is still waiting, because something it depends on will not be applied. */
  cancel(): void {
    this.#isVoid = true
  }

  #validate(entry: Entry): Arrival {
    const { scope, mayInherit } = this.bounds
    if (entry.kind === 'patch') {
      const patch = patchOf(entry)
      const cells = [...checkCells(patch.cells, patch.needs.clone().join(entry.covers), scope)]
      expect(
        patch.written.every(({ dots }) => entry.covers.coversAll(dots)),
        'writers that the patch covers',
      )
      return { entry, patch: { ...patch, cells } }
    }
    expect(mayInherit || !isInherited(entry), 'whole operations')
    if (entry.kind === 'gap') return entry
    const operation = operationOf(entry)
    expect(!scope || operation.edits.every((edit) => isEditWithin(scope, edit)), 'edits within our buckets')
    return { entry, operation }
  }

  /** Returns the number of duplicates. */
  #stage(draft: Draft, arrivals: readonly Arrival[]): number {
    const { mayInherit } = this.bounds
    let duplicates = 0
    for (const arrival of arrivals) {
      if ('covers' in arrival) {
        draft.skip(arrival.covers)
        continue
      }
      if ('patch' in arrival) {
        const { entry, patch } = arrival
        if (!draft.coversAll(patch.needs) || !(mayInherit || draft.coversAll(entry.inherited))) {
          this.#breakOff('a hole before a patch')
          break
        }
        draft.patch(mayInherit ? entry : { ...entry, inherited: NOTHING }, patch)
        continue
      }
      const { entry, operation } = arrival
      const expected = draft.nextSeq(entry.origin)
      // What comes from above skips the operations of other buckets.
      if (entry.seq > expected && !entry.inherited) {
        this.#breakOff(`a hole before ${formatDot(entry)}`)
        break
      }
      if (entry.seq < expected) {
        duplicates++
        continue
      }
      const whole = this.lineage ? withLineage(draft.rows, operation, this.lineage) : operation
      draft.apply(whole === operation ? entry : entryOf(whole), whole)
    }
    return duplicates
  }

  /** Never skip: the next link to this peer starts again from our vector. */
  #breakOff(cause: string): void {
    this.cancel()
    this.channel.reject(new Malformed(cause))
  }
}

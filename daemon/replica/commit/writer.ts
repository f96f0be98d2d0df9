import type { Dot, Origin } from '#crdt/dot'
import { Refusal } from '#crdt/errors'
import { Layer } from '#crdt/layer'
import type { Stamp } from '#crdt/stamps'
import { Batch } from '#crdt/write'
import { entryOf, MAX_BODY_BYTES } from '#overlay/entry'
import { Documents } from '../../documents/documents.ts'
import type { Environment } from '../ports/environment.ts'
import type { Draft } from '../state/draft.ts'
import type { Committer, LocalTask } from './committer.ts'

export interface CommitOptions extends Pick<LocalTask, 'bytes' | 'essential'> {
  readonly stamp?: Stamp
}

/**
 * Fills a batch. It may instead return an earlier operation that has done the same, and then none is made. `restart`
 * drops the batch, and gives an empty one.
 */
// biome-ignore lint/suspicious/noConfusingVoidType: most builders have nothing to return
export type Builder = (batch: Batch, restart: () => Batch) => Dot | void

export interface Committed extends Dot {
  /** Whether this is the earlier operation that the builder returned. */
  readonly repeated: boolean
}

/** Makes this run's own operations. */
export class Writer {
  /**
   * Drawn afresh at each start, and in no vector until its first write. So a restored backup or a cloned
   * disk can never use a sequence number twice.
   */
  readonly origin: Origin
  readonly documents: Documents

  constructor(
    private readonly env: Environment,
    private readonly committer: Committer,
  ) {
    this.origin = env.newId()
    this.documents = new Documents(this.origin)
  }

  /** Commits the operation that `build` fills, and resolves once it is durable and visible. */
  commit({ bytes, essential, stamp }: CommitOptions, build: Builder): Promise<Committed> {
    return new Promise((resolve, fail) => {
      this.committer.submitLocal({
        bytes,
        essential,
        fail,
        stage: (draft) => {
          const dot = this.#stage(draft, build, stamp)
          return () => resolve(dot)
        },
      })
    })
  }

  #stage(draft: Draft, build: Builder, stamp: Stamp | undefined): Committed {
    const dot = { origin: this.origin, seq: draft.nextSeq(this.origin) }
    const timeMs = this.env.clock.timeMs()
    let rows = new Layer(draft.rows)
    let batch = new Batch(rows, dot, timeMs, this.documents)
    const earlier = build(batch, () => {
      rows = new Layer(draft.rows)
      batch = new Batch(rows, dot, timeMs, this.documents)
      return batch
    })
    if (earlier) return { origin: earlier.origin, seq: earlier.seq, repeated: true }
    const operation = stamp ? { ...batch.operation, stamp } : batch.operation
    const entry = entryOf(operation)
    if (entry.body.length > MAX_BODY_BYTES) {
      throw new Refusal('too_large', 'This write is too large to replicate as one operation. Split it into several.')
    }
    draft.rows.absorb(rows)
    draft.record(entry, operation)
    return { ...dot, repeated: false }
  }
}

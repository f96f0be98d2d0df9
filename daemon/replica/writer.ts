import type { Dot, Origin } from '#crdt/dot'
import { Refusal } from '#crdt/errors'
import { Layer } from '#crdt/layer'
import { Batch } from '#crdt/write'
import { entryOf, MAX_BODY_BYTES } from '#overlay/entry'
import type { Committer } from './committer.ts'
import type { Draft } from './draft.ts'
import type { Environment } from './environment.ts'

/** Makes this run's own operations. */
export class Writer {
  /**
   * Drawn afresh at each start, and in no vector until its first write. So a restored backup or a cloned
   * disk can never use a sequence number twice.
   */
  readonly origin: Origin

  constructor(
    private readonly env: Environment,
    private readonly committer: Committer,
  ) {
    this.origin = env.newId()
  }

  /** Commits the operation that `build` fills, and resolves once it is durable and visible. */
  commit(bytes: number, build: (batch: Batch) => void): Promise<Dot> {
    return new Promise((resolve, fail) => {
      this.committer.submitLocal({
        bytes,
        fail,
        stage: (draft) => {
          const dot = this.#stage(draft, build)
          return () => resolve(dot)
        },
      })
    })
  }

  #stage(draft: Draft, build: (batch: Batch) => void): Dot {
    const dot = { origin: this.origin, seq: draft.nextSeq(this.origin) }
    const rows = new Layer(draft.rows)
    const batch = new Batch(rows, dot, this.env.clock.timeMs())
    build(batch)
    const entry = entryOf(batch.operation)
    if (entry.body.length > MAX_BODY_BYTES) {
      throw new Refusal('too_large', 'This write is too large to replicate as one operation. Split it into several.')
    }
    draft.rows.absorb(rows)
    draft.record(entry, batch.operation)
    return dot
  }
}

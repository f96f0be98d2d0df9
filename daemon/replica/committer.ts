import { Refusal } from '#crdt/errors'
import { Checkpointer } from './checkpointer.ts'
import type { Draft } from './draft.ts'
import { coalesce, type Environment } from './environment.ts'
import type { Stage } from './storage.ts'
import type { Store } from './store.ts'

/** A group takes no more tasks beyond either size, which bounds how long it holds the event loop. */
const GROUP = { rows: 4096, bytes: 2 * 2 ** 20 }
/** Local writes beyond this are refused. Each link bounds its own tasks by its window. */
const QUEUE = { tasks: 4096, bytes: 32 * 2 ** 20 }
/** Commits wait while checkpoints are this far behind. */
const MAX_PRESSURE = 2
/** A write of the first size waits for a checkpoint if the changes in memory would pass the second. */
const LARGE_WRITE = { bytes: 4 * 2 ** 20, roomBytes: 20 * 2 ** 20 }
const DISK_RETRY_MS = 1000

export interface Task {
  /**
   * Adds to the group, and returns what to do once that is durable and visible. A task from a link is staged
   * again if the disk was full.
   */
  stage(draft: Draft): () => void
}

export interface LocalTask extends Task {
  readonly bytes: number
  /** Reads depend on it, so it is never pushed back, and on a full disk it may use the reserve. */
  readonly essential?: boolean | undefined
  /** The task changed nothing. `stage` may throw a `Refusal` too, if it has not touched the draft. */
  fail(refusal: Refusal): void
}

interface Group {
  readonly local: readonly LocalTask[]
  readonly remote: readonly Task[]
  readonly effects: ReadonlyArray<() => void>
}

export interface CommitListener {
  /** A group became visible, or, without a draft, a diff did. */
  committed(draft: Draft | undefined, elapsedMs: number): void
  /** The disk is full or damaged. */
  refused(refusal: Refusal): void
}

/**
 * The one loop that changes a node's state: stage what is waiting, sync it to the log, then show it.
 * Whatever arrives during a sync forms the next group, so a slow disk makes groups larger, not more.
 */
export class Committer {
  readonly checkpointer: Checkpointer
  #local: LocalTask[] = []
  #localBytes = 0
  /** Essential tasks that a full disk has refused in company. They try again on their own. */
  #rescued: LocalTask[] = []
  #remote: Task[] = []
  #pauses: Array<() => void> = []
  #running = false
  /** After the disk has refused them, tasks from links wait until then, and go without local ones. */
  #remoteRetryAt: number | undefined
  #merging = false
  #state: 'open' | 'held' | 'closed' = 'open'
  readonly #wake: () => void

  constructor(
    private readonly env: Environment,
    private readonly store: Store,
    private readonly listener: CommitListener,
  ) {
    this.#wake = coalesce(env.clock, () => void this.#run())
    this.checkpointer = new Checkpointer(env.clock, store, {
      between: (action) => this.between(action),
      wake: this.#wake,
      retryLater: () => this.#retryLater(),
      refused: (refusal) => listener.refused(refusal),
    })
  }

  /** Whether operations from links are waiting for their turn. */
  get isBacklogged(): boolean {
    return this.#remote.length > 0 || this.#merging
  }

  get isMerging(): boolean {
    return this.#merging
  }

  /** Unlogged changes would be lost in a merge, and must not swell memory while checkpoints are behind. */
  get allowsUnlogged(): boolean {
    return this.#state === 'open' && !this.#merging && this.store.pressure < MAX_PRESSURE
  }

  /** Resolves when memory has room for a write of `bytes`, or no checkpoint can make any now. */
  async makeRoom(bytes: number): Promise<void> {
    if (bytes < LARGE_WRITE.bytes || this.store.heldBytes + bytes <= LARGE_WRITE.roomBytes || this.#merging) return
    await this.checkpointer.save().catch((error) => {
      if (!(error instanceof Refusal)) throw error
    })
  }

  submitLocal(task: LocalTask): void {
    const isFull = this.#local.length >= QUEUE.tasks || this.#localBytes + task.bytes > QUEUE.bytes
    if (isFull && this.#local.length > 0 && !task.essential) {
      task.fail(new Refusal('overloaded', 'Writes are arriving faster than this node can commit them. Retry shortly.'))
      return
    }
    this.#local.push(task)
    this.#localBytes += task.bytes
    this.#wake()
  }

  submitRemote(task: Task): void {
    this.#remote.push(task)
    this.#wake()
  }

  /** Runs `action` while no draft is open. */
  between<T>(action: () => T): Promise<Awaited<T>> {
    return new Promise((resolve, reject) => {
      this.#pauses.push(() => {
        try {
          resolve(action() as Awaited<T>)
        } catch (error) {
          reject(error)
        }
      })
      this.#wake()
    })
  }

  /**
   * Merges a staged diff, off the event loop. Local writes go on meanwhile, and are replayed on the result.
   * Operations from links wait, from this call on, since those behind the diff depend on it.
   */
  merge(stage: Stage, onProgress: (bytes: number) => void, onFailure: (error: unknown) => void): Promise<void> {
    this.#merging = true
    return this.checkpointer.inTurn(async (save) => {
      try {
        await save()
        await stage.merge(this.env.clock.timeMs(), onProgress)
      } catch (error) {
        stage.discard()
        this.#merging = false
        return onFailure(error)
      }
      await this.between(() => {
        stage.discard()
        this.store.reload()
        this.#merging = false
        this.listener.committed(undefined, 0)
      })
    })
  }

  /** Commits nothing more until the function that it resolves to is called. */
  hold(): Promise<() => void> {
    return this.between(() => {
      this.#state = 'held'
      return () => {
        this.#state = 'open'
        this.#wake()
      }
    })
  }

  /** Saves a last checkpoint, and never touches the disk again. It rejects if the disk refuses the checkpoint. */
  async close(): Promise<void> {
    await this.hold()
    try {
      await this.checkpointer.save()
    } finally {
      this.#state = 'closed'
      for (const task of [...this.#rescued, ...this.#local]) {
        task.fail(new Refusal('draining', 'This node is restarting. Retry shortly.'))
      }
    }
  }

  /** Resolves once the local writes submitted so far have had their answer. */
  settled(): Promise<void> {
    if (this.#state !== 'open') return Promise.resolve()
    return new Promise((resolve) => {
      this.#local.push({ bytes: 0, stage: () => resolve, fail: () => resolve() })
      this.#wake()
    })
  }

  async #run(): Promise<void> {
    if (this.#running || this.#state === 'closed') return
    for (const pause of this.#pauses.splice(0)) pause()
    if (this.#state !== 'open') return
    if (this.store.pressure >= 1) this.checkpointer.request()
    const isPressed = this.store.pressure >= MAX_PRESSURE
    if (isPressed) this.#setAsideWhilePressed()

    const startedAt = this.env.clock.now()
    const draft = this.store.draft()
    const essential = isPressed || this.#rescued.length > 0
    const { local, remote, effects } = essential ? this.#stageRescued(draft) : this.#stage(draft, startedAt)
    if (effects.length === 0) return
    this.#running = true
    const refusal = await this.#write(draft, essential)
    if (refusal) {
      this.#refuse(local, refusal, !essential)
      this.#remote = [...remote, ...this.#remote]
      // It may have been a local write that did not fit.
      if (remote.length > 0) this.#remoteRetryAt = local.length > 0 ? startedAt : this.#retryLater()
    } else {
      if (remote.length > 0) this.#remoteRetryAt = undefined
      if (draft.entries.length > 0) {
        this.store.publish(draft)
        this.listener.committed(draft, this.env.clock.now() - startedAt)
      }
      for (const effect of effects) effect()
    }
    this.#running = false
    this.#wake()
  }

  async #write(draft: Draft, essential: boolean): Promise<Refusal | undefined> {
    if (draft.entries.length === 0) return undefined
    try {
      await this.store.log.write(draft.entries, essential)
      return undefined
    } catch (error) {
      if (!(error instanceof Refusal)) throw error
      this.listener.refused(error)
      return error
    }
  }

  /** Memory is full of changes. Writes wait for the checkpoint, unless the disk is refusing that. */
  #setAsideWhilePressed(): void {
    const { refusal } = this.checkpointer
    if (refusal) this.#refuse(this.#takeLocal(this.#local.length), refusal, true)
    this.#rescued.push(...this.#local.filter((task) => task.essential))
    this.#local = this.#local.filter((task) => !task.essential)
  }

  #refuse(tasks: readonly LocalTask[], refusal: Refusal, rescue: boolean): void {
    for (const task of tasks) {
      if (rescue && task.essential) this.#rescued.push(task)
      else task.fail(refusal)
    }
  }

  #stageRescued(draft: Draft): Group {
    const local = this.#rescued.splice(0)
    return { local, remote: [], effects: local.map((task) => stageLocal(task, draft)) }
  }

  /** Takes tasks from the two queues in turn, so that neither starves the other. */
  #stage(draft: Draft, now: number): Group {
    const effects: Array<() => void> = []
    const remoteCount = this.#merging || now < (this.#remoteRetryAt ?? now) ? 0 : this.#remote.length
    const localCount = remoteCount > 0 && this.#remoteRetryAt !== undefined ? 0 : this.#local.length
    let turn = 0
    for (; turn < Math.max(localCount, remoteCount); turn++) {
      if (draft.bytes >= GROUP.bytes || draft.rows.changes.size >= GROUP.rows) break
      const remote = turn < remoteCount && this.#remote[turn]
      const local = turn < localCount && this.#local[turn]
      if (remote) effects.push(remote.stage(draft))
      if (local) effects.push(stageLocal(local, draft))
    }
    return {
      local: this.#takeLocal(Math.min(turn, localCount)),
      remote: this.#remote.splice(0, Math.min(turn, remoteCount)),
      effects,
    }
  }

  #takeLocal(count: number): LocalTask[] {
    const tasks = this.#local.splice(0, count)
    for (const task of tasks) this.#localBytes -= task.bytes
    return tasks
  }

  #retryLater(): number {
    this.env.clock.after(DISK_RETRY_MS + 1, this.#wake)
    return this.env.clock.now() + DISK_RETRY_MS
  }
}

function stageLocal(task: LocalTask, draft: Draft): () => void {
  try {
    return task.stage(draft)
  } catch (error) {
    if (!(error instanceof Refusal)) throw error
    // The refusal may rest on an earlier write of this group, which nobody may learn of before the sync.
    return () => task.fail(error)
  }
}

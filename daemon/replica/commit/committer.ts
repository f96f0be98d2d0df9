import { Refusal } from '#crdt/errors'
import { coalesce, type Environment } from '../ports/environment.ts'
import { diskFull, type Stage } from '../ports/storage.ts'
import type { Draft } from '../state/draft.ts'
import type { Store } from '../state/store.ts'
import { Checkpointer } from './checkpointer.ts'
import { Headroom, onlyDeletes } from './headroom.ts'

/** A group takes no more tasks beyond either size, which bounds how long it holds the event loop. */
const GROUP = { rows: 4096, bytes: 2 * 2 ** 20 }
/** Local writes beyond this are refused. Each link bounds its own tasks by its window. */
const QUEUE = { tasks: 4096, bytes: 32 * 2 ** 20 }
/** Commits wait while checkpoints are this far behind. On a full disk deletes go on, since they are the way out. */
const MAX_PRESSURE = { usual: 2, full: 8 }
/** A write of the first size waits for a checkpoint if the changes in memory would pass the second. */
const LARGE_WRITE = { bytes: 4 * 2 ** 20, roomBytes: 20 * 2 ** 20 }
const DISK_RETRY_MS = 1000

export interface Task {
  /** Adds to the group, and returns what to do once that is durable and visible. On a full disk it is called again. */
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

export interface MergeHooks {
  /** A small diff may be a task like any other. */
  asTask(): Promise<Task | undefined>
  onProgress(bytes: number): void
  onFailure(error: unknown): void
}

export interface CommitListener {
  /** A group is on disk, and is about to become visible. */
  committing(draft: Draft): void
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
  readonly headroom: Headroom
  #local: LocalTask[] = []
  #localBytes = 0
  /** Essential tasks, which go ahead while the others wait for a checkpoint. */
  #rescued: LocalTask[] = []
  #remote: Task[] = []
  #pauses: Array<() => void> = []
  #running = false
  /** After the disk has refused them, tasks from links wait until then. */
  #remoteRetryAt = 0
  /** After the disk has refused a group, this many tasks go one by one, so that each gets its own answer. */
  #singly = 0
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
    this.headroom = new Headroom(env, store, {
      checkpointer: this.checkpointer,
      whenOpen: (action) => this.between(() => (this.#state === 'open' && !this.#merging ? action() : undefined)),
      wake: this.#wake,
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
    return this.#state === 'open' && !this.#merging && this.store.pressure < MAX_PRESSURE.usual
  }

  /** Resolves when memory has room for a write of `bytes`, or no checkpoint can make any now. */
  async makeRoom(bytes: number): Promise<void> {
    if (bytes < LARGE_WRITE.bytes || this.store.heldBytes + bytes <= LARGE_WRITE.roomBytes || this.#merging) return
    await this.checkpointer.saveIfPossible()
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
  async merge(stage: Stage, { asTask, onProgress, onFailure }: MergeHooks): Promise<void> {
    const fail = (error: unknown): void => {
      stage.discard()
      this.#merging = false
      this.#wake()
      onFailure(error)
    }
    this.#merging = true
    let task: Task | undefined
    try {
      task = await asTask()
    } catch (error) {
      return fail(error)
    }
    if (task) {
      this.#merging = false
      return new Promise((resolve) => {
        this.#remote.unshift(task, { stage: () => resolve })
        this.#wake()
      })
    }
    return this.checkpointer.inTurn(async (save) => {
      try {
        await save()
        await stage.merge(this.env.clock.timeMs(), onProgress)
      } catch (error) {
        return fail(error)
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
    const isStuck = this.checkpointer.refusal?.code === 'disk_full'
    const isWaiting = this.headroom.isMaking || this.store.pressure >= MAX_PRESSURE[isStuck ? 'full' : 'usual']
    if (isWaiting) this.#setAsideWhileWaiting()

    const startedAt = this.env.clock.now()
    const draft = this.store.draft()
    const essential = isWaiting || this.#rescued.length > 0
    const group = essential ? this.#stageRescued(draft) : this.#stage(draft, startedAt)
    if (group.effects.length === 0) return
    this.#running = true
    const isRemote = group.local.length === 0
    const fits = essential || draft.entries.length === 0 || this.headroom.fits(draft, isRemote)
    if (!fits && this.headroom.make(draft, isRemote)) {
      this.#putBack(group)
    } else {
      const mayUseReserve = onlyDeletes(draft)
      const wasSaving = this.checkpointer.isBusy
      const refusal = fits || mayUseReserve ? await this.#write(draft, mayUseReserve) : diskFull()
      // A checkpoint can take the last byte for a moment. That is no reason to refuse a delete.
      if (refusal && mayUseReserve && (wasSaving || this.checkpointer.isBusy)) this.headroom.forgetAttempt()
      if (!refusal) this.#publish(draft, group, startedAt)
      else if (!essential && refusal.code === 'disk_full' && this.headroom.make(draft, isRemote)) this.#putBack(group)
      else this.#refuse(group, refusal, essential)
    }
    this.#running = false
    this.#wake()
  }

  async #write(draft: Draft, mayUseReserve: boolean): Promise<Refusal | undefined> {
    if (draft.entries.length === 0) return undefined
    try {
      await this.store.log.write(draft.entries, mayUseReserve)
      return undefined
    } catch (error) {
      if (!(error instanceof Refusal)) throw error
      return error
    }
  }

  #publish(draft: Draft, { effects }: Group, startedAt: number): void {
    if (draft.entries.length > 0) {
      this.listener.committing(draft)
      this.store.publish(draft)
      this.headroom.committed(draft)
      this.listener.committed(draft, this.env.clock.now() - startedAt)
    }
    for (const effect of effects) effect()
  }

  #refuse(group: Group, refusal: Refusal, isFinal: boolean): void {
    if (group.effects.length > 1 && !isFinal) {
      this.#singly = group.effects.length
      this.#putBack(group)
      return
    }
    this.listener.refused(refusal)
    for (const task of group.local) task.fail(refusal)
    this.#putBack({ ...group, local: [] })
    if (group.remote.length > 0) this.#remoteRetryAt = this.#retryLater()
  }

  #putBack({ local, remote }: Group): void {
    this.#local = [...local, ...this.#local]
    for (const task of local) this.#localBytes += task.bytes
    this.#remote = [...remote, ...this.#remote]
  }

  /** Writes wait for room on the disk, or for a checkpoint to make some in memory, unless the disk is refusing that. */
  #setAsideWhileWaiting(): void {
    this.#rescued.push(...this.#local.filter((task) => task.essential))
    this.#local = this.#local.filter((task) => !task.essential)
    const { refusal } = this.checkpointer
    if (refusal && !this.headroom.isMaking) for (const task of this.#takeLocal(this.#local.length)) task.fail(refusal)
  }

  #stageRescued(draft: Draft): Group {
    const local = this.#rescued.splice(0)
    return { local, remote: [], effects: local.map((task) => stageLocal(task, draft)) }
  }

  /** Takes tasks from the two queues in turn, so that neither starves the other. */
  #stage(draft: Draft, now: number): Group {
    const effects: Array<() => void> = []
    let remoteCount = this.#merging || now < this.#remoteRetryAt ? 0 : this.#remote.length
    let localCount = this.#local.length
    if (this.#singly > 0) {
      this.#singly--
      remoteCount = Math.min(1, remoteCount)
      localCount = Math.min(1 - remoteCount, localCount)
    }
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

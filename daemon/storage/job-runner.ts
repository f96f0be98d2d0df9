import { once } from 'node:events'
import { createRequire } from 'node:module'
import { Worker } from 'node:worker_threads'
import { type ErrorCode, Refusal } from '#crdt/errors'
import { Malformed } from '#overlay/shape'
import type { JobContext, jobs } from './jobs.ts'

type Jobs = typeof jobs
type ParametersOf<Name extends keyof Jobs> = Jobs[Name] extends (context: JobContext, ...rest: infer Rest) => unknown
  ? Rest
  : never

export interface JobRequest {
  readonly name: keyof Jobs
  readonly parameters: unknown[]
}

export interface WorkerData {
  readonly databasePath: string
  /** Shared. Once its one element is set, the thread gives up each job at its next statement. */
  readonly abandoned: Int32Array
}

export type JobReply =
  | { readonly kind: 'progress'; readonly amount: number }
  | { readonly kind: 'done'; readonly result: unknown }
  | { readonly kind: 'refused'; readonly code: ErrorCode; readonly message: string }
  | { readonly kind: 'malformed'; readonly message: string }

/** A thread costs some 15 MiB, so one that has nothing to do ends. */
const IDLE_MS = 3000

interface Pending {
  resolve(result: unknown): void
  reject(error: unknown): void
  onProgress: ((amount: number) => void) | undefined
}

/** Runs jobs in order on one thread, which it starts when needed. */
export class JobRunner {
  #worker: Worker | undefined
  #abandoned: Int32Array = new Int32Array()
  /** Resolves when the threads that have been told to end have. */
  #ended: Promise<unknown> = Promise.resolve()
  #idleTimer: NodeJS.Timeout | undefined
  readonly #pending: Pending[] = []

  constructor(private readonly databasePath: string) {}

  run<Name extends keyof Jobs>(
    name: Name,
    parameters: ParametersOf<Name>,
    onProgress?: (amount: number) => void,
    /** Among the parameters, those to be moved to the thread and not copied. */
    moved: readonly Uint8Array[] = [],
  ): Promise<ReturnType<Jobs[Name]>> {
    clearTimeout(this.#idleTimer)
    this.#worker ??= this.#spawn()
    this.#worker.postMessage(
      { name, parameters } satisfies JobRequest,
      moved.map(({ buffer }) => buffer as ArrayBuffer),
    )
    return new Promise((resolve, reject) => this.#pending.push({ resolve, reject, onProgress }))
  }

  /**
   * Ends the thread. A job in progress is rolled back, and never answered. The thread is asked and not terminated,
   * since terminating it inside SQLite's bindings aborts the process.
   */
  async close(): Promise<void> {
    clearTimeout(this.#idleTimer)
    const worker = this.#worker
    this.#worker = undefined
    if (worker) {
      this.#pending.length = 0
      Atomics.store(this.#abandoned, 0, 1)
      worker.removeAllListeners('message').postMessage('close')
      this.#ended = Promise.all([this.#ended, once(worker, 'exit')]).then(() => {})
    }
    await this.#ended
  }

  #spawn(): Worker {
    this.#abandoned = new Int32Array(new SharedArrayBuffer(4))
    const worker = new Worker(createRequire(import.meta.url).resolve('#worker'), {
      workerData: { databasePath: this.databasePath, abandoned: this.#abandoned } satisfies WorkerData,
      execArgv: [],
      resourceLimits: { maxYoungGenerationSizeMb: 6 },
    })
    worker.on('message', (reply: JobReply) => this.#receive(reply))
    worker.on('error', (error) => {
      this.#worker = undefined
      for (const { reject } of this.#pending.splice(0)) reject(error)
    })
    return worker
  }

  #receive(reply: JobReply): void {
    if (reply.kind === 'progress') {
      this.#pending[0]?.onProgress?.(reply.amount)
      return
    }
    const job = this.#pending.shift()
    if (this.#pending.length === 0) this.#idleTimer = setTimeout(() => void this.close(), IDLE_MS).unref()
    if (reply.kind === 'done') job?.resolve(reply.result)
    else if (reply.kind === 'refused') job?.reject(new Refusal(reply.code, reply.message))
    else job?.reject(new Malformed(reply.message))
  }
}

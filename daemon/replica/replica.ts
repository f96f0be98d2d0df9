import type { Dot } from '#crdt/dot'
import { Refusal } from '#crdt/errors'
import { Reader } from '#crdt/read'
import { HOW_TO_RECOVER } from '#crdt/rows'
import { valueBytes } from '#crdt/value'
import type { Write } from '#crdt/write'
import type { Contact, Member } from '#overlay/messages'
import { Collector, type Retention } from './collector.ts'
import { Committer } from './committer.ts'
import type { Draft } from './draft.ts'
import type { Environment } from './environment.ts'
import type { OperationCounts } from './intake.ts'
import { Mesh } from './mesh.ts'
import { Store } from './store.ts'
import { Warnings } from './warnings.ts'
import { Writer } from './writer.ts'

const TICK_MS = 100
/** A tick this late means that we were frozen, and that our neighbours' silence is our own doing. */
const FROZEN_MS = 2000

export interface ReplicaOptions extends Retention, Omit<Member, 'peer'> {
  readonly seeds: readonly string[]
  /** The peers that this node knew before it last stopped. */
  readonly contacts: readonly Contact[]
}

/** Told of each group as it becomes visible, and, without a draft, of each merged diff. */
export type CommitObserver = (draft: Draft | undefined, elapsedMs: number) => void

/** One node, without its IO. The daemon and the simulator both run this. */
export class Replica {
  readonly self: Member
  readonly store: Store
  readonly committer: Committer
  readonly writer: Writer
  readonly mesh: Mesh
  readonly warnings: Warnings
  readonly operations: OperationCounts = { received: 0, duplicates: 0 }
  readonly observers = new Set<CommitObserver>()
  readonly collector: Collector
  #hasPeers: boolean
  #tickedAt: number
  #cancelTick = (): void => {}
  #stopping = false

  constructor(
    readonly env: Environment,
    readonly options: ReplicaOptions,
  ) {
    const { id, name, region, addresses, seeds, contacts } = options
    this.self = { id, name, region, addresses, peer: env.newId() }
    this.warnings = new Warnings(env)
    this.store = new Store(env, (segment) => this.#warnOfLogDamage(segment))
    this.committer = new Committer(env, this.store, { committed: (...commit) => this.#committed(...commit) })
    this.writer = new Writer(env, this.committer)
    this.mesh = new Mesh(this, this.self, this.warnings)
    this.#hasPeers = seeds.length + contacts.length > 0
    this.collector = new Collector(env, options, this.store, this.committer, {
      neededPosition: () =>
        Math.min(...Array.from(this.mesh.links, (link) => link.feed.position ?? Number.POSITIVE_INFINITY)),
      isShared: (dot) => !this.#hasPeers || this.mesh.isConfirmed(dot),
    })
    this.#tickedAt = env.clock.now()
  }

  start(): void {
    this.mesh.neighbourhood.start(this.options.seeds, this.options.contacts)
    this.#tick()
  }

  /** Finishes the writes in progress, and says goodbye to the neighbours. */
  async stop(): Promise<void> {
    this.#stopping = true
    await this.committer.settled()
    this.#cancelTick()
    this.mesh.neighbourhood.stop()
  }

  /** Applies `writes` as one atomic batch. Resolves once it is durable and visible. */
  write(writes: readonly Write[]): Promise<Dot> {
    if (this.#stopping) return Promise.reject(new Refusal('draining', 'This node is shutting down. Use another one.'))
    const bytes = writes.reduce((sum, write) => sum + 64 + ('value' in write ? valueBytes(write.value) : 0), 0)
    return this.writer.commit(bytes, (batch) => {
      for (const write of writes) batch.add(write)
    })
  }

  /** All that `look` reads comes from one causal cut. */
  read<T>(look: (reader: Reader) => T): T {
    return look(new Reader(this.store))
  }

  #committed(draft: Draft | undefined, elapsedMs: number): void {
    for (const observer of this.observers) observer(draft, elapsedMs)
    this.mesh.pump()
  }

  #tick(): void {
    const now = this.env.clock.now()
    if (now - this.#tickedAt > FROZEN_MS) for (const link of this.mesh.links) link.liveness.heard(now)
    this.#tickedAt = now
    this.#hasPeers ||= this.mesh.neighbourhood.links.size > 0
    this.mesh.tick(now)
    this.collector.tick(now)
    const trouble = this.committer.diskTrouble
    if (trouble) this.warnings.raise(trouble.code, trouble.message, 2 * TICK_MS)
    this.#cancelTick = this.env.clock.after(TICK_MS, () => this.#tick())
  }

  #warnOfLogDamage(segment: number): void {
    this.warnings.raise(
      'damaged_log',
      `Log segment ${segment} is damaged and was set aside. Peers supply what they have of it, and none is sent ` +
        `the damage. Run "coppice check". If it finds more: ${HOW_TO_RECOVER}`,
    )
  }
}

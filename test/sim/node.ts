import { Refusal } from '#crdt/errors'
import { bucketOf, holds } from '#crdt/scope'
import type { Write } from '#crdt/write'
import type { Draft } from '#daemon/replica/draft'
import { Host } from '#daemon/replica/host'
import type { Replica, ReplicaOptions } from '#daemon/replica/replica'
import { replicaStatus } from '#daemon/status'
import { Watches } from '#daemon/watch/watches'
import type { Entry } from '#overlay/entry'
import type { Contact } from '#overlay/messages'
import type { Applied, Recorded } from './checker.ts'
import { Disk } from './disk.ts'
import { plain } from './model.ts'
import type { Machine } from './network.ts'
import { Process } from './scheduler.ts'
import type { World } from './world.ts'

const EPOCH_MS = Date.UTC(2030, 0, 1)

export const DEFAULTS = {
  logRetentionMs: 3_600_000,
  retryWindowMs: 3_600_000,
  logMaxBytes: 64 * 2 ** 20,
  tombstoneRetentionMs: 7 * 86_400_000,
}

const dotsOf = (entry: Entry) => (entry.kind === 'gap' ? entry.covers.dots() : [entry])

/** A device: a disk that lasts, and a process that runs the shipped replica under the checker's eye. */
export class SimNode implements Machine {
  process: Process | undefined
  host!: Host
  watches!: Watches
  onConnection: Machine['onConnection']
  vanished = false
  sentBytes = 0
  disk = new Disk()
  /** What the checker has seen this node apply. */
  applied: Applied = []
  clockOffsetMs = 0
  contacts: Contact[] = []
  readonly logged: string[] = []
  /** The writes that are being handed to the replica, and what it has made of earlier ones. */
  #submitting: readonly Write[] = []
  readonly #staged = new Map<number, { timeMs: number; writes: readonly Write[] }>()

  constructor(
    readonly world: World,
    readonly name: string,
    readonly site: number,
    readonly options: Partial<ReplicaOptions>,
  ) {}

  get address(): string {
    return `${this.name}:7420`
  }

  get isUp(): boolean {
    return this.process !== undefined
  }

  get replica(): Replica {
    return this.host.replica
  }

  holds(key: string): boolean {
    return holds(this.replica.self.scope, bucketOf(key))
  }

  get status() {
    return replicaStatus(this.replica)
  }

  start(): this {
    const { scheduler, network, dice } = this.world
    const process = new Process(scheduler, () => Math.floor(EPOCH_MS + scheduler.now + this.clockOffsetMs))
    const log = (fields: object, message: string) => {
      if (this.logged.length < 1000) this.logged.push(`${message} ${JSON.stringify(fields)}`)
    }
    this.process = process
    this.vanished = false
    this.host = new Host(
      {
        clock: process,
        network: network.for(this, process),
        storage: this.disk.open(process, {
          appending: (entries) => this.#record(entries),
          synced: (entries) => this.#synced(entries),
        }),
        logger: { debug() {}, info() {}, warn: log, error: log },
        random: dice.next,
        newId: () => dice.id(),
      },
      {
        ...DEFAULTS,
        id: this.world.idOf(this.name),
        name: this.name,
        region: 'default',
        addresses: [this.address],
        seeds: [],
        contacts: this.contacts,
        ...this.options,
      },
      () => this.#adopt(),
    )
    this.host.start()
    return this
  }

  #adopt(): void {
    const before = this.applied
    this.applied = []
    this.#claim()
    this.world.checker.checkKept(this.name, before, this.applied)
    this.#watchWriter()
    this.replica.observers.add((draft) => this.#observe(draft))
    this.watches = new Watches(this.replica, 'AAAAAAAA')
    this.world.onStart?.(this)
  }

  /** Kills the process and drops what its disk had not synced. If `silent`, its peers' sockets stay open. */
  crash({ silent = false } = {}): void {
    if (!this.process) return
    const { network, dice } = this.world
    const saved = this.replica.mesh.neighbourhood.saved()
    if (saved.length > 0) this.contacts = saved
    this.process.alive = false
    this.watches.close()
    this.process = undefined
    this.vanished = silent
    this.disk.cutPower(dice)
    if (!silent) network.closeAll(this)
    for (const end of network.ends) if (end.host === this) end.vanish()
  }

  /** Swaps the disk of a node that is down, as when a backup is restored. */
  replaceDisk(disk: Disk): void {
    this.disk = disk
    this.applied = []
  }

  /** Resolves to nothing if the write is refused, and never if the node dies first. */
  async write(...writes: Write[]): Promise<Recorded | undefined> {
    try {
      const operation = this.world.checker.find(await this.submit(writes, () => this.replica.write(writes)))!
      if (!operation.durable) {
        this.world.checker.report('unsynced', `${operation} was acknowledged before it was on disk`)
      }
      operation.acknowledged = true
      return operation
    } catch (error) {
      if (error instanceof Refusal) return undefined
      throw error
    }
  }

  /** Lets the checker know that the operation which `commit` starts holds `writes`. */
  submit<T>(writes: readonly Write[], commit: () => T): T {
    this.#submitting = writes
    try {
      return commit()
    } finally {
      this.#submitting = []
    }
  }

  put(key: string, value: string) {
    return this.write({ op: 'put', key, value })
  }

  get(key: string) {
    return plain(this.replica.read((reader) => reader.get(key)))
  }

  /** Compares all that the node shows with the model. */
  checkState(): void {
    const { checker } = this.world
    const { store } = this.replica
    for (const key of checker.keys) {
      if (holds(store.scope, bucketOf(key))) checker.checkState(this.name, this.applied, key, this.get(key))
      else if (store.get(`k${key}`).cell.length > 0 || this.get(key)) {
        checker.report('state', `${this.name} stores ${key}`)
      }
    }
  }

  #watchWriter(): void {
    const { writer } = this.replica
    const commit = writer.commit.bind(writer)
    writer.commit = (bytes, build) => {
      const writes = this.#submitting
      return commit(bytes, (batch) => {
        this.#staged.set(batch.operation.seq, { timeMs: batch.operation.timeMs, writes })
        return build(batch)
      })
    }
  }

  #record(entries: readonly Entry[]): void {
    const { checker } = this.world
    const { origin } = this.replica.writer
    for (const entry of entries) if (entry.kind === 'operation' && !entry.trimmed) this.world.share(entry)
    if (!entries.some((entry) => entry.kind === 'operation' && entry.origin === origin)) return
    const past = [...this.applied]
    for (const entry of entries.flatMap(dotsOf)) {
      if (entry.origin === origin) {
        const { timeMs, writes } = this.#staged.get(entry.seq)!
        this.#staged.delete(entry.seq)
        const operation = checker.made(entry, timeMs, past, writes)
        this.world.onMade?.(this, operation)
      }
      checker.count(past, entry)
    }
  }

  #synced(entries: readonly Entry[]): void {
    for (const entry of entries.flatMap(dotsOf)) {
      if (entry.origin === this.replica.writer.origin) this.world.checker.find(entry)!.durable = true
    }
  }

  #observe(draft: Draft | undefined): void {
    if (!draft) this.#claim()
    for (const entry of draft?.entries ?? []) {
      if (entry.kind === 'gap') {
        this.#claim(entry.covers.dots())
        continue
      }
      const operation = this.world.checker.shown(this.name, this.applied, entry)
      if (operation) this.world.onShown?.(this, operation)
    }
  }

  #claim(dots = this.replica.store.vector.dots()): void {
    const gained = this.world.checker.claimed(this.name, this.applied, dots)
    for (const operation of gained) this.world.onShown?.(this, operation)
  }
}

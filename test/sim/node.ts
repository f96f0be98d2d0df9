import { isLive } from '#crdt/cell'
import { isHead, isReceipt, keyOf } from '#crdt/cell-id'
import { isRootChange } from '#crdt/document'
import { Refusal } from '#crdt/errors'
import type { Layer } from '#crdt/layer'
import { bucketOf, holds, type Scope } from '#crdt/scope'
import type { Batch, Write } from '#crdt/write'
import { Host } from '#daemon/replica/host'
import type { Holder } from '#daemon/replica/ports/environment'
import type { Replica, ReplicaOptions } from '#daemon/replica/replica'
import type { Draft } from '#daemon/replica/state/draft'
import { replicaStatus } from '#daemon/replica/status'
import type { Entry } from '#overlay/entry'
import type { Applied, Checker, Recorded } from './checker.ts'
import { Disk } from './disk.ts'
import { type ModelEntry, type ModelWrite, plain } from './model.ts'
import type { Line, Machine } from './network.ts'
import { Process } from './scheduler.ts'
import type { Description, World } from './world.ts'

export const DEFAULTS = {
  logRetentionMs: 3_600_000,
  retryWindowMs: 3_600_000,
  logMaxBytes: 64 * 2 ** 20,
  tombstoneRetentionMs: 7 * 86_400_000,
  verdictRetentionMs: 7 * 86_400_000,
  holder: { name: 'nobody-0', run: '0', renew() {} },
}

const dotsOf = (entry: Entry) => (entry.kind === 'operation' ? [entry] : entry.covers.dots())

/** A device: a disk that lasts, and a process that runs the shipped replica under the checker's eye. */
export class SimNode implements Machine {
  process: Process | undefined
  host!: Host
  onConnection: Machine['onConnection']
  vanished = false
  sentBytes = 0
  dials = 0
  line: Line | undefined
  disk = new Disk()
  /** What the checker has seen this node apply. */
  applied: Applied = []
  clockOffsetMs = 0
  /** All that it has ever applied, whatever became of its disk, and the scopes that it has had. */
  readonly everApplied: Applied = []
  readonly scopes: Scope[] = []
  /** Whether its disk, as it is, has seen it linked to another node. */
  hasMetPeers = false
  /** The most that its clock has been ahead. */
  aheadMs = 0
  readonly logged: string[] = []
  /** Stands for its hardware. */
  deviceMark = 0
  /** When it last started under another id than before. */
  renamedAt = Number.NEGATIVE_INFINITY
  #starts = 0
  /** The writes that are being handed to the replica, and what it has made of earlier ones. */
  #submitting: readonly ModelWrite[] = []
  /** Its writes to send-only buckets that are on their way to the disk. */
  #unsynced: Recorded[] = []
  readonly #staged = new Map<
    number,
    Partial<Description> & { timeMs: number; writes: readonly ModelWrite[]; buckets: string[] }
  >()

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

  get timeMs(): number {
    return Math.floor(this.world.timeMs + this.clockOffsetMs)
  }

  get holder(): Holder {
    const node = this
    return {
      get name() {
        return `${node.options.id ?? node.world.idOf(node.name)}-${node.name}.${node.deviceMark}.${node.disk.holderSalt}`
      },
      run: `${this.#starts}`,
      renew() {
        node.disk.holderSalt = node.#starts
      },
    }
  }

  get replica(): Replica {
    return this.host.replica
  }

  holds(key: string): boolean {
    return holds(this.replica.self.scope, bucketOf(key))
  }

  sends(key: string): boolean {
    return this.options.sendOnly?.includes(bucketOf(key)) === true
  }

  get watches() {
    return this.replica.watches
  }

  get status() {
    return replicaStatus(this.replica)
  }

  setClock(offsetMs: number): void {
    this.clockOffsetMs = offsetMs
    this.aheadMs = Math.max(this.aheadMs, offsetMs)
    this.world.checker.meetings.clockWasSet()
  }

  start(): this {
    const { scheduler, network, dice } = this.world
    const process = new Process(scheduler, () => this.timeMs)
    const log = (fields: object, message: string) => {
      if (this.logged.length < 1000) this.logged.push(`${message} ${JSON.stringify(fields)}`)
    }
    this.process = process
    this.#starts++
    this.#unsynced = []
    this.vanished = false
    const formerId = this.host?.replica.self.id
    this.host = new Host(
      {
        clock: process,
        network: network.for(this, process),
        storage: this.disk.open(process, {
          appending: (entries) => this.#record(entries),
          synced: (entries) => this.#synced(entries),
          renaming: (origin, alias) => this.world.checker.alias(alias, origin),
        }),
        logger: { debug() {}, info() {}, warn: log, error: log },
        random: dice.next,
        newId: () => dice.id(),
      },
      {
        ...DEFAULTS,
        id: this.world.idOf(this.name),
        name: this.name,
        cluster: 'AAAAAAAA',
        holder: this.holder,
        region: 'default',
        addresses: [this.address],
        seeds: [],
        contacts: this.disk.contacts ?? [],
        sightings: this.disk.sightings,
        version: '1.0.0',
        hasMetPeers: this.disk.contacts !== undefined,
        ...this.options,
      },
      () => this.#adopt(),
    )
    if (formerId && formerId !== this.replica.self.id) this.renamedAt = scheduler.now
    this.host.start()
    return this
  }

  #adopt(): void {
    const before = this.applied
    this.applied = []
    if (this.scopes.length > 0 && String(this.scopes.at(-1)) !== String(this.replica.self.scope)) {
      this.world.checker.meetings.lose(this.name)
    }
    this.scopes.push(this.replica.self.scope)
    this.#claim()
    this.world.checker.checkKept(this.name, before, this.applied)
    this.#watchWriter()
    this.#watchLinks()
    this.replica.observers.add((draft) => this.#observe(draft))
    this.world.onStart?.(this)
  }

  /** Kills the process and drops what its disk had not synced. If `silent`, its peers' sockets stay open. */
  crash({ silent = false } = {}): void {
    if (!this.process) return
    const { network, dice } = this.world
    const saved = this.replica.mesh.neighbourhood.introductions.saved()
    if (saved.length > 0 || this.hasMetPeers) this.disk.contacts = saved.length > 0 ? saved : (this.disk.contacts ?? [])
    this.disk.sightings = this.replica.mesh.devices.saved()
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
    this.hasMetPeers = disk.contacts !== undefined
    this.world.checker.meetings.lose(this.name)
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
  submit<T>(writes: readonly ModelWrite[], commit: () => T): T {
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

  checkShown(key: string, entry: ModelEntry | undefined): void {
    this.world.checker.checkState(this.name, this.applied, key, entry, this.timeMs)
  }

  /** Compares all that the node shows with the model. */
  checkState(keys = /./): void {
    const { checker } = this.world
    const { store } = this.replica
    for (const key of checker.keys.filter((each) => keys.test(each))) {
      if (holds(store.scope, bucketOf(key))) this.checkShown(key, this.get(key))
      else if (this.sends(key)) this.#checkWindow(key)
      else if (store.get(`k${key}`).cell.length > 0 || this.get(key)) {
        checker.report('state', `${this.name} stores ${key}`)
      }
    }
  }

  /** It shows its own last put, or nothing once a full node has had that. Expiry and other types are not checked. */
  #checkWindow(key: string): void {
    const { checker, nodes } = this.world
    const last = checker.stepsOn(key, this.applied).findLast(({ operation }) => this.disk.sent.includes(operation))
    const shown = this.get(key)
    if (key.includes('any') || (last && (last.write.op !== 'put' || last.write.ttlMs))) return
    if (shown && shown.value !== last?.write.value) checker.report('state', `${this.name} shows another's ${key}`)
    const isDelivered = nodes.some((node) => !node.options.scope && last?.operation.isIn(node.everApplied))
    if (last && !shown && !isDelivered) checker.report('lost', `${this.name} dropped the undelivered ${last.operation}`)
  }

  #watchLinks(): void {
    const { mesh } = this.replica
    const opened = mesh.opened.bind(mesh)
    mesh.opened = (link) => {
      this.hasMetPeers = true
      opened(link)
    }
  }

  #watchWriter(): void {
    const { writer } = this.replica
    const commit = writer.commit.bind(writer)
    writer.commit = (bytes, build) => {
      const writes = this.#submitting
      return commit(bytes, (first, restart) => {
        let batch = first
        const earlier = build(batch, () => {
          batch = restart()
          return batch
        })
        this.#staged.set(batch.operation.seq, {
          timeMs: batch.operation.timeMs,
          ...(this.world.describe?.(batch, writes) ?? { writes: describe(this.world.checker, batch, writes) }),
          buckets: bucketsChangedBy(batch, writes),
        })
        return earlier
      })
    }
  }

  #record(entries: readonly Entry[]): void {
    const { checker } = this.world
    const { origin } = this.replica.writer
    for (const entry of entries) if (entry.kind === 'operation' && !entry.inherited) this.world.share(entry)
    if (!entries.some((entry) => entry.kind === 'operation' && entry.origin === origin)) return
    const past = [...this.applied]
    // A patch may name our earlier operations too.
    for (const [entry, { kind }] of entries.flatMap((each) => dotsOf(each).map((dot) => [dot, each] as const))) {
      if (entry.origin === origin && kind === 'operation') {
        const { timeMs, writes, buckets, made } = this.#staged.get(entry.seq)!
        this.#staged.delete(entry.seq)
        // Where a device only sends, it replaces its own values and no others.
        const own = writes.some(({ key }) => this.sends(key)) ? [...this.disk.sent, ...this.#unsynced] : undefined
        const operation = checker.made(
          entry,
          timeMs,
          past,
          own ? writes.map((write) => ({ ...write, replacesOnly: own })) : writes,
        )
        operation.buckets = buckets
        if (own) this.#unsynced.push(operation)
        checker.meetings.made(operation, this.world.scheduler.now)
        for (const write of writes)
          if (write.op === 'expire') checker.checkFreed(this.name, write, this.#surelyPassedMs)
        made?.(operation)
        this.world.onMade?.(this, operation)
      }
      checker.close(past, entry)
    }
  }

  /** One wrong clock must free nothing, but two may, and so may that of a node which knows of no other. */
  get #surelyPassedMs(): number {
    const [, second = 0] = this.world.nodes.map(({ aheadMs }) => aheadMs).sort((a, b) => b - a)
    return this.world.timeMs + Math.max(second, this.hasMetPeers ? 0 : this.aheadMs)
  }

  #synced(entries: readonly Entry[]): void {
    for (const entry of entries.flatMap(dotsOf)) {
      if (entry.origin === this.replica.writer.origin) this.world.checker.find(entry)!.durable = true
    }
    this.disk.sent = [...this.disk.sent, ...this.#unsynced.splice(0)]
  }

  #observe(draft: Draft | undefined): void {
    if (!draft) this.#claim()
    const { checker } = this.world
    const { scope } = this.replica.store
    for (const entry of draft?.entries ?? []) {
      if (entry.kind === 'patch') this.#claim(entry.covers.dots())
      else if (entry.kind === 'gap') this.#gainAll(checker.vouched(this.name, scope, this.applied, entry.covers.dots()))
      else this.#gainAll(checker.shown(this.name, scope, this.applied, entry))
    }
  }

  #claim(dots = this.replica.store.vector.dots()): void {
    this.#gainAll(this.world.checker.claimed(this.name, this.replica.store.scope, this.applied, dots))
  }

  #gainAll(operations: readonly Recorded[]): void {
    for (const operation of operations) this.#gained(operation)
  }

  #gained(operation: Recorded): void {
    const { checker, scheduler } = this.world
    checker.count(this.everApplied, operation)
    const since = scheduler.now - this.replica.options.retryWindowMs
    checker.meetings.shown(operation, this.applied, since, this.name, (key) => this.holds(key))
    this.world.onShown?.(this, operation)
  }
}

/** A batch that left only its receipt still concerns the nodes that could be asked to repeat it. */
function bucketsChangedBy({ operation: { edits } }: Batch, writes: readonly ModelWrite[]): string[] {
  const keys = edits.flatMap((edit) => (edit.kind === 'clear' ? edit.key : isReceipt(edit.id) ? [] : keyOf(edit.id)))
  return (keys.length > 0 || edits.length === 0 ? keys : writes.map(({ key }) => key)).map(bucketOf)
}

/** A batch as the model needs it: what the user asked for, or else which values the node has freed by itself. */
function describe(checker: Checker, { operation, rows }: Batch, writes: readonly ModelWrite[]): ModelWrite[] {
  const ids = operation.edits.flatMap((edit) => (edit.kind === 'write' ? edit.id : []))
  if (writes.length > 0) {
    const creates = (key: string) => ids.some((id) => keyOf(id) === key && isRootChange(id))
    return writes.map((write) => (write.op === 'doc.patch' ? { ...write, creates: creates(write.key) } : write))
  }
  return ids.filter(isHead).map((id) => {
    const freed = (rows as Layer).base
      .get(id)
      .cell.filter(
        (sibling) =>
          isLive(sibling) &&
          !rows.get(id).cell.some(({ origin, seq }) => origin === sibling.origin && seq === sibling.seq),
      )
    return { op: 'expire', key: keyOf(id), freed: freed.map((dot) => checker.find(dot)) }
  })
}

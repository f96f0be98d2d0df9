/** All that the rest of the daemon may know of the replica. Only its adapters also see `ports/` and `formats/`. */

import type { Readable } from 'node:stream'
import type { Dot } from '#crdt/dot'
import { quote, type Refusal } from '#crdt/errors'
import type { Reader } from '#crdt/read'
import type { Attempt } from '#crdt/receipt'
import type { Rows } from '#crdt/rows'
import { bucketOf, type Scope } from '#crdt/scope'
import { type ReadonlyVector, Vector } from '#crdt/vector'
import { bytesOf, type PlainWrite } from '#crdt/write'
import type { Contact, Member } from '#overlay/contact'
import type { Committed } from './commit/writer.ts'
import type { Devices } from './devices/devices.ts'
import type { Overview } from './guards/overview.ts'
import type { Seating } from './guards/seating.ts'
import type { Transactions } from './guards/transactions.ts'
import { drain, type Safety, waitUntilSafe } from './handover.ts'
import { Host } from './host.ts'
import type { Topology } from './mesh/survey.ts'
import type { Environment } from './ports/environment.ts'
import type { Warnings } from './ports/warnings.ts'
import type { Precondition } from './reading/conditions.ts'
import type { Indexer } from './reading/indexer.ts'
import type { Queries } from './reading/queries.ts'
import type { ReplicaOptions } from './replica.ts'
import type { Snapshot } from './state/snapshots.ts'
import { Store } from './state/store.ts'
import { type ReplicaStatus, replicaStatus } from './status.ts'
import type { Outlet, WatchRequest } from './watch/request.ts'

export type { Retention } from './collection/collector.ts'
export type { Keep } from './collection/keeper.ts'
export type { Device, DeviceList } from './devices/devices.ts'
export { checkId, MAX_TRANSACTION, type Request as Transaction, type Step, subjectOf } from './guards/ask.ts'
export type { GuardDetails, GuardInfo } from './guards/overview.ts'
export { REASONS, type Standing } from './guards/verdict.ts'
export { MAX_COPIES } from './mesh/copies.ts'
export { type Condition, holds, isWhole, type Precondition, wholeEntry } from './reading/conditions.ts'
export type { IndexDefinition, IndexStatus } from './reading/indexer.ts'
export type { Guard } from './state/seats.ts'
export { parseWatchId } from './watch/id.ts'
export type { WatchEvent } from './watch/request.ts'
export type { Outlet, ReplicaStatus, Topology }

/** How long a request may wait, and what ends the wait early. */
export interface Patience {
  readonly timeoutMs: number
  readonly signal?: AbortSignal | undefined
}

export interface FaceListener {
  /** At the start, and again after each change of buckets or rejoin. */
  started(scope: Scope): void
  committed(elapsedMs: number): void
}

/** A node's replica as its users see it: write, read, attach, wait, observe and administer. */
export class Face {
  readonly #host: Host

  constructor(
    private readonly env: Environment,
    options: ReplicaOptions,
    listener: FaceListener,
  ) {
    this.#host = new Host(env, options, ({ self, observers }) => {
      listener.started(self.scope)
      observers.add((draft, elapsedMs) => draft && listener.committed(elapsedMs))
    })
  }

  // Write.

  /** Applies one atomic batch, and resolves once it is durable. An `attempt` that has been made is not made again. */
  write(
    writes: readonly PlainWrite[],
    attempt: Attempt | undefined,
    preconditions: readonly Precondition[],
  ): Promise<Committed> {
    return this.#host.replica.write(writes, attempt, preconditions)
  }

  /** For a large batch: resolves when memory has room for it. */
  makeRoom(writes: readonly PlainWrite[]): Promise<void> {
    return this.#host.replica.committer.makeRoom(bytesOf(writes))
  }

  /** The node must have attached the session, and hold the transaction's keys. */
  get transactions(): Pick<Transactions, 'submit' | 'find' | 'settled'> {
    return this.#host.replica.guards.transactions
  }

  // Read.

  /** Adds what it looks at to `seen`. Within one turn of the event loop, all that it reads is one causal cut. */
  reader(seen: Vector, keys: readonly string[], snapshot?: Snapshot): Reader {
    return this.#host.replica.sessions.reader(seen, snapshot?.timeMs, keys, snapshot?.rows)
  }

  get queries(): Omit<Queries, 'stop'> {
    return this.#host.replica.queries
  }

  /** Dots whose past holds every write under `prefix`. */
  pastOf(prefix: string): ReadonlyVector {
    return this.#host.replica.sessions.pastOf(prefix)
  }

  get indexes(): Omit<Indexer, 'tick'> {
    return this.#host.replica.indexer
  }

  /** For a key that is absent from a send-only bucket, where that says nothing. */
  notInWindow(key: string): Refusal {
    const cause = `This node only sends to ${quote(bucketOf(key))}, and ${quote(key)} is not among the values of its own that it still keeps.`
    return this.#host.replica.notHeld([key], cause)
  }

  /** A node that only sends to a bucket knows nothing of its guard. */
  checkReceived(buckets: readonly string[]): void {
    const bucket = buckets.find((each) => this.self.sendOnly?.includes(each))
    if (bucket !== undefined) throw this.#host.replica.notHeld([bucket], `This node only sends to ${quote(bucket)}.`)
  }

  /** The bytes that `Automerge.load` takes. */
  saveDocument({ rows }: Reader, key: string): Uint8Array | Readable {
    return this.#host.replica.writer.documents.save(rows, key)
  }

  // Attach.

  /** Waits until this node has a session's `past`, and returns how long that took. It must hold all of `keys`. */
  async attach(past: readonly Dot[], keys: readonly string[], { timeoutMs, signal }: Patience): Promise<number> {
    const deadline = this.env.clock.now() + timeoutMs
    while (this.#host.pause) await this.#host.pause
    const { replica } = this.#host
    replica.checkOpen()
    replica.checkHeld(keys)
    return replica.sessions.attach(past, deadline - this.env.clock.now(), signal).finally(() => replica.checkOpen())
  }

  /** The few dots that a session's token needs, to stand for all of `seen`. */
  tokenFor(seen: Vector): Promise<readonly Dot[]> {
    return this.#host.replica.sessions.tokenFor(seen)
  }

  // Wait.

  /** Resolves to how many nodes have confirmed the operation that made `writes`: `wanted`, or fewer at the timeout. */
  copiesOf(
    dot: Dot,
    writes: readonly { key: string }[],
    wanted: number,
    { timeoutMs, signal }: Patience,
  ): Promise<number> {
    const buckets = [...new Set(writes.map(({ key }) => bucketOf(key)))]
    return this.#host.replica.mesh.copies.gather({ dots: Vector.of([dot]), buckets }, wanted, timeoutMs, signal)
  }

  waitUntilSafe(copies: number | undefined, { timeoutMs, signal }: Patience): Promise<Safety> {
    return waitUntilSafe(this.#host.replica, copies, timeoutMs, signal)
  }

  // Observe.

  get self(): Member {
    return this.#host.replica.self
  }

  get isAlone(): boolean {
    return this.#host.replica.mesh.neighbourhood.links.size === 0
  }

  get warnings(): Warnings {
    return this.#host.replica.warnings
  }

  /** Refuses if the node is draining or stopping. */
  checkOpen(): void {
    this.#host.replica.checkOpen()
  }

  status(): ReplicaStatus {
    return replicaStatus(this.#host.replica)
  }

  /** Asks every node of the cluster how it is. */
  survey(): Promise<Topology> {
    return this.#host.replica.mesh.survey.gather()
  }

  get devices(): Pick<Devices, 'list' | 'lastKnown' | 'forget' | 'saved'> & {
    readonly register: { readonly version: number }
  } {
    return this.#host.replica.mesh.devices
  }

  get guards(): Pick<Overview, 'list' | 'infoOf' | 'detailsOf' | 'of'> {
    return this.#host.replica.guards.overview
  }

  /** The node must have attached `request.past`. Returns a function that ends the watch. */
  watch(request: WatchRequest, outlet: Outlet): () => void {
    return this.#host.replica.watches.open(request, outlet)
  }

  /** The nodes worth knowing after a restart, the most useful first. Absent while it has none, and no neighbour. */
  contacts(): Contact[] | undefined {
    const { neighbourhood } = this.#host.replica.mesh
    const contacts = neighbourhood.introductions.saved()
    return contacts.length + neighbourhood.links.size > 0 ? contacts : undefined
  }

  // Administer.

  start(): void {
    this.#host.start()
  }

  /** Finishes the writes in progress, and says goodbye to the neighbours. */
  stop(): Promise<void> {
    return this.#host.stop()
  }

  /** Brings the stored cells up to the log. With `ifQuick`, it does not wait behind a merge. */
  async save({ ifQuick = false } = {}): Promise<void> {
    const { committer } = this.#host.replica
    if (!ifQuick || !committer.isMerging) await committer.checkpointer.save()
  }

  /** Stops taking work, and waits until another node has all of ours. If none does in time, the node goes on. */
  drain(timeoutMs: number): Promise<void> {
    return drain(this.#host.replica, timeoutMs)
  }

  get seating(): Seating {
    return this.#host.replica.guards.seating
  }

  /** Changes a cloudlet's buckets. If it refuses, they are as they were. */
  setScope(scope: readonly string[], timeoutMs: number): Promise<void> {
    return this.#host.setScope(scope, timeoutMs)
  }

  /** Gives up the lost operations that block a cloudlet's uplink, if any do, and writes the others again. */
  async rejoin(timeoutMs: number): Promise<{ rejoined: boolean; rewritten: number }> {
    const before = this.#host.replica
    const rewritten = await this.#host.rejoin(timeoutMs)
    return { rejoined: this.#host.replica !== before, rewritten }
  }

  /** The node can now be reached at other addresses. */
  announce(reach: Pick<Member, 'addresses' | 'api'>): void {
    this.#host.announce(reach)
  }

  /** A run of some member has been heard on the local network, and listens at `address`. */
  foundOnSite(peer: string, address: string | undefined): void {
    this.#host.replica.mesh.neighbourhood.foundOnSite(peer, address)
  }

  closeDocuments(): void {
    this.#host.replica.writer.documents.close()
  }
}

/** What a start would show, for a node that is not running. */
export function replayed(storage: Environment['storage'], scope: Scope, timeMs: number): Rows {
  return new Store({ storage, clock: { now: () => 0, timeMs: () => timeMs } }, { scope, cluster: '' }, () => {})
}

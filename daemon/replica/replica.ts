import { quote, Refusal } from '#crdt/errors'
import { type NewReader, Reader } from '#crdt/read'
import type { Attempt } from '#crdt/receipt'
import { bucketOf, holds, type Scope } from '#crdt/scope'
import { isStamped } from '#crdt/stamps'
import { belongs } from '#crdt/trim'
import { bytesOf, type PlainWrite } from '#crdt/write'
import type { Contact, Member } from '#overlay/contact'
import { FAST_RTT_MS } from '#overlay/proximity'
import type { Sighting } from '#overlay/sighting'
import { Collector, type Retention } from './collection/collector.ts'
import { type Keep, Keeper } from './collection/keeper.ts'
import { Committer } from './commit/committer.ts'
import { type Committed, Writer } from './commit/writer.ts'
import { Guards } from './guards/guards.ts'
import { addPlain } from './guards/rules.ts'
import { Inbox, isShortOfRoom } from './links/inbox.ts'
import type { OperationCounts } from './links/intake.ts'
import { agreedTimeMs } from './mesh/agreed-time.ts'
import { Mesh } from './mesh/mesh.ts'
import type { Environment, Holder, Traffic } from './ports/environment.ts'
import { Warnings } from './ports/warnings.ts'
import { checkPreconditions, type Precondition } from './reading/conditions.ts'
import { Indexer } from './reading/indexer.ts'
import { Queries } from './reading/queries.ts'
import { Sessions } from './sessions/sessions.ts'
import { Stamper } from './sessions/stamper.ts'
import type { Draft } from './state/draft.ts'
import { Store } from './state/store.ts'
import { Watches } from './watch/watches.ts'

const TICK_MS = 100
/** A tick this late means that we were frozen, and that our neighbours' silence is our own doing. */
const FROZEN_MS = 2000
/** The largest diff that goes into the log as a patch, and its largest share of the log. */
const PATCH = { bytes: 512 * 1024, share: 1 / 16 }
const RELEASE_MS = 30_000

/** `scope` counts only until the first checkpoint. From then on the stored one does. */
export interface ReplicaOptions extends Retention, Partial<Keep>, Omit<Member, 'peer'> {
  /** The tag that this cluster's tokens carry. */
  readonly cluster: string
  readonly holder: Holder
  readonly verdictRetentionMs: number
  readonly seeds: readonly string[]
  /** The peers that this node knew before it last stopped. */
  readonly contacts: readonly Contact[]
  readonly sightings?: readonly Sighting[]
  /** Whether it has had a neighbour. The checkpoint says so too, but later, and either may be lost. */
  readonly hasMetPeers?: boolean
  /** The largest diff that it takes as a patch, if not the usual. */
  readonly patchBytes?: number
  /** Where it counts the bytes of metered links. The count outlasts a replica. */
  readonly meteredTraffic?: Traffic
  /** If set, this replica only fetches the state of a wider scope. */
  readonly forkTo?: Scope
}

/** Told of each group as it becomes visible, and, without a draft, of each merged diff. */
export type CommitObserver = (draft: Draft | undefined, elapsedMs: number) => void

/** One run of a node, without its IO: it makes the rooms, and joins them up. The simulator runs it unchanged. */
export class Replica {
  readonly self: Member
  readonly store: Store
  readonly committer: Committer
  readonly writer: Writer
  readonly stamper: Stamper
  readonly sessions: Sessions
  readonly queries: Queries
  readonly indexer: Indexer
  readonly guards: Guards
  readonly watches: Watches
  readonly mesh: Mesh
  readonly collector: Collector
  /** On a cloudlet with buckets that it only sends. */
  readonly keeper: Keeper | undefined
  readonly warnings: Warnings
  readonly operations: OperationCounts = { received: 0, duplicates: 0 }
  readonly traffic: Traffic = { sentBytes: 0, receivedBytes: 0 }
  readonly metered: Traffic
  readonly inbox: Inbox
  readonly observers = new Set<CommitObserver>()
  /** While set, the node takes no new work from clients, and tells them this. */
  closedBecause: string | undefined
  readonly newReader: NewReader = (rows, timeMs, seen) =>
    new Reader(rows, timeMs, this.writer.documents, seen, this.store.seats.hides)
  #tickedAt: number
  #cancelTick = (): void => {}

  constructor(
    readonly env: Environment,
    readonly options: ReplicaOptions,
  ) {
    const { id, name, region, addresses, api, metered, sendOnly, version, holder } = options
    this.warnings = new Warnings(env)
    this.store = new Store(env, options, (trouble, isLoss) => {
      if (isLoss) holder.renew()
      this.warnings.logTrouble(trouble)
    })
    const { scope } = this.store
    const gateway = (scope && options.gateway) || undefined
    this.self = { id, name, region, addresses, api, metered, gateway, scope, sendOnly, version, peer: env.newId() }
    this.committer = new Committer(env, this.store, {
      committing: (draft) => this.watches.committing(draft),
      committed: (...commit) => this.#committed(...commit),
      refused: (refusal) => this.warnings.refused(refusal),
    })
    this.writer = new Writer(env, this.committer)
    this.stamper = new Stamper(this.store, this.writer, options)
    this.sessions = new Sessions(env.clock, this.store, this.stamper, this.newReader)
    this.queries = new Queries(env, this.store, this.newReader)
    this.indexer = new Indexer(this.store, this.committer, this.writer.documents, () => isShortOfRoom(env.storage))
    this.watches = new Watches(
      { clock: env.clock, store: this.store, sessions: this.sessions, stamper: this.stamper, scope: this.self.scope },
      options.cluster,
    )
    this.metered = options.meteredTraffic ?? { sentBytes: 0, receivedBytes: 0 }
    this.inbox = new Inbox(env)
    const patchBytes = options.patchBytes ?? Math.min(PATCH.bytes, options.logMaxBytes * PATCH.share)
    this.mesh = new Mesh(this, this.self, this.warnings, {
      forkTo: options.forkTo,
      patchBytes,
      sightings: options.sightings ?? [],
    })
    this.sessions.onWait = (dots, forMs) => this.mesh.vouching.want(dots, forMs)
    this.sessions.hasCloudlets = () => this.mesh.links.below.size > 0
    if (options.hasMetPeers) this.store.noteCompany()
    const agreedTime = (): number => agreedTimeMs(env.clock.timeMs(), this.mesh.links, this.hasPeers)
    this.collector = new Collector(env, options, this, {
      neededLog: () => this.mesh.leases.needed,
      isShared: (cell, dot) =>
        !this.hasPeers ||
        (this.mesh.isConfirmed(cell, dot) &&
          (scope !== undefined || isStamped(this.store.stamps, dot)) &&
          !this.mesh.leases.awaits(dot)),
      mayDelete: (cell) => belongs(scope, cell, null),
      // A delete makes a cloudlet a writer of that bucket, in the vector of all who hold it. So it leaves it to others.
      mayFree: (cell) =>
        !this.mesh.cloudlet ||
        (this.mesh.cloudlet.isCutOff && !cell.some((each) => this.store.inherited.covers(each))) ||
        isShortOfRoom(env.storage),
      isCaretaker: () => this.mesh.isRoot,
      agreedTimeMs: agreedTime,
    })
    this.guards = new Guards(
      { env, store: this.store, self: this.self, holder, newReader: this.newReader, checkOpen: () => this.checkOpen() },
      this.writer,
      this.warnings,
      {
        verdictRetentionMs: options.verdictRetentionMs,
        agreedTimeMs: agreedTime,
        unaware: async (bucket) => (this.hasPeers ? this.mesh.rollCall.unaware(bucket) : []),
      },
    )
    const { keepMs = Number.POSITIVE_INFINITY, keepBytes = Number.POSITIVE_INFINITY } = options
    this.keeper =
      sendOnly &&
      new Keeper(env, sendOnly, { keepMs, keepBytes }, this, {
        isReleased: (dots) => this.mesh.copies.isReleasedAbove(dots, RELEASE_MS),
        uplinkHas: () => this.mesh.cloudlet?.uplink?.progress.confirmed,
        isShortOfRoom: () => isShortOfRoom(env.storage),
      })
    this.#tickedAt = env.clock.now()
  }

  /** Whether there are other nodes, as far as this one has ever known. Peers that only dial out leave no contact. */
  get hasPeers(): boolean {
    return this.store.hasCompany || this.options.seeds.length + this.options.contacts.length > 0
  }

  start(): void {
    this.mesh.start(this.options.seeds, this.options.contacts)
    this.guards.start()
    this.#tick()
  }

  /** Finishes the writes in progress, and says goodbye to the neighbours. */
  async stop(): Promise<void> {
    this.closedBecause = 'This node is shutting down. Use another one.'
    this.sessions.waiters.expire()
    this.watches.close()
    this.queries.stop()
    this.guards.stop()
    await this.committer.settled()
    this.#cancelTick()
    this.mesh.stop()
    this.writer.documents.close()
  }

  checkOpen(): void {
    if (this.closedBecause) throw new Refusal('draining', this.closedBecause)
  }

  /** Refuses unless this node holds the buckets of all `keys`, or sends to them. */
  checkHeld(keys: readonly string[]): void {
    const { scope, sendOnly } = this.self
    const other = scope && keys.find((key) => !holds(scope, bucketOf(key)) && !sendOnly?.includes(bucketOf(key)))
    if (other !== undefined) {
      throw this.notHeld(
        keys,
        `This cloudlet does not hold the bucket ${quote(bucketOf(other))}.`,
        ', or run "coppice buckets add"',
      )
    }
  }

  /** A refusal that names where to go for `keys`. */
  notHeld(keys: readonly string[], cause: string, otherwise = ''): Refusal {
    const holders = this.mesh.neighbourhood.introductions.holders([...new Set(keys.map(bucketOf))])
    const advice = holders[0] ? `a node that holds it, such as ${holders[0]}` : 'a full node'
    return new Refusal('not_held', `${cause} Use ${advice}${otherwise}.`, { holders })
  }

  /**
   * Applies `writes` as one atomic batch. Resolves, once that is durable and visible, to its operation. If
   * `attempt` has been carried out before, nothing is applied, and it resolves to the earlier operation.
   */
  async write(
    writes: readonly PlainWrite[],
    attempt?: Attempt,
    preconditions: readonly Precondition[] = [],
  ): Promise<Committed> {
    this.checkOpen()
    if (this.self.scope) this.checkHeld(writes.map(({ key }) => key))
    if (this.self.sendOnly) this.#checkSendOnly(this.self.sendOnly, writes)
    this.keeper?.wrote(bytesOf(writes))
    return this.writer.commit({ bytes: bytesOf(writes) }, (batch) =>
      batch.once(writes, attempt, () => {
        if (preconditions.length > 0)
          checkPreconditions(this.newReader(batch.rows, batch.operation.timeMs), preconditions)
        for (const write of writes) addPlain(batch, write, this.store.seats, this.options.holder)
      }),
    )
  }

  /** Reads outside any session. All that `look` reads comes from one causal cut. */
  read<T>(look: (reader: Reader) => T): T {
    return look(this.newReader(this.store, this.env.clock.timeMs()))
  }

  #checkSendOnly(sendOnly: readonly string[], writes: readonly PlainWrite[]): void {
    const sent = writes.filter(({ key }) => sendOnly.includes(bucketOf(key)))
    const other = sent.find(({ op }) => op !== 'put' && op !== 'incr')
    if (other) {
      const cause = `This node only sends to ${quote(bucketOf(other.key))}, so it can put and incr there, but not ${other.op}.`
      throw this.notHeld(
        writes.map(({ key }) => key),
        cause,
      )
    }
    // What a batch has seen in one bucket would replace other devices' values in the other.
    if (sent.length > 0 && sent.length < writes.length) {
      throw new Refusal('invalid', 'One batch cannot write both to a send-only bucket and to another kind. Send two.')
    }
    // Its writers would be recorded together with those of other buckets.
    const bare = sent.find(({ key }) => !key.includes('/'))
    if (bare)
      throw new Refusal(
        'invalid',
        `A key in a send-only bucket needs a name after the bucket's, as in ${quote(`${bare.key}/1`)}.`,
      )
  }

  #committed(draft: Draft | undefined, elapsedMs: number): void {
    for (const observer of this.observers) observer(draft, elapsedMs)
    this.watches.committed(draft)
    this.mesh.committed(draft)
    // A diff is made from the checkpoint, and must cover the floor of any bucket.
    if (draft && draft.unplaced.size > 0) this.committer.checkpointer.request()
    this.stamper.committed(draft)
    this.collector.caretaker.committed(draft)
    this.guards.committed(draft)
    this.sessions.waiters.check()
  }

  #tick(): void {
    const now = this.env.clock.now()
    if (now - this.#tickedAt > FROZEN_MS) for (const link of this.mesh.links) link.liveness.heard(now)
    if (now - this.#tickedAt > TICK_MS + FAST_RTT_MS) this.mesh.neighbourhood.membership.proximity.postpone(now)
    this.#tickedAt = now
    this.mesh.tick(this.hasPeers, now)
    if (!this.closedBecause) this.stamper.tick(this.mesh.isBroker(now), now)
    if (!this.closedBecause) this.collector.tick(now)
    if (!this.closedBecause) this.keeper?.tick(now)
    if (!this.closedBecause) this.indexer.tick()
    if (!this.closedBecause) this.guards.tick(now)
    this.#cancelTick = this.env.clock.after(TICK_MS, () => this.#tick())
  }
}

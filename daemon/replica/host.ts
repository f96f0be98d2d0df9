import { quote, Refusal } from '#crdt/errors'
import { holds, holdsAll, isSameScope, type Scope } from '#crdt/scope'
import { givenUpIn, type Rejoin } from '#overlay/rejoins'
import type { Rewrite } from './formats/rewrite.ts'
import { KEPT, unfinishedFork } from './links/inbox.ts'
import type { Link } from './links/link.ts'
import type { Cloudlet } from './mesh/cloudlet.ts'
import type { RejoinStep } from './mesh/rejoining.ts'
import { type Environment, sleep } from './ports/environment.ts'
import { Replica, type ReplicaOptions } from './replica.ts'

/** While a full node confirms the last operations before a bucket is dropped, requests wait at most this long. */
const PAUSE_MS = 2000
const FOLLOW_MS = 500
/** An uplink closes the group's links before it agrees to a rejoin, so its answer takes a new one. */
const AGREE_MS = 15_000
/** A fork that has begun is given up after this long without progress, if it keeps the node from its group. */
const FORK_MS = 60_000
const LOGGED_ORIGINS = 32

interface Change {
  readonly forkTo?: Scope
  /** Called once the old replica commits nothing more. */
  readonly rewrite?: () => Rewrite
}

/**
 * Runs a node's replica. A change of scope, and a rejoin, each end one replica and start the next on the same
 * disk. That gives the node a new origin, new links and a new group, by the same path as any restart.
 */
export class Host {
  replica: Replica
  /** Set while one replica gives way to the next. Requests wait for it. */
  pause: Promise<void> | undefined
  #isChanging = false
  /** The widening that the last run began. A request for the same joins it. */
  #resumed: { readonly scope: Scope; readonly done: Promise<void> } | undefined
  #stopped = false

  constructor(
    private readonly env: Environment,
    private options: ReplicaOptions,
    /** Called with each replica before it starts. */
    private readonly onReplica: (replica: Replica) => void,
  ) {
    const forkTo = unfinishedFork(env.storage)
    const isDone = !forkTo || holdsAll(env.storage.cells.checkpoint().scope, forkTo)
    this.replica = new Replica(env, isDone ? options : { ...options, forkTo })
  }

  start(): void {
    this.onReplica(this.replica)
    this.replica.start()
    const { forkTo } = this.replica.options
    if (forkTo) this.#resumeFork(forkTo)
    void this.#followGroup()
  }

  async stop(): Promise<void> {
    this.#stopped = true
    await this.pause
    await this.replica.stop()
  }

  /** The node can now be reached at other addresses. */
  announce(reach: Pick<ReplicaOptions, 'addresses' | 'api'>): void {
    this.options = { ...this.options, ...reach }
    this.replica.mesh.neighbourhood.announce(reach)
  }

  /** Widens the scope or narrows it. If it refuses, the scope is as it was. */
  setScope(scope: readonly string[], timeoutMs: number): Promise<void> {
    if (this.#resumed && isSameScope(this.#resumed.scope, scope)) return this.#resumed.done
    return this.#change(async () => {
      const { scope: held, sendOnly } = this.replica.self
      const sent = sendOnly?.find((bucket) => scope.includes(bucket))
      if (sent)
        throw new Refusal(
          'invalid',
          `This node only sends to ${quote(sent)}, and that cannot change. To hold it, use a new --dir.`,
        )
      if (!holdsAll(held, scope)) await this.#widen(scope, timeoutMs)
      else if (!holdsAll(scope, held)) await this.#narrow(scope, timeoutMs)
    })
  }

  /** Gives up the operations that block the uplink. Resolves to how many of the others it wrote again. */
  rejoin(timeoutMs: number): Promise<number> {
    return this.#change(async (cloudlet) => {
      const { mesh, store } = this.replica
      const isFree = (): boolean => cloudlet.uplink?.progress.confirmed.coversAll(store.inherited) ?? false
      // Only a full node can say what is lost.
      const uplinks = Object.assign(mesh.neighbourhood.uplinks ?? {}, { needsFull: !isFree() })
      try {
        await mesh.waiters.until(() => isFree() || (!!cloudlet.fullUplink && cloudlet.blockedBy.length > 0), timeoutMs)
        const { fullUplink, blockedBy } = cloudlet
        if (isFree()) return 0
        if (!fullUplink) throw noFullNode('to rejoin')
        if (blockedBy.length === 0) return 0
        const rejoin = mesh.rejoining.propose(fullUplink)
        const rewritten = store.vector.countBeyond(rejoin.cut.clone().join(store.inherited))
        const step = await this.#agree(cloudlet, rejoin, timeoutMs)
        if (step) await this.#rejoin(step)
        return rewritten
      } finally {
        uplinks.needsFull = false
      }
    })
  }

  /** Has the uplink start a rejoin. Resolves to our part in it, unless that has all been delivered meanwhile. */
  async #agree(cloudlet: Cloudlet, rejoin: Rejoin, timeoutMs: number): Promise<RejoinStep | undefined> {
    const { mesh, store } = this.replica
    const { clock } = this.env
    let asked: Link | undefined
    for (const deadline = clock.now() + Math.max(timeoutMs, AGREE_MS); clock.now() < deadline && !this.#stopped; ) {
      const step = await mesh.rejoining.due()
      if (step || givenUpIn(store.rejoins).coversAll(rejoin.origins)) return step
      const uplink = cloudlet.fullUplink
      // A full node of format 1 knows nothing of rejoins.
      if (uplink && !uplink.revision)
        return { rejoin, keptOf: () => rejoin.cut.clone().join(uplink.progress.confirmed) }
      if (uplink !== asked) uplink?.send({ kind: 'rejoin', rejoin })
      asked = uplink
      await sleep(clock, FOLLOW_MS / 5)
    }
    throw new Refusal(
      'session_behind',
      'The uplink did not answer the request to rejoin. If it has heard, the group rejoins by itself when they next meet. If "coppice status" still says uplink_blocked then, run the command again.',
    )
  }

  async #change<T>(work: (cloudlet: Cloudlet) => Promise<T>): Promise<T> {
    const { cloudlet } = this.replica.mesh
    this.replica.checkOpen()
    if (!cloudlet) {
      throw new Refusal(
        'invalid',
        'This is a full node, which holds every bucket. A cloudlet is a node that was first started with --buckets.',
      )
    }
    if (this.#isChanging) {
      throw new Refusal(
        'overloaded',
        'This node is in the middle of another change of its buckets. Retry when that is done.',
      )
    }
    const { thrift } = this.replica.mesh
    this.#isChanging = true
    thrift.uplinkNeeds++
    try {
      return await work(cloudlet)
    } finally {
      this.#isChanging = false
      thrift.uplinkNeeds--
    }
  }

  /** Adds buckets (Gesto's fork). Until their data has come, the node serves the old ones and takes nothing else in. */
  async #widen(scope: Scope, timeoutMs: number): Promise<void> {
    const { waiters, cloudlet, rejoining } = this.replica.mesh
    // It must not leave a group whose rejoin it has yet to follow.
    if (!(await waiters.until(() => cloudlet?.uplink !== undefined && rejoining.trusts(cloudlet.uplink), timeoutMs))) {
      throw noFullNode('to take the new buckets from')
    }
    await this.#replace({ forkTo: scope })
    await this.#finishFork(scope, timeoutMs)
  }

  #resumeFork(scope: Scope): void {
    const done = this.#change(() => this.#finishFork(scope, FORK_MS))
    this.#resumed = { scope, done }
    done
      .catch((error) => {
        if (!(error instanceof Refusal)) throw error
        if (!this.#stopped) this.env.logger.warn({ buckets: scope, cause: error.message }, 'gave up adding buckets')
      })
      .then(() => {
        this.#resumed = undefined
      })
  }

  async #finishFork(scope: Scope, timeoutMs: number): Promise<void> {
    const { mesh, store, options } = this.replica
    const hasGroup = options.contacts.some((contact) => isSameScope(contact.scope, store.scope))
    // A rejoin of the group comes first.
    const isOver = (): boolean => {
      const uplink = mesh.cloudlet?.uplink
      return (
        holdsAll(store.scope, scope) ||
        (uplink !== undefined && !mesh.rejoining.trusts(uplink) && !mesh.diffReceiver.isBusy)
      )
    }
    // Once the diff is on its way, it may take as long as it needs.
    const isUnderWay = (): boolean => this.env.clock.now() - mesh.diffReceiver.activeAt < (hasGroup ? FORK_MS : KEPT.ms)
    try {
      do await mesh.waiters.until(isOver, timeoutMs)
      while (!isOver() && isUnderWay() && !this.#stopped)
    } finally {
      await this.#replace({})
    }
    if (!holdsAll(this.replica.self.scope, scope)) {
      throw noFullNode("that has this node's past, to take the new buckets from")
    }
  }

  /** Gesto's eviction. It drops nothing until the full nodes have all that this node has. */
  async #narrow(scope: Scope, timeoutMs: number): Promise<void> {
    const { clock } = this.env
    const { mesh, store, committer, guards } = this.replica
    const checkFree = (): Promise<void> => guards.overview.checkFreeToLeave((bucket) => !holds(scope, bucket))
    await checkFree()
    const isDelivered = (waitMs: number): Promise<boolean> => mesh.copies.isReleasedAbove(store.frontier(), waitMs)
    for (const deadline = clock.now() + timeoutMs; await isDelivered(deadline - clock.now()); ) {
      // More may have been written while we asked, so ask once more with all at rest.
      const done = await this.#paused(async () => {
        const resume = await committer.hold()
        await checkFree().catch((error) => {
          resume()
          throw error
        })
        if (!(await isDelivered(PAUSE_MS))) return resume()
        await this.#succeed({ rewrite: () => ({ kind: 'narrow', scope, sendOnly: this.options.sendOnly }) })
        return true
      })
      if (done) return
    }
    throw noFullNode('that has all of its writes, so dropping a bucket could lose some')
  }

  #rejoin({ rejoin, keptOf }: RejoinStep): Promise<void> {
    const { vector } = this.replica.store
    const origins = vector.beyond(keptOf(vector)).dots().slice(0, LOGGED_ORIGINS)
    this.env.logger.warn({ origins: origins.map(({ origin }) => origin) }, 'rejoining without lost operations')
    return this.#replace({ rewrite: () => ({ kind: 'rejoin', rejoin, kept: keptOf(vector) }) })
  }

  async #followGroup(): Promise<void> {
    while (!this.#stopped && this.replica.mesh.cloudlet) {
      const { replica } = this
      const step = this.#isChanging ? undefined : await replica.mesh.rejoining.due()
      if (step && replica === this.replica) {
        await this.#change(() => this.#rejoin(step)).catch((error) => {
          if (!(error instanceof Refusal)) throw error
        })
      }
      await sleep(this.env.clock, FOLLOW_MS)
    }
  }

  #replace(step: Change): Promise<void> {
    return this.#paused(() => this.#succeed(step))
  }

  async #paused<T>(work: () => Promise<T>): Promise<T> {
    if (this.#stopped) {
      throw new Refusal('draining', 'This node is shutting down. Run the command again when it is back.')
    }
    const result = work()
    const resume = (): void => {
      this.pause = undefined
    }
    this.pause = result.then(resume, resume)
    return result
  }

  /** Whatever fails, an ordinary replica runs afterwards. */
  async #succeed({ forkTo, rewrite }: Change): Promise<void> {
    const { replica, env } = this
    const contacts = replica.mesh.neighbourhood.introductions.saved()
    await replica.stop()
    let options: ReplicaOptions = { ...this.options, contacts, sightings: replica.mesh.devices.saved() }
    try {
      await replica.committer.close()
      if (rewrite) await env.storage.cells.rewrite(rewrite(), env.clock.timeMs())
      options = { ...options, forkTo }
    } finally {
      this.replica = new Replica(env, options)
      this.onReplica(this.replica)
      this.replica.start()
    }
  }
}

function noFullNode(purpose: string): Refusal {
  return new Refusal(
    'session_behind',
    `This cloudlet found no full node ${purpose}. Nothing was changed. "coppice status" shows its uplink; retry when that works.`,
  )
}

import { createHash } from 'node:crypto'
import type { Batch } from '#crdt/write'
import type { ReplicaOptions } from '#daemon/replica/replica'
import type { OperationEntry } from '#overlay/entry'
import { groupOf, serves } from '#overlay/relation'
import { type Applied, Checker, type Recorded } from './checker.ts'
import type { ModelWrite } from './model.ts'
import { SimNetwork } from './network.ts'
import { SimNode } from './node.ts'
import { Dice } from './random.ts'
import { Scheduler } from './scheduler.ts'

const EPOCH_MS = Date.UTC(2030, 0, 1)

export interface WorldOptions {
  /** One-way delay between two sites. By default, 2 to 40 ms. */
  readonly latencyMs?: (from: number, to: number) => number
  /** For every node. */
  readonly replica?: Partial<ReplicaOptions>
  readonly maxEvents?: number
}

export interface Description {
  readonly writes: readonly ModelWrite[]
  made(operation: Recorded): void
}

function linkedParts(nodes: readonly SimNode[]): SimNode[][] {
  const rest = new Set(nodes)
  return nodes.flatMap((first) => {
    const part = rest.delete(first) ? [first] : []
    for (const { replica } of part) {
      part.push(
        ...nodes.filter((node) => replica.mesh.neighbourhood.links.has(node.replica.self.peer) && rest.delete(node)),
      )
    }
    return part.length > 0 ? [part] : []
  })
}

/** A cluster in virtual time. The same seed and the same steps give the same run. */
export class World {
  readonly scheduler: Scheduler
  readonly checker = new Checker()
  readonly nodes: SimNode[] = []
  readonly dice: Dice
  readonly network: SimNetwork
  readonly #bodies = new Map<string, Uint8Array[]>()
  onStart: ((node: SimNode) => void) | undefined
  onMade: ((node: SimNode, operation: Recorded) => void) | undefined
  /** For an operation that is no plain write: what the model should take it for. */
  describe: ((batch: Batch, writes: readonly ModelWrite[]) => Description | undefined) | undefined
  onShown: ((node: SimNode, operation: Recorded) => void) | undefined

  constructor(
    readonly seed: number,
    readonly options: WorldOptions = {},
  ) {
    this.scheduler = new Scheduler(options.maxEvents)
    this.dice = new Dice(seed)
    const scattered = (from: number, to: number) =>
      2 + ((Math.min(from, to) * 31 + Math.max(from, to) * 17 + seed) % 39)
    this.network = new SimNetwork(this.scheduler, options.latencyMs ?? scattered)
  }

  /** What a right clock says. */
  get timeMs(): number {
    return EPOCH_MS + this.scheduler.now
  }

  get up(): SimNode[] {
    return this.nodes.filter((node) => node.isUp)
  }

  /** Has all nodes keep one copy of an operation's bytes, or a large run would not fit in memory. */
  share(entry: OperationEntry): void {
    if (entry.body.length < 256) return
    const bodies = this.#bodies.get(entry.origin) ?? []
    this.#bodies.set(entry.origin, bodies)
    const known = bodies[entry.seq]
    bodies[entry.seq] = known && Buffer.compare(known, entry.body) === 0 ? known : Buffer.from(entry.body)
    Object.assign(entry, { body: bodies[entry.seq] })
  }

  idOf(name: string): string {
    return createHash('sha256').update(`${this.seed} ${name}`).digest('hex').slice(0, 16)
  }

  /** Makes a node that joins through the first one, without starting it. */
  create(options: Partial<ReplicaOptions> = {}, site = this.nodes.length): SimNode {
    const seeds = this.nodes.slice(0, 1).map((first) => first.address)
    const node = new SimNode(this, `n${this.nodes.length}`, site, { seeds, ...this.options.replica, ...options })
    this.nodes.push(node)
    if (options.addresses === undefined) this.network.addresses.set(node.address, node)
    return node
  }

  add(options: Partial<ReplicaOptions> = {}, site?: number): SimNode {
    return this.create(options, site).start()
  }

  /** Starts `count` nodes at the same moment, and waits for their tree. */
  async grow(count: number, options: Partial<ReplicaOptions> = {}): Promise<SimNode[]> {
    const added = Array.from({ length: count }, () => this.add(options))
    await this.until('the nodes form a tree', () => this.isOneTree())
    return added
  }

  run(durationMs: number): Promise<void> {
    return this.scheduler.run(durationMs)
  }

  /** Runs until `condition` holds, and returns how long that took. */
  async until(what: string, condition: () => unknown, limitMs = 300_000, stepMs = 50): Promise<number> {
    const start = this.scheduler.now
    while (!condition()) {
      if (this.scheduler.now - start > limitMs) throw new Error(`seed ${this.seed}: gave up waiting until ${what}`)
      await this.run(stepMs)
    }
    return this.scheduler.now - start
  }

  /** Runs until `promise` settles. */
  async finish<T>(promise: Promise<T>): Promise<T> {
    let settled = false
    const done = () => {
      settled = true
    }
    promise.then(done, done)
    await this.until('a promise settles', () => settled, 300_000, 1)
    return promise
  }

  /** Drops all packets between `side` and the other nodes. */
  partition(side: readonly SimNode[]): void {
    const inside = new Set<unknown>(side)
    this.network.isCut = (from, to) => inside.has(from) !== inside.has(to)
  }

  heal(): void {
    this.network.isCut = () => false
  }

  /**
   * Whether each scope's nodes form one tree, and each group of cloudlets has one eager uplink if there is a
   * full node. Cloudlets that all only dial out cannot meet, so each is a group by itself. Metered ones may
   * keep apart, and so may those that have found a gateway and no full node.
   */
  isOneTree(nodes = this.up): boolean {
    const scopeOf = (node: SimNode) => String(groupOf(node.replica.self))
    const mayKeepApart = ({ options, replica }: SimNode) =>
      options.metered || nodes.some((other) => other.options.gateway && serves(other.replica.self, replica.self))
    const groups = [...new Set(nodes.map(scopeOf))]
      .map((scope) => nodes.filter((node) => scopeOf(node) === scope))
      .flatMap((group) =>
        group[0]!.replica.self.scope && group.every(({ options }) => options.addresses?.length === 0)
          ? group.map((node) => [node])
          : group[0]!.replica.self.scope && group.some(mayKeepApart)
            ? linkedParts(group)
            : [group],
      )
    const hasFull = nodes.some(({ replica }) => !replica.self.scope)
    return groups.every((group) => {
      const uplinks = group.flatMap(({ replica: { mesh } }) =>
        [...mesh.links]
          .filter(({ relation }) => relation === 'uplink')
          .map(({ member }) => mesh.routing.grafts.stateOf(member.peer)),
      )
      const open = uplinks.filter((state) => state !== 'lazy').join()
      return open === (hasFull && group[0]!.replica.self.scope ? 'eager' : '') && this.#spans(group)
    })
  }

  /** Whether the eager links, open in both directions, join `nodes` with no cycle and lead nowhere else. */
  #spans(nodes: SimNode[]): boolean {
    const eager = new Map(
      nodes.map(({ replica: { self, mesh } }) => [
        self.peer,
        [...mesh.links]
          .filter(({ relation }) => relation === 'peer')
          .map((link) => link.member.peer)
          .filter((peer) => mesh.routing.grafts.stateOf(peer) !== 'lazy'),
      ]),
    )
    let ends = 0
    for (const { replica } of nodes) {
      for (const peer of eager.get(replica.self.peer)!) {
        if (replica.mesh.routing.grafts.stateOf(peer) !== 'eager' || !eager.get(peer)?.includes(replica.self.peer))
          return false
        ends++
      }
    }
    const reached = new Set([nodes[0]!.replica.self.peer])
    for (const peer of reached) for (const next of eager.get(peer)!) reached.add(next)
    return reached.size === nodes.length && ends === 2 * (nodes.length - 1)
  }

  /** Whether each of `nodes` has all that concerns it of what any has applied. */
  isConverged(nodes = this.up): boolean {
    const all: Applied = []
    for (const { applied } of nodes)
      for (const [column, seq] of applied.entries()) all[column] = Math.max(all[column] ?? 0, seq)
    return nodes.every(
      ({ applied, replica }) => !this.checker.between(applied, all).some((each) => each.concerns(replica.self.scope)),
    )
  }

  /** Waits for one tree and one state, then throws if the checker has found anything. */
  async settle(nodes?: SimNode[]): Promise<void> {
    await this.until(
      'all agree',
      () => this.checker.violations.length > 0 || (this.isConverged(nodes) && this.isOneTree(nodes)),
    )
    for (const node of nodes ?? this.up) node.checkState()
    this.assertSound()
  }

  assertSound(): void {
    const [first] = this.checker.violations
    if (first) throw new Error(`seed ${this.seed}: ${first.fault}: ${first.detail}`)
  }
}

import { Refusal } from '#crdt/errors'
import { drain } from '#daemon/replica/handover'
import { givenUpIn } from '#overlay/rejoins'
import type { Recorded } from './checker.ts'
import { GUARDED } from './deeds.ts'
import { Disk } from './disk.ts'
import type { SimNode } from './node.ts'
import type { World } from './world.ts'

const MAX_NODES = 9
export const BUCKETS = ['a', 'b', 'c']
const SCOPES = [['a'], ['a'], ['a'], ['a', 'b'], ['a', 'b'], ['b', 'c']]
const SENSOR = { sendOnly: ['c'], keepMs: 500 }
const SITE: Array<SimNode['options']> = [
  { gateway: true, scope: ['a', 'b', 'c'] },
  { gateway: true, scope: ['a', 'b'] },
  { gateway: true, scope: ['a', 'b'] },
  { gateway: true, scope: ['a', 'c'] },
  { scope: ['a'] },
  { scope: ['a'] },
  { scope: ['b'] },
  { scope: ['b', 'c'] },
  { scope: [], ...SENSOR },
  { scope: ['a'], ...SENSOR },
  { scope: ['a'], sendOnly: ['c'], keepBytes: 40 },
]

export const SHAPES = [
  /** Full nodes, of which a few only dial out. */
  'mesh',
  /** One full node that listens and has no seed. All the others only dial out. */
  'hub',
  /** Two or more full nodes, and cloudlets that change their scopes. Every third run destroys a full node. */
  'cloudlets',
  /** One full node and its cloudlets. Now and then a second joins, and the first dies or drains. */
  'succession',
  /** One full node and one group of cloudlets. Now and then the full node loses its disk, and the group rejoins. */
  'rejoin',
  /** One or two full nodes, gateways within gateways, tills that change their scopes, and sensors that only send. */
  'sites',
] as const
export type Shape = (typeof SHAPES)[number]

export const ignoreRefusal = (error: unknown) => (error instanceof Refusal ? undefined : Promise.reject(error))

/** The devices of a fault scenario: how they join, what is lost with their disks, and what their operator does. */
export class Fleet {
  /** Acknowledged operations that had no other sure copy when a disk was lost or rolled back. */
  readonly forfeit = new Set<Recorded>()
  /** Full nodes that no fault may touch or part, until one of them is destroyed. */
  readonly spared = new Set<SimNode>()
  readonly #gone = new Set<SimNode>()
  /** A node that is draining may already have the word of the one whose disk is lost next. */
  readonly #leaving = new Set<unknown>()
  readonly #writers = new Map<Recorded, SimNode>()

  constructor(
    readonly world: World,
    readonly shape: Shape,
    readonly regions: readonly string[],
    readonly hasGuards = false,
  ) {
    world.onMade = (node, operation) => this.#writers.set(operation, node)
  }

  get nodes(): SimNode[] {
    return this.world.nodes.filter((node) => !this.#gone.has(node))
  }

  get full(): SimNode[] {
    return this.nodes.filter(({ options }) => !options.scope)
  }

  get hasCloudlets(): boolean {
    return this.shape !== 'mesh' && this.shape !== 'hub'
  }

  get losesFullNode(): boolean {
    return Math.floor(this.world.seed / SHAPES.length) % 3 === 1
  }

  /** In every fourth run of each shape, some nodes are metered. */
  get isOnCellular(): boolean {
    return Math.floor(this.world.seed / SHAPES.length) % 4 === 3
  }

  /**
   * How the guarded buckets are run. With `careful`, a disk that was lost or put back goes into another device, and a
   * seat is forced only when that is safe. With `strict`, any disk may come back. With `reckless`, anything may happen.
   */
  get care(): 'careful' | 'strict' | 'reckless' {
    return (['careful', 'strict', 'careful', 'careful', 'reckless'] as const)[this.world.seed % 5]!
  }

  /** Whoever holds `a` holds the guarded `g`, and `h` goes with `b`. */
  scopeOf(buckets: readonly string[]): string[] {
    const guarded = this.hasGuards ? GUARDED.filter((_, index) => buckets.includes(BUCKETS[index]!)) : []
    return [...buckets.filter((bucket) => BUCKETS.includes(bucket)), ...guarded].sort()
  }

  /** Where an invite would point. */
  get seeds(): string[] {
    return this.full.flatMap(({ options, address }) => options.addresses ?? address).slice(0, 2)
  }

  join(): void {
    const { world, shape } = this
    const { dice } = world
    const count = world.nodes.length
    if (this.nodes.length >= MAX_NODES) return
    const isFounder = count < (shape === 'cloudlets' || (shape === 'sites' && world.seed % 4 === 1) ? 2 : 1)
    const dialsOut = !isFounder && dice.chance({ hub: 1, succession: 0.6 }[shape as string] ?? 0.15)
    const isLateFull = shape === 'cloudlets' && count > 3 && !this.losesFullNode && dice.chance(0.2)
    const isFull = isFounder || isLateFull || !this.hasCloudlets
    const cloudlet = isFull ? undefined : this.#pickCloudlet()
    const node = this.#add({
      ...(dialsOut && { addresses: [] }),
      ...cloudlet,
      ...(cloudlet?.scope && { scope: this.scopeOf(cloudlet.scope) }),
    })
    // The first node knows no seed, so with a fresh disk it could not find the others by itself.
    if (count === 1 && !dialsOut && isFull) Object.assign(world.nodes[0]!.options, { seeds: [node.address] })
  }

  /** Stops a node, and starts it on another disk. */
  swapDisk(node: SimNode, diskAfter: (disk: Disk) => Disk): void {
    node.crash()
    this.#forfeitWith(node)
    node.replaceDisk(diskAfter(node.disk))
    if (this.care === 'careful') node.deviceMark++
    // Whoever does this has an invite at hand.
    if (node.options.seeds?.length) Object.assign(node.options, { seeds: this.seeds })
    node.start()
  }

  /** A copy of a node's card runs in another device, until the operator gives it an identity of its own. */
  clone(original: SimNode): void {
    const { world } = this
    if (this.nodes.length >= MAX_NODES) return
    const id = original.options.id ?? world.idOf(original.name)
    const node = world.create({ ...original.options, seeds: this.seeds, id })
    node.replaceDisk(original.disk.clone())
    node.start()
  }

  destroy(node: SimNode): void {
    node.crash({ silent: this.world.dice.chance(0.5) })
    this.#forfeitWith(node)
    this.#retire(node)
  }

  /** If it succeeds, the node goes for good, and nothing is forfeit. */
  async drain(node: SimNode): Promise<void> {
    const { replica } = node
    if (this.#leaving.has(replica)) return
    this.#leaving.add(replica)
    await drain(replica, 3000).then(() => {
      if (!node.isUp || node.replica !== replica) return
      node.crash()
      this.#retire(node)
    }, ignoreRefusal)
    this.#leaving.delete(replica)
  }

  /** As --discover does: two nodes hear each other on their local network, or only one does. */
  introduce(one: SimNode, other: SimNode): void {
    if (one === other || !one.isUp || !other.isUp || one.process?.isFrozen) return
    const { peer, addresses } = other.replica.self
    one.replica.mesh.neighbourhood.foundOnSite(peer, addresses[0])
  }

  mend(): void {
    this.world.heal()
    for (const node of this.nodes) {
      node.disk.isFull = false
      node.line = undefined
      node.process?.thaw()
      if (node.options.id) node.crash()
      delete (node.options as { id?: string }).id
      if (!node.isUp) node.start()
    }
  }

  /** A second full node joins a fleet at peace, and the first goes. Nobody tells the cloudlets. */
  async succeed(keepWriting: () => void): Promise<void> {
    const { world } = this
    const [old] = this.full
    this.mend()
    await world.run(10_000)
    await world.until('the fleet is linked', () => world.isOneTree())
    this.#add({})
    await world.until('the full nodes agree', () => world.isOneTree(this.full) && world.isConverged(this.full))
    for (let left = 10; left > 0; left--) {
      keepWriting()
      await world.run(300)
    }
    if (world.dice.chance(0.5)) await world.finish(this.drain(old!))
    if (!this.#gone.has(old!)) this.destroy(old!)
  }

  /** The only full node starts again on an empty disk. */
  async loseUplink(): Promise<void> {
    const { world } = this
    const [full, ...members] = this.nodes
    this.swapDisk(full!, () => new Disk())
    world.checker.forgetAllBut(this.scopeOf(['a']))
    // A full node can only hold back a member that missed a rejoin once another member has told it of that.
    const givenUp = ({ replica }: SimNode) => givenUpIn(replica.store.rejoins)
    const told = members.filter((node) => members.every((other) => givenUp(node).size >= givenUp(other).size))
    if (givenUp(told[0]!).size === 0) return
    const behind = members.filter((node) => node.isUp && !told.includes(node))
    for (const node of behind) node.crash()
    world.heal()
    told[0]!.process?.thaw()
    if (!told[0]!.isUp) told[0]!.start()
    await world.until(
      'the full node has been told',
      () => full!.disk.checkpoint.rejoins?.length || !givenUp(told[0]!).size,
    )
  }

  /** What the warning `uplink_blocked` asks for. */
  rejoinIfBlocked(node: SimNode): void {
    if (!node.isUp || node.process?.isFrozen || !node.replica.mesh.cloudlet?.blockedBy.length) return
    void node.host.rejoin(1000).catch(ignoreRefusal)
  }

  #pickCloudlet(): SimNode['options'] {
    const { dice } = this.world
    if (this.shape !== 'sites') return { scope: this.shape === 'rejoin' ? ['a'] : dice.pick(SCOPES) }
    return dice.pick(this.nodes.some(({ options }) => options.gateway) ? SITE : SITE.slice(0, 4))
  }

  #add(options: SimNode['options']): SimNode {
    const { world } = this
    const node = world.create({ seeds: this.seeds, region: world.dice.pick(this.regions), ...options })
    // Where the log reaches far back, it can outlast the cells that it was written on.
    if (world.dice.chance(0.25)) Object.assign(node.options, { logRetentionMs: 3_600_000 })
    // In a small log no diff is a patch.
    if (world.options.replica?.logRetentionMs && world.dice.chance(0.25))
      Object.assign(node.options, { logMaxBytes: 16_384 })
    if (this.isOnCellular && world.dice.chance(0.4)) Object.assign(node.options, { metered: true })
    node.disk.syncMs = world.dice.pick([0.2, 0.2, 5, 50])
    return node.start()
  }

  #retire(node: SimNode): void {
    this.#gone.add(node)
    if (this.spared.has(node)) this.spared.clear()
    this.world.checker.meetings.lose(node.name)
  }

  #forfeitWith(lost: SimNode): void {
    for (const [operation, writer] of this.#writers) {
      const keeps = (node: SimNode) =>
        node !== lost &&
        (node === writer || !node.options.scope) &&
        operation.isIn(node.applied) &&
        !(node.isUp && this.#leaving.has(node.replica) && operation.isIn(lost.applied))
      if ((writer === lost || operation.isIn(lost.applied)) && !this.nodes.some(keeps)) this.forfeit.add(operation)
    }
  }
}

import { Refusal } from '#crdt/errors'
import type { Recorded } from './checker.ts'
import { Disk } from './disk.ts'
import { Mirror } from './mirror.ts'
import type { SimNode } from './node.ts'
import { Roamer } from './roamer.ts'
import { randomWrites } from './workload.ts'
import { World } from './world.ts'

const YEAR_MS = 365 * 86_400_000
const MAX_NODES = 9
const MAX_EVENTS = 1_000_000
const BUCKETS = ['a', 'b', 'c']
const SCOPES = [['a'], ['a'], ['a'], ['a', 'b'], ['a', 'b'], ['b', 'c']]

export interface ChaosOptions {
  /** Retentions of 1 s, with restores and lost disks. Without it, the log is never collected. */
  readonly collection?: boolean
  /** Clients that move between the nodes with sessions, and retry their writes. */
  readonly sessions?: boolean
  /** Two or more full nodes, and cloudlets that change their scopes. Every third seed destroys a full node. */
  readonly cloudlets?: boolean
  /** Watchers that keep a mirror, and move between the nodes. */
  readonly watch?: boolean
  readonly steps?: number
  /** Called before any node starts, to break something on purpose. */
  readonly sabotage?: (world: World) => void
}

/** Injects faults into a cluster that keeps writing, heals them, and then demands one correct state. */
export class Chaos {
  readonly world: World
  readonly roamers: Roamer[] = []
  readonly mirrors: Mirror[] = []
  #mended = false
  /** Full nodes that no fault may touch or part, until one of them is destroyed. */
  readonly #connected = new Set<SimNode>()
  #destroyed: SimNode | undefined
  /** Acknowledged operations whose own disk was later rolled back or lost. They may have had no other copy. */
  readonly #forfeit = new Set<Recorded>()
  readonly #written = new Map<SimNode, Recorded[]>()
  readonly #backups = new Map<SimNode, Disk>()

  constructor(
    seed: number,
    readonly options: ChaosOptions = {},
  ) {
    // The retry window follows the wall clock across a restart, and here clocks jump by decades.
    this.world = new World(seed, {
      maxEvents: MAX_EVENTS,
      replica: options.collection
        ? { logRetentionMs: 1000, tombstoneRetentionMs: 1000, retryWindowMs: 200 * YEAR_MS }
        : {},
    })
    this.world.onMade = (node, operation) => this.#written.get(node)!.push(operation)
    options.sabotage?.(this.world)
  }

  async run(): Promise<World> {
    const { world } = this
    const { dice } = world
    for (let count = 3 + dice.below(4); count > 0; count--) this.#join()
    const steps = this.options.steps ?? 400
    const destroyAt = this.options.cloudlets && world.seed % 3 === 0 ? dice.below(steps) : -1
    if (destroyAt !== -1) await this.#connectFullNodes()
    if (this.options.watch) this.mirrors.push(new Mirror(world), new Mirror(world, 'a/', true))
    const roaming = Promise.all(Array.from({ length: this.options.sessions ? 3 : 0 }, () => this.#roam()))
    for (let step = 0; step < steps && world.checker.violations.length === 0; step++) {
      if (step === destroyAt) this.#destroy()
      if (dice.chance(0.1)) this.#injectFault()
      const node = dice.pick(world.nodes)
      if (node.isUp && !node.process?.isFrozen) {
        for (const mirror of this.mirrors) this.#move(mirror, node)
        void node.write(...randomWrites(dice, this.#bucketsOf(node)))
        if (dice.chance(0.1)) node.checkState()
      }
      await world.run(dice.chance(0.02) ? dice.between(1000, 12_000) : dice.between(0, 80))
    }

    this.#mend()
    await world.finish(roaming)
    await world.run(this.options.cloudlets ? 10_000 : 500)
    await world.settle()
    for (const mirror of this.mirrors) {
      const full = world.up.find((node) => !node.replica.self.scope)!
      if (!(await world.finish(mirror.connect(full)))) {
        mirror.startOver()
        await world.finish(mirror.connect(full))
      }
      await world.run(100)
      mirror.check()
    }
    for (const operation of world.checker.operations) {
      const lost = operation.acknowledged && !this.#forfeit.has(operation) && !operation.isIn(world.up[0]!.applied)
      if (lost) world.checker.report('lost', `${operation} was acknowledged`)
    }
    world.assertSound()
    return world
  }

  async #roam(): Promise<void> {
    const { dice, nodes, scheduler } = this.world
    const client = new Roamer(this.world, 500)
    this.roamers.push(client)
    for (let failures = 0; !this.#mended; ) {
      await new Promise<void>((resolve) => scheduler.after(dice.between(0, 600), resolve))
      const node = dice.pick(nodes)
      const writes = randomWrites(dice, this.#bucketsOf(node))
      const attempt = dice.id()
      const { key } = writes[0]!
      const served = await dice.pick([
        () => client.get(node, key),
        () => client.get(node, key),
        () => client.list(node, key.slice(0, 4)),
        () => client.write(node, writes),
        async () => (await client.write(node, writes, attempt)) || client.write(dice.pick(nodes), writes, attempt),
        // As if the reply had been lost: the retry goes out without the first attempt in its token.
        () =>
          Promise.all([
            new Roamer(this.world).write(node, writes, attempt),
            client.write(dice.pick(nodes), writes, attempt),
          ]).then(([, own]) => own),
      ])()
      // A restore can take away for good what a session has seen.
      failures = served ? 0 : failures + 1
      if (failures > 12) client.reset()
    }
  }

  #join(): void {
    const { world } = this
    const node = world.create(world.nodes.length > 0 && world.dice.chance(0.15) ? { addresses: [] } : {})
    if (this.options.cloudlets && world.nodes.length <= 2) Object.assign(node.options, { addresses: [node.address] })
    if (this.options.cloudlets && world.nodes.length <= 2) world.network.addresses.set(node.address, node)
    if (this.options.cloudlets && world.nodes.length > 2) {
      const scope =
        world.nodes.length > 4 && world.seed % 3 !== 0 && world.dice.chance(0.2) ? undefined : world.dice.pick(SCOPES)
      Object.assign(node.options, { scope, seeds: world.nodes.slice(0, 2).map(({ address }) => address) })
    }
    if (this.options.sessions) Object.assign(node.options, { region: world.dice.pick(['east', 'east', 'west']) })
    // The first node knows no seed, so with a fresh disk it could not find the others by itself.
    if (world.nodes.length === 2 && node.options.addresses?.length !== 0) {
      Object.assign(world.nodes[0]!.options, { seeds: [node.address] })
    }
    node.disk.syncMs = world.dice.pick([0.2, 0.2, 5, 50])
    this.#written.set(node, [])
    node.start()
  }

  #injectFault(): void {
    const { world } = this
    const { dice, network } = world
    const node = dice.pick(world.nodes.filter((each) => !this.#connected.has(each) && each !== this.#destroyed))
    const restart = () => {
      for (const each of world.nodes) if (!each.isUp && each !== this.#destroyed && dice.chance(0.7)) each.start()
    }
    const faults: Array<() => void> = [
      () => node.crash({ silent: dice.chance(0.4) }),
      restart,
      restart,
      () => world.partition(world.nodes.filter((each) => !this.#connected.has(each) && dice.chance(0.4))),
      () => {
        network.isCut = (from) => from === node
      },
      () => world.heal(),
      () => world.heal(),
      () => dice.pick([...network.ends, undefined])?.reset(),
      () => world.nodes.length < MAX_NODES && this.#join(),
      () => {
        node.clockOffsetMs = dice.pick([0, -5000, 5000, YEAR_MS, -60 * YEAR_MS])
      },
      () => {
        const { process } = node
        process?.freeze()
        world.scheduler.after(dice.between(100, 12_000), () => process?.thaw())
      },
      () => {
        const { disk } = node
        disk.isFull = true
        world.scheduler.after(dice.between(100, 3000), () => {
          disk.isFull = false
        })
      },
    ]
    if (this.options.collection) {
      faults.push(
        () => this.#backups.set(node, node.disk.clone()),
        () => this.#restore(node),
      )
    }
    if (this.options.cloudlets) {
      faults.push(
        () => this.#changeScope(node),
        () => this.#changeScope(node),
      )
    }
    dice.pick(faults)()
  }

  #move(mirror: Mirror, to: SimNode): void {
    const { dice } = this.world
    if (!mirror.node?.process?.isFrozen) mirror.check()
    if (dice.chance(0.03)) mirror.disconnect()
    else if (!mirror.node && dice.chance(0.01)) mirror.startOver()
    else if (!mirror.node && dice.chance(0.3)) void mirror.connect(to)
  }

  #bucketsOf(node: SimNode): readonly string[] {
    return this.options.cloudlets ? (node.replica.self.scope ?? BUCKETS) : ['a']
  }

  #changeScope(node: SimNode): void {
    const held = node.replica.self.scope
    if (!held || !node.isUp || node.process?.isFrozen) return
    const bucket = this.world.dice.pick(BUCKETS)
    const scope = held.includes(bucket) ? held.filter((each) => each !== bucket) : [...held, bucket].sort()
    if (scope.length === 0) return
    node.host.setScope(scope, 3000).catch((error) => error instanceof Refusal || Promise.reject(error))
  }

  async #connectFullNodes(): Promise<void> {
    const pair = this.world.nodes.slice(0, 2)
    for (const node of pair) this.#connected.add(node)
    await this.world.until('the full nodes meet', () => this.world.isOneTree(pair))
  }

  #destroy(): void {
    const node = this.world.dice.pick([...this.#connected])
    node.crash({ silent: this.world.dice.chance(0.5) })
    for (const operation of this.#written.get(node)!) this.#forfeit.add(operation)
    this.#connected.clear()
    this.#destroyed = node
  }

  #restore(node: SimNode): void {
    // A full node that was alone and loses its disk does strand cloudlets. That is what rejoin is for.
    if (this.options.cloudlets && !node.replica.self.scope) return
    node.crash()
    for (const operation of this.#written.get(node)!) this.#forfeit.add(operation)
    node.replaceDisk(this.#backups.get(node)?.clone() ?? new Disk())
    node.start()
  }

  #mend(): void {
    this.#mended = true
    this.world.heal()
    for (const node of this.world.nodes) {
      node.disk.isFull = false
      node.process?.thaw()
      if (!node.isUp && node !== this.#destroyed) node.start()
    }
  }
}

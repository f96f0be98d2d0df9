import { isDeepStrictEqual } from 'node:util'
import type { Write } from '#crdt/write'
import { Bank } from './bank.ts'
import { Faults } from './faults.ts'
import { BUCKETS, Fleet, SHAPES, type Shape } from './fleet.ts'
import { Inquirer } from './inquirer.ts'
import { Mirror } from './mirror.ts'
import type { SimNode } from './node.ts'
import { Roamer } from './roamer.ts'
import { waitAndCheck, writeWithCopies } from './safety.ts'
import { documentWrites, randomWrites, readings } from './workload.ts'
import { World } from './world.ts'

const MAX_EVENTS = 1_000_000
const RETRY_WINDOWS_MS = [1000, 3000, 10_000]
const VERDICT_RETENTIONS_MS = [500, 2000, 8000]
const LIVE = [{ '': { gte: 'M' } }, { '': { lt: 4 } }, { '/x': { gte: 'M' } }, { '/skeleton': { exists: false } }]

export interface ChaosOptions {
  /** Retentions of a few seconds, and disks that lose or roll back files. Without it, the log is never collected. */
  readonly collection?: boolean
  /** Clients that move between the nodes with sessions, and retry their writes. */
  readonly sessions?: boolean
  /** Watchers that keep a mirror, and move between the nodes. */
  readonly watch?: boolean
  /** Indexes, queries and snapshots. */
  readonly queries?: boolean
  /** Transactions, shares, handovers and clones. */
  readonly guards?: boolean
  /** By default a mesh. With `any`, the seed picks one. */
  readonly shape?: Shape | 'any'
  readonly steps?: number
  /** Called before any node starts, to break something on purpose. */
  readonly sabotage?: (world: World) => void
}

export const EVERYTHING = {
  collection: true,
  sessions: true,
  watch: true,
  queries: true,
  guards: true,
  shape: 'any',
} as const

/** Injects faults into a cluster that keeps writing, heals them, and then demands one correct state. */
export class Chaos {
  readonly world: World
  readonly fleet: Fleet
  readonly roamers: Roamer[] = []
  readonly mirrors: Mirror[] = []
  readonly inquirer: Inquirer
  readonly bank: Bank | undefined
  #mended = false

  constructor(
    seed: number,
    readonly options: ChaosOptions = {},
  ) {
    const { collection, sessions, shape = 'mesh' } = options
    const retryWindowMs = RETRY_WINDOWS_MS[Math.floor(seed / SHAPES.length) % RETRY_WINDOWS_MS.length]!
    const verdictRetentionMs = VERDICT_RETENTIONS_MS[seed % 7] ?? 3_600_000
    this.world = new World(seed, {
      maxEvents: MAX_EVENTS,
      replica: collection
        ? { logRetentionMs: 1000, tombstoneRetentionMs: 1000, retryWindowMs, verdictRetentionMs }
        : {},
    })
    this.fleet = new Fleet(
      this.world,
      shape === 'any' ? SHAPES[seed % SHAPES.length]! : shape,
      sessions ? ['east', 'east', 'west'] : ['default'],
      options.guards,
    )
    this.bank = options.guards ? new Bank(this.fleet) : undefined
    this.inquirer = new Inquirer(this.world)
    options.sabotage?.(this.world)
  }

  async run(): Promise<World> {
    const { world, fleet, options } = this
    const { dice } = world
    const faults = new Faults(fleet, options.collection === true)
    for (let count = 3 + dice.below(4); count > 0; count--) fleet.join()
    const steps = options.steps ?? 400
    const upheavals = await this.#planUpheavals(steps)
    if (options.watch) this.mirrors.push(new Mirror(world), new Mirror(world, 'a/', true))
    if (options.queries) this.mirrors.push(new Mirror(world, 'a/', true, dice.pick(LIVE)))
    const roaming = Promise.all(Array.from({ length: options.sessions ? 3 : 0 }, () => this.#roam()))
    for (let step = 0; step < steps && world.checker.violations.length === 0; step++) {
      await upheavals.get(step)?.()
      if (dice.chance(0.1)) faults.inject()
      if (dice.chance(0.015)) await this.#flurry()
      this.#use(dice.pick(fleet.nodes))
      await world.run(dice.chance(0.02) ? dice.between(1000, 12_000) : dice.between(0, 80))
    }

    this.#mended = true
    fleet.mend()
    await world.finish(roaming)
    await this.#comeToRest()
    await this.#checkMirrors()
    this.#checkEnd()
    this.bank?.checkEnd()
    if (world.checker.violations.length === 0) await this.#checkDevices()
    world.assertSound()
    return world
  }

  /** The steps at which full nodes go. */
  async #planUpheavals(steps: number): Promise<Map<number, () => unknown>> {
    const { world, fleet } = this
    const { dice } = world
    const times = (count: number, action: () => unknown) =>
      new Map(Array.from({ length: count }, () => [dice.below(steps), action]))
    if (fleet.shape === 'succession') {
      return times(1 + dice.below(2), () => fleet.succeed(() => this.#use(dice.pick(fleet.nodes))))
    }
    if (fleet.shape === 'rejoin') return times(1 + dice.below(3), () => this.#loseUplink())
    if (fleet.shape !== 'cloudlets' || !fleet.losesFullNode) return new Map()
    for (const node of fleet.full) fleet.spared.add(node)
    await world.until('the full nodes meet', () => world.isOneTree(fleet.full))
    return times(1, () => fleet.destroy(dice.pick(fleet.full)))
  }

  #loseUplink(): Promise<void> {
    for (const client of this.roamers) client.reset()
    for (const mirror of this.mirrors) {
      mirror.disconnect()
      mirror.startOver()
    }
    return this.fleet.loseUplink()
  }

  /** One step of what applications and operators do. */
  #use(node: SimNode): void {
    const { dice } = this.world
    if (!node.isUp || node.process?.isFrozen) return
    // A device tells no watcher when it drops a value.
    for (const mirror of node.options.sendOnly ? [] : this.mirrors) this.#move(mirror, node)
    const writes = this.#writesFor(node)
    void (dice.chance(0.05) ? writeWithCopies(node, writes, 2 + dice.below(2)) : node.write(...writes))
    if (dice.chance(0.1)) this.#editDocument(node)
    if (dice.chance(0.03)) void waitAndCheck(node)
    if (dice.chance(0.1)) node.checkState()
    if (this.options.queries) this.inquirer.visit(node)
    this.bank?.visit(node)
    if (this.fleet.shape === 'rejoin' && dice.chance(0.2)) this.fleet.rejoinIfBlocked(node)
  }

  #editDocument(node: SimNode, deleting = 0.15): void {
    if (!node.isUp || node.process?.isFrozen || this.#bucketsOf(node).length === 0) return
    const key = `${this.#bucketsOf(node)[0]}/document`
    void node.write(...documentWrites(this.world.dice, key, node.get(key) !== undefined, deleting))
  }

  /** A document is deleted while all are at work on it, faster than they hear of each other. */
  async #flurry(): Promise<void> {
    const { world, fleet } = this
    const deleter = world.dice.pick(fleet.nodes)
    for (let turn = 0; turn < 16; turn++) {
      this.#editDocument(
        turn === 2 || world.dice.chance(0.3) ? deleter : world.dice.pick(fleet.nodes),
        Number(turn === 2),
      )
      await world.run(world.dice.between(0, 20))
    }
    await world.run(300)
    for (const node of world.up) node.checkState(/document/)
  }

  async #roam(): Promise<void> {
    const { world, fleet } = this
    const { dice, scheduler } = world
    const client = new Roamer(world, 500)
    this.roamers.push(client)
    for (let failures = 0; !this.#mended; ) {
      await new Promise<void>((resolve) => scheduler.after(dice.between(0, 600), resolve))
      const node = dice.pick(fleet.nodes)
      const writes = this.#writesFor(node)
      const attempt = dice.id()
      const { key } = writes[0]!
      const increments = [{ op: 'incr', key: `${key[0]}/retried`, by: BigInt(1 + dice.below(1000)) } as const]
      // As if replies had been lost: the retry goes out without the earlier attempts in its token.
      const retry = async (batch: typeof writes) => {
        const lost = [node, ...(dice.chance(0.3) ? [dice.pick(fleet.nodes)] : [])]
        const earlier = Promise.all(lost.map((each) => new Roamer(world).write(each, batch, attempt)))
        const served = await client.write(dice.pick(fleet.nodes), batch, attempt)
        await earlier
        return served
      }
      const served = await dice.pick([
        () => client.get(node, key),
        () => client.get(node, key),
        () => client.list(node, key.slice(0, 4)),
        () => client.write(node, writes),
        async () =>
          (await client.write(node, writes, attempt)) || client.write(dice.pick(fleet.nodes), writes, attempt),
        () => retry(writes),
        () => retry(increments),
        () =>
          dice.chance(0.2) ? client.write(node, [{ op: 'delete', key: increments[0]!.key }]) : client.attach(node),
      ])()
      // A restore can take away for good what a session has seen.
      failures = served ? 0 : failures + 1
      if (failures > 12) client.reset()
    }
  }

  #move(mirror: Mirror, to: SimNode): void {
    const { dice } = this.world
    if (!mirror.node?.process?.isFrozen) mirror.check()
    if (dice.chance(0.03)) mirror.disconnect()
    else if (!mirror.node && dice.chance(0.01)) mirror.startOver()
    else if (!mirror.node && dice.chance(0.3)) void mirror.connect(to)
  }

  #writesFor(node: SimNode): Write[] {
    const { dice } = this.world
    const [held, { sendOnly }] = [this.#bucketsOf(node), node.options]
    return sendOnly && (held.length === 0 || dice.chance(0.7)) ? readings(dice, sendOnly) : randomWrites(dice, held)
  }

  #bucketsOf(node: SimNode): readonly string[] {
    return this.fleet.hasCloudlets ? BUCKETS.filter((bucket) => node.holds(bucket)) : ['a']
  }

  /** Waits until the nodes agree, and have had time for the writes that they make by themselves. */
  async #comeToRest(): Promise<void> {
    const { world, fleet } = this
    for (const node of fleet.nodes) node.setClock(0)
    const agree = () => {
      if (fleet.shape === 'rejoin') fleet.rejoinIfBlocked(world.dice.pick(fleet.nodes))
      return world.checker.violations.length > 0 || (world.isConverged() && world.isOneTree())
    }
    await world.run(fleet.hasCloudlets ? 10_000 : 3000)
    await world.until('all agree', agree, 300_000, 500)
    await this.bank?.close()
    await world.run(3000)
    await world.settle()
    world.checker.meetings.areKnownToAll = true
  }

  async #checkMirrors(): Promise<void> {
    const { world } = this
    const [full] = this.fleet.full
    for (const mirror of this.mirrors) {
      if (!(await world.finish(mirror.connect(full!)))) {
        mirror.startOver()
        await world.finish(mirror.connect(full!))
      }
      await world.run(100)
      mirror.check()
    }
  }

  /** Each full node must come to list exactly the running nodes as online. */
  async #checkDevices(): Promise<void> {
    const { world, fleet } = this
    const running = String(world.up.map(({ name }) => name).sort())
    let wrong: string | undefined
    // A dead node behind a quiet link is missed only after two minutes.
    for (let tries = 0; tries < 14 && (tries === 0 || wrong); tries++) {
      if (wrong) await world.run(10_000)
      const node = world.dice.pick(fleet.full)
      const { devices } = await world.finish(node.replica.mesh.devices.list())
      const online = String(devices.filter((device) => device.online).map(({ name }) => name))
      wrong = online === running ? undefined : `${node.name} lists ${online} as online, not ${running}`
    }
    if (wrong) world.checker.report('devices', wrong)
  }

  #checkEnd(): void {
    const { checker, up } = this.world
    for (const node of up) node.checkState()
    // Where the model allows several outcomes, all nodes must have come to the same.
    for (const key of checker.keys) {
      const [first, ...others] = up.filter((node) => node.holds(key))
      const other = others.find((node) => !isDeepStrictEqual(node.get(key), first!.get(key)))
      if (other) checker.report('state', `${first!.name} and ${other.name} differ on ${key}`)
    }
    for (const operation of checker.operations) {
      const lost =
        operation.acknowledged && !this.fleet.forfeit.has(operation) && !operation.isIn(this.fleet.full[0]!.applied)
      if (lost) checker.report('lost', `${operation} was acknowledged`)
    }
  }
}

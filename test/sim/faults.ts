import { Disk } from './disk.ts'
import { BUCKETS, type Fleet, ignoreRefusal } from './fleet.ts'
import type { SimNode } from './node.ts'

/** From a bad cellular link to a satellite's. */
const LINES = [
  { bytesPerMs: 1.2, delayMs: 1500, loss: 0.05 },
  { bytesPerMs: 4, delayMs: 100, loss: 0.01 },
  { bytesPerMs: 16, delayMs: 20, loss: 0 },
  { bytesPerMs: 6000, delayMs: 300, loss: 0.01 },
]

const YEAR_MS = 365 * 86_400_000

/** What befalls devices, one thing at a time. */
export class Faults {
  /** Earlier states of each node's disk. */
  readonly #images = new Map<SimNode, Disk[]>()
  /** Most runs have one bad clock, which must do no harm. */
  #badClock: SimNode | undefined

  constructor(
    readonly fleet: Fleet,
    /** Whether disks may lose what they have synced. */
    readonly disksFail: boolean,
  ) {}

  inject(): void {
    const { fleet } = this
    const { world } = fleet
    const { dice, network } = world
    const exposed = fleet.nodes.filter((each) => !fleet.spared.has(each))
    const node = dice.pick(exposed)
    if (!node) return
    const restart = () => {
      for (const each of fleet.nodes) if (!each.isUp && dice.chance(0.7)) each.start()
    }
    const faults: Array<() => void> = [
      () => node.crash({ silent: dice.chance(0.4) }),
      restart,
      restart,
      () => world.partition(exposed.filter(() => dice.chance(0.4))),
      () => {
        network.isCut = (from) => from === node
      },
      () => world.heal(),
      () => world.heal(),
      () => dice.pick([...network.ends, undefined])?.reset(),
      () => fleet.join(),
      () => this.#setClock(node),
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
      () => this.#drain(node),
      () => this.#slowLine(node),
      () => this.#breakLine(node),
    ]
    if (fleet.shape === 'sites') {
      const cutWan = () => world.partition(fleet.full)
      faults.push(
        cutWan,
        cutWan,
        () => fleet.join(),
        () => fleet.introduce(node, dice.pick(fleet.nodes)),
      )
    }
    if (fleet.isOnCellular) faults.push(() => fleet.introduce(node, dice.pick(fleet.nodes)))
    if (this.disksFail) {
      faults.push(
        () => this.#takeImages(),
        () => this.#spoilDisk(node),
        () => this.#spoilDisk(node),
      )
    }
    if (fleet.hasCloudlets && fleet.shape !== 'rejoin') {
      faults.push(
        () => this.#changeScope(node),
        () => this.#changeScope(node),
      )
    }
    const isCopyable = !fleet.hasCloudlets || (node.options.scope && !node.options.gateway && !node.options.sendOnly)
    if (fleet.hasGuards && isCopyable && fleet.shape !== 'rejoin') faults.push(() => fleet.clone(node))
    dice.pick(faults)()
  }

  #slowLine(node: SimNode): void {
    const { dice, scheduler } = this.fleet.world
    const { loss, ...speed } = dice.pick(LINES)
    node.line = { ...speed, stallMs: () => (dice.chance(loss) ? 200 + 3 * speed.delayMs : 0) }
    scheduler.after(dice.between(1000, 30_000), () => {
      node.line = undefined
    })
  }

  /** Its connections are reset again and again, on a line so narrow that they are in the middle of something. */
  #breakLine(node: SimNode): void {
    const { dice, scheduler, network } = this.fleet.world
    const line = { bytesPerMs: dice.pick([4, 16]), delayMs: 10 }
    const everyMs = dice.between(700, 4000)
    const strike = (left: number) => {
      if (node.line !== line) return
      for (const end of network.ends) if (end.host === node) end.reset()
      if (left > 0) scheduler.after(everyMs, () => strike(left - 1))
      else node.line = undefined
    }
    node.line = line
    strike(1 + dice.below(8))
  }

  /** A clock is set while its node runs, or is wrong when the node comes back, perhaps with nobody in reach. */
  #setClock(picked: SimNode): void {
    const { world, nodes, spared } = this.fleet
    const { dice } = world
    this.#badClock ??= dice.chance(0.5) ? nodes[0]! : picked
    const node = world.seed % 4 === 0 ? picked : this.#badClock
    const restarts = nodes.includes(node) && !spared.has(node) && dice.chance(0.5)
    if (restarts) node.crash()
    node.setClock(dice.pick([0, -5000, 5000, YEAR_MS, YEAR_MS, -60 * YEAR_MS]))
    if (restarts && dice.chance(0.5)) world.partition([node])
    if (restarts) node.start()
  }

  #takeImages(): void {
    for (const node of this.fleet.nodes) this.#images.set(node, [...(this.#images.get(node) ?? []), node.disk.clone()])
  }

  /** The disk, or any one file of it, is lost or goes back to an earlier time. */
  #spoilDisk(node: SimNode): void {
    const { fleet } = this
    const { dice } = fleet.world
    // A gateway, or a full node that was alone, does strand cloudlets if it loses what it had. That is what rejoin is for.
    if (fleet.hasCloudlets && (!node.options.scope || node.options.gateway)) return
    const older = dice.pick([new Disk(), ...(this.#images.get(node) ?? [])])
    fleet.swapDisk(node, (disk) => {
      const segment = dice.pick([...disk.segments.keys(), ...older.segments.keys()])
      const file = dice.pick([
        'all',
        'all',
        'cells',
        'cells',
        'cells',
        'log',
        'contacts',
        segment ?? 'log',
        'end',
      ] as const)
      // The checker tells a device's own writes by its disk as a whole.
      if (file === 'all' || node.options.sendOnly) return older.clone()
      if (file !== 'end') return disk.withFileOf(older, file)
      const shorter = disk.clone()
      shorter.segments.get(dice.pick([...disk.segments.keys()]))?.records.pop()
      return shorter
    })
  }

  /** The nodes that invites name stay, since the others may know no other way to each other. */
  #drain(node: SimNode): void {
    const { fleet } = this
    if (!node.isUp || node.process?.isFrozen || fleet.nodes.length <= 3 || fleet.seeds.includes(node.address)) return
    if (!fleet.hasCloudlets || node.options.scope) void fleet.drain(node)
  }

  #changeScope(node: SimNode): void {
    const held = node.replica.self.scope
    if (!held || !node.isUp || node.process?.isFrozen) return
    const bucket = this.fleet.world.dice.pick(BUCKETS)
    const scope = this.fleet.scopeOf(held.includes(bucket) ? held.filter((each) => each !== bucket) : [...held, bucket])
    if (scope.length > 0 || node.options.sendOnly) void node.host.setScope(scope, 3000).catch(ignoreRefusal)
  }
}

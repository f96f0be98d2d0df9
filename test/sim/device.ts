import { Host } from '#daemon/replica/host'
import type { ReplicaOptions } from '#daemon/replica/replica'
import { Disk } from './disk.ts'
import type { Machine } from './network.ts'
import { DEFAULTS } from './node.ts'
import { Process } from './scheduler.ts'
import type { World } from './world.ts'

/** A node without the checker, whose record of each operation's past would not fit for thousands of writers. */
export class Device implements Machine {
  readonly disk = new Disk()
  readonly process: Process
  readonly host: Host
  onConnection: Machine['onConnection']
  vanished = false
  sentBytes = 0
  dials = 0
  line = undefined

  constructor(
    world: World,
    readonly name: string,
    readonly site: number,
    options: Partial<ReplicaOptions>,
  ) {
    const { dice, network } = world
    const address = `${name}:7420`
    this.process = new Process(world.scheduler, () => Math.floor(world.timeMs))
    if (!options.addresses) network.addresses.set(address, this)
    this.host = new Host(
      {
        clock: this.process,
        network: network.for(this, this.process),
        storage: this.disk.open(this.process),
        logger: { debug() {}, info() {}, warn() {}, error() {} },
        random: dice.next,
        newId: () => dice.id(),
      },
      {
        ...DEFAULTS,
        id: world.idOf(name),
        name,
        cluster: 'AAAAAAAA',
        region: 'default',
        addresses: [address],
        seeds: [],
        contacts: [],
        version: '1.0.0',
        ...options,
      },
      () => {},
    )
    this.host.start()
  }

  get replica() {
    return this.host.replica
  }
}

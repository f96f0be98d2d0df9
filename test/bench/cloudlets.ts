/** Runs many cloudlets in one process for `fleet.ts`. Each has a libp2p node of its own, and a disk in memory. */
import { randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { parseInvite } from '#daemon/network/invite'
import { Libp2pNetwork } from '#daemon/network/libp2p-network'
import { newId, SystemClock } from '#daemon/node/environment'
import { Host } from '#daemon/replica/host'
import { VERSION } from '#daemon/system/version'
import { Disk } from '../sim/disk.ts'
import { DEFAULTS } from '../sim/node.ts'

const WRITE = { everyMs: 10_000, bytes: 100 }
const START_GAP_MS = 25

export interface Progress {
  readonly started: number
  readonly linked: number
  /** Those whose uplink has confirmed all that they had written when `mark` was last sent, and its run since then. */
  readonly current: number
  readonly written: number
}

const [invite = '', count = '0'] = process.argv.slice(2)
const { clusterKey, addresses } = parseInvite(invite)
const clock = new SystemClock()
const hosts: Host[] = []
let marks = new Map<Host, number>()
let written = 0

process.on('disconnect', () => process.exit())
process.on('message', (request) => {
  const ownOf = ({ replica }: Host, vector = replica.store.vector) => vector.get(replica.writer.origin)
  if (request === 'mark') marks = new Map(hosts.map((host) => [host, ownOf(host)]))
  const confirmed = (host: Host) => host.replica.mesh.cloudlet?.uplink?.progress.confirmed
  const linked = hosts.filter(confirmed)
  const current = linked.filter((host) => ownOf(host, confirmed(host)) >= (marks.get(host) ?? 0))
  process.send!({ started: hosts.length, linked: linked.length, current: current.length, written } satisfies Progress)
})

for (let i = 0; i < Number(count); i++) {
  const name = `d${String(i).padStart(5, '0')}`
  const logger = { debug() {}, info() {}, warn() {}, error() {} }
  const host = new Host(
    {
      clock,
      network: await Libp2pNetwork.start(clusterKey),
      storage: new Disk().open(clock),
      logger,
      random: Math.random,
      newId,
    },
    {
      ...DEFAULTS,
      id: randomBytes(8).toString('hex'),
      name,
      cluster: 'AAAAAAAA',
      region: 'default',
      version: VERSION,
      addresses: [],
      api: 'http://127.0.0.1:7421',
      seeds: addresses,
      contacts: [],
      scope: [name],
    },
    () => {},
  )
  host.start()
  hosts.push(host)
  const write = () => {
    const attempt = { id: newId(), requestHash: randomBytes(12) }
    const value = randomBytes(WRITE.bytes / 2).toString('hex')
    void host.replica.write([{ op: 'put', key: `${name}/state`, value }], attempt).then(() => written++)
    clock.after(WRITE.everyMs, write)
  }
  clock.after(Math.random() * WRITE.everyMs, write)
  await sleep(START_GAP_MS)
}

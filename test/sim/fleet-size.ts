/** `npm run sim:fleet -- [--devices 1,100,1000,10000] [--hubs 10] [--metered]`: what a device and a hub pay as a fleet grows. */
import { parseArgs } from 'node:util'
import { isWriterRow } from '#crdt/writers'
import { checkpoint } from '#daemon/replica/formats/checkpoint'
import { row } from '#daemon/replica/formats/row-format'
import { encode } from '#overlay/shape'
import { round } from '../statistics.ts'
import { Device } from './device.ts'
import { World } from './world.ts'

const WRITE = { everyMs: 10_000, bytes: 100 }
const JOIN_MS = 10_000
/** The measure begins once no device has dialled for this long. */
const CALM_MS = 10_000

/** All that a node stores beside its cells and its log: its checkpoint, its record of writers, and its contacts. */
function metadataBytes({ disk, replica }: Device): number {
  const writers = [...disk.rows.scan('')].filter(([id]) => isWriterRow(id))
  const contacts = JSON.stringify(replica.mesh.neighbourhood.introductions.saved())
  return writers.reduce(
    (sum, [id, each]) => sum + id.length + encode(row, each).length,
    encode(checkpoint, disk.checkpoint).length + contacts.length,
  )
}

/** Every device has an invite from the first hub, and writes to a bucket of its own. */
export async function measureFleet(
  count: number,
  { hubCount = 10, metered = false, settleMs = 40_000, seconds = 60 } = {},
) {
  const world = new World(1)
  const { dice, scheduler } = world
  const seeds = ['hub0:7420']
  const hubs = Array.from(
    { length: hubCount },
    (_, i) => new Device(world, `hub${i}`, i, { seeds: i > 0 ? seeds : [] }),
  )
  await world.run(10_000)

  const startedAt = scheduler.now
  const devices: Device[] = []
  let isWriting = true
  let written = 0
  for (let i = 0; i < count; i++) {
    scheduler.after(dice.between(0, JOIN_MS), () => {
      const bucket = `d${String(i).padStart(5, '0')}`
      const device = new Device(world, bucket, hubCount + i, {
        seeds,
        addresses: [],
        api: 'http://127.0.0.1:7421',
        scope: [bucket],
        metered: metered || undefined,
      })
      const write = () => {
        if (!isWriting) return
        void device.replica
          .write([{ op: 'put', key: `${bucket}/state`, value: dice.id(WRITE.bytes) }])
          .then(() => written++)
        scheduler.after(WRITE.everyMs, write)
      }
      devices.push(device)
      scheduler.after(dice.between(0, WRITE.everyMs), write)
    })
  }
  await world.run(JOIN_MS + settleMs - CALM_MS)
  // A move to another hub costs a device one handshake, once.
  const dials = () => devices.reduce((sum, device) => sum + device.dials, 0)
  for (let earlier = -1; earlier !== dials(); await world.run(CALM_MS)) earlier = dials()
  const spreadSeconds = (scheduler.now - startedAt - CALM_MS) / 1000

  const bytesOf = ({ replica: { traffic } }: Device) => traffic.sentBytes + traffic.receivedBytes
  const before = new Map([...hubs, ...devices].map((node) => [node, { bytes: bytesOf(node), syncs: node.disk.syncs }]))
  await world.run(seconds * 1000)
  const rates = (node: Device) => ({
    bytesPerSecond: (bytesOf(node) - before.get(node)!.bytes) / seconds,
    syncsPerMinute: (60 * (node.disk.syncs - before.get(node)!.syncs)) / seconds,
  })
  const measured = new Map([...before.keys()].map((node) => [node, rates(node)]))
  isWriting = false
  await world.run(3000)
  await world.finish(Promise.all([...before.keys()].map(({ replica }) => replica.committer.checkpointer.save())))

  const summary = (nodes: Device[]) => {
    const all = nodes.map((node) => ({
      ...measured.get(node)!,
      metadataBytes: metadataBytes(node),
      origins: node.replica.store.vector.size,
      cloudlets: node.replica.mesh.links.below.size,
    }))
    const each = (pick: (values: number[]) => number) =>
      Object.fromEntries(
        Object.keys(all[0]!).map((name) => [name, round(pick(all.map((one) => one[name as keyof typeof one])), 1)]),
      ) as (typeof all)[number]
    return {
      mean: each((values) => values.reduce((a, b) => a + b) / values.length),
      most: each((values) => Math.max(...values)),
    }
  }
  const valueAt = ({ replica }: Device, name: string) => replica.read((reader) => reader.get(`${name}/state`))?.value
  const stale = devices.filter((device) =>
    hubs.some((hub) => valueAt(hub, device.name) !== valueAt(device, device.name)),
  )
  const { devices: listed } = await world.finish(hubs.at(-1)!.replica.mesh.devices.list())
  return {
    devices: count,
    written,
    spreadSeconds,
    stale: stale.length,
    online: listed.filter(({ online }) => online).length,
    device: summary(devices),
    hub: summary(hubs),
  }
}

if (process.argv[1] === import.meta.filename) {
  const { values } = parseArgs({
    options: {
      devices: { type: 'string', default: '1,100,1000,10000' },
      hubs: { type: 'string', default: '10' },
      metered: { type: 'boolean' },
    },
  })
  for (const count of values.devices.split(',').map(Number)) {
    const result = await measureFleet(count, { hubCount: Number(values.hubs), metered: values.metered })
    console.log(JSON.stringify(result))
    if (result.stale > 0) process.exitCode = 1
  }
}

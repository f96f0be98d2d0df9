import { randomBytes } from 'node:crypto'
import { readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { layoutOf } from '#daemon/storage/layout'
import { long } from '../length.ts'
import { bytesOf, readings } from '../readings.ts'
import { clusterForTest } from './fixtures.ts'
import { type Node, SHORT_RETENTION, until } from './harness.ts'
import { Line } from './line.ts'

async function hubBehindLine(...flags: string[]) {
  const cluster = clusterForTest()
  const parts = await Line.toHub(cluster, ...flags)
  onTestFinished(() => parts.line.close())
  return { cluster, ...parts }
}

function transferBytes({ dir }: Node): number {
  const { transfers } = layoutOf(dir)
  const sizes = readdirSync(transfers).map(
    (name) => statSync(join(transfers, name), { throwIfNoEntry: false })?.size ?? 0,
  )
  return sizes.reduce((sum, size) => sum + size, 0)
}

test('a metered device compresses, and counts the bytes that its link really carries', async () => {
  const { cluster, line, hub, invite } = await hubBehindLine()
  const device = await cluster.create(['--metered', '--listen', 'none']).start('--join', invite)
  const all = readings(0, 1000)
  await device.write(...all.map((reading) => ({ op: 'put', ...reading })))
  await hub.shows(all[999]!.key, all[999]!.value)
  expect(line.bytes).toBeLessThan(0.2 * bytesOf(all))
  await until('both ends and the line have counted alike', async () => {
    const statuses = await Promise.all([device.status(), hub.status()])
    return statuses.every(
      ({ month, neighbours: [link] }) =>
        link?.metered &&
        month.sentBytes + month.receivedBytes === line.bytes &&
        month.meteredBytes === link.sentBytes + link.receivedBytes,
    )
  })
})

long("a month's count outlasts a restart, and status shows it with each link's", async () => {
  const { cluster, line, hub, invite } = await hubBehindLine()
  const device = await cluster.create(['--metered', '--listen', 'none']).start('--join', invite)
  await device.put('k', randomBytes(300_000).toString('hex'))
  await until('it has gone', () => hub.get('k'))
  await device.stop()
  await device.start()
  await until('it has counted all', async () => (await device.status()).month.meteredBytes > line.bytes - 2000)
  await until('it is linked', async () => (await device.status()).neighbours.length > 0)
  const { stdout } = await cluster.cli(['status', '--dir', device.dir])
  expect(stdout).toMatch(
    /this month +3\d\d(\.\d)? KiB sent, .* on metered links\nlink +n0 \(\w+, metered.*\): .* sent, .* received/,
  )
})

long.each(['diff', 'fork', 'large operation'])(
  'a %s goes on across breaks and a kill of its receiver',
  async (kind) => {
    const { cluster, line, hub, invite } = await hubBehindLine(...(kind === 'diff' ? SHORT_RETENTION : []))
    const client = cluster.client([hub])
    const values = Array.from({ length: 300 }, () => randomBytes(10_000))
    await client.batch(values.map((value, index) => ({ op: 'put', key: `b/${index}`, value })))
    if (kind === 'diff') await until('the log is gone', async () => (await hub.status()).log.entries === 0)
    line.bitsPerSecond = 4e6
    const device = cluster.create(['--listen', 'none', '--buckets', kind === 'fork' ? 'a' : 'b'])
    await device.start('--join', invite)
    const adding = kind === 'fork' && cluster.cli(['buckets', 'add', 'b', '--dir', device.dir])
    for (const bytes of [500_000, 1_000_000, 1_500_000, 2_000_000]) {
      await until('more has come', () => transferBytes(device) > bytes)
      if (bytes !== 1_500_000) line.cut()
      else await device.stop('SIGKILL').then(() => device.start())
    }
    await until('all has come', async () => (await device.http('GET', '/v1/kv/b/299?raw')).bytes.equals(values[299]!))
    expect(line.bytes).toBeLessThan(1.3 * 3_000_000)
    await until('nothing is left of it', () => transferBytes(device) + transferBytes(hub) === 0)
    await adding
  },
)

long('a node links at a round trip of 3 s', { timeout: 180_000 }, async () => {
  const { cluster, line, hub, invite } = await hubBehindLine()
  Object.assign(line, { oneWayMs: 1500, bitsPerSecond: 9600 })
  const device = await cluster.create(['--listen', 'none']).start('--join', invite)
  await Promise.all([device.put('up', 'v'), hub.put('down', 'v')])
  await Promise.all([hub.shows('up', 'v'), device.shows('down', 'v')])
  expect(line.connections).toBe(1)
})

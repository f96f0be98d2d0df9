import { beforeAll, expect, onTestFinished, test } from 'vitest'
import { COMMAND_PATH } from '../../cli/calling/local-node.ts'
import { chainsIn } from '../cluster/chains.ts'
import { Events } from '../cluster/events.ts'
import { clusterForTest } from '../cluster/fixtures.ts'
import { type Cluster, type Node, ownLoopbackHost, until } from '../cluster/harness.ts'
import { BUILD_TIMEOUT_MS, loadRelease, type Release } from './release.ts'

let release: Release
beforeAll(async () => {
  release = await loadRelease()
}, BUILD_TIMEOUT_MS)

const PATIENT = { timeout: '60s' } as const
const SALE = { id: 'sale', ops: [{ op: 'incr', key: 's/stock', by: -1 }] } as const
const OWN_KEYS = ['granted', 'seat', 'used', 'verdicts'].map((name) => `s/.tx/${name}`)

const createOld = (cluster: Cluster, ...flags: string[]) =>
  Object.assign(cluster.create(flags), { command: release.command })
const keysOf = (entries: ReadonlyArray<{ key: string }>) => entries.map(({ key }) => key)
const fieldsOf = async (old: Node, name: string) => Object.keys((await old.get(`s/.tx/${name}`)) ?? {})
const hasEager = async (node: Node) => (await node.status()).neighbours.some(({ link }) => link === 'eager')

/** A home and a node of the release. The bucket `s` has had a sale, and one from a share. */
async function mixed() {
  const cluster = clusterForTest()
  const home = await cluster.create().startAt(ownLoopbackHost())
  const old = await createOld(cluster).startAt(ownLoopbackHost(), '--join', await home.invite())
  const client = cluster.client([home], PATIENT)
  await home.write({ op: 'incr', key: 's/stock', by: 10 }, { op: 'put', key: 's/price', value: 5 })
  await client.guard('s', { force: true })
  await client.submit(SALE)
  await client.share('s/stock', 2)
  await client.take('s/stock')
  await old.shows('s/stock', 8)
  return { cluster, home, old, client }
}

test('guarding needs force while an old node holds the bucket, also one that is offline', async () => {
  const cluster = clusterForTest()
  const hub = await cluster.add()
  const cloudlet = await cluster.add('--buckets', 'a,b,c,d')
  const old = await createOld(cluster, '--buckets', 'a,b').start('--join', await hub.invite())
  for (const node of [cloudlet, old]) await until(`${node.name} has its uplink`, () => hasEager(node))
  const [atHub, atCloudlet] = [cluster.client([hub]), cluster.client([cloudlet])]
  const refusal = { code: 'needs_force', message: expect.stringContaining(`"${old.name}" would go on writing`) }
  for (const client of [atHub, atCloudlet]) await expect(client.guard('a')).rejects.toMatchObject(refusal)
  expect([(await atHub.guard('c')).isHome, (await atCloudlet.guard('d')).isHome]).toEqual([true, true])

  await old.stop()
  await until('the hub has lost it', async () => (await hub.status()).neighbours.length === 1)
  for (const client of [atHub, atCloudlet]) await expect(client.guard('a')).rejects.toMatchObject(refusal)
  expect(await atHub.guardOf('a')).toBeUndefined()
  for (const [bucket, client] of Object.entries({ a: atHub, b: atCloudlet })) {
    expect((await client.guard(bucket, { force: true })).isHome).toBe(true)
    expect((await client.submit({ ops: [{ op: 'incr', key: `${bucket}/n`, by: 1 }] })).outcome).toBe('committed')
  }
})

test('an old full node holds every bucket, so any guard needs force', async () => {
  const cluster = clusterForTest()
  const old = await createOld(cluster).start()
  for (const node of [await cluster.add(), await cluster.add('--buckets', 'a')]) {
    await until(`${node.name} has a link`, () => hasEager(node))
    await expect(cluster.client([node]).guard('a')).rejects.toMatchObject({
      code: 'needs_force',
      message: expect.stringContaining(`"${old.name}" would go on writing`),
    })
  }
})

test.each(['log', 'diff'])('an old node between two new ones relays asks and verdicts, by %s', async (by) => {
  const cluster = clusterForTest()
  const old = await createOld(cluster, ...(by === 'diff' ? ['--log-retention', '1s'] : [])).start()
  const [home, till] = [await cluster.add('--listen', 'none'), await cluster.add('--listen', 'none')]
  await home.write({ op: 'incr', key: 's/stock', by: 10 })
  await cluster.client([home]).guard('s', { force: true })
  await until('the till knows the guard', async () => (await till.http('GET', '/v1/guards/s')).status === 200)
  expect((await cluster.client([till], PATIENT).share('s/stock', 9)).outcome).toBe('committed')
  const comeBack = async (node: Node, name: string) => {
    await until(`the old node has it in ${name}`, async () => (await fieldsOf(old, name)).includes('greedy'))
    if (by === 'diff') await until('its log is gone', async () => (await old.status()).log.entries === 0)
    await node.start()
    await node.shows('s/stock', 9)
    await until(`${node.name} has caught up`, () => hasEager(node))
    expect((await node.status()).diffs.merged).toBe(by === 'diff' ? 1 : 0)
  }

  await home.stop()
  const offline = cluster.client([till], { timeout: 0 })
  for (const request of [SALE, { ...SALE, id: 'greedy', after: ['sale'] }]) {
    expect((await offline.submit(request)).outcome).toBe('pending')
  }
  await until('the old node has the asks', async () => (await fieldsOf(old, 'asks')).length === 2)
  await till.stop()
  await comeBack(home, 'asks')
  await comeBack(till, 'verdicts')
  const client = cluster.client([till], PATIENT)
  expect((await client.verdict('s', 'sale'))?.outcome).toBe('committed')
  expect(await client.verdict('s', 'greedy')).toMatchObject({ outcome: 'aborted', reason: 'insufficient' })
  expect(await fieldsOf(old, 'asks')).toEqual([])
})

test("an old node shows a guard's keys, and a new one hides them", async () => {
  const { cluster, home, old, client } = await mixed()
  const data = ['s/price', 's/stock']
  const exportOf = async (node: Node) => {
    const { stdout } = await cluster.cli(['export', '--dir', node.dir], { command: node.command })
    return keysOf(
      stdout
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line)),
    )
  }
  expect(keysOf(await old.entries())).toEqual([...OWN_KEYS, ...data])
  expect(await exportOf(old)).toEqual([...OWN_KEYS, ...data])

  expect(keysOf(await home.entries())).toEqual(data)
  expect(await home.entries('s/.tx/')).toEqual([])
  expect(await exportOf(home)).toEqual(data)
  expect(keysOf((await client.query('s/', { where: { '/none': { exists: false } } })).entries)).toEqual(data)
  const events = await Events.open(home, 'prefix=s/')
  await events.next('reset')
  expect(keysOf((await events.next('change')).entries)).toEqual(data)
  await events.next('ready')
  await client.submit({ ...SALE, id: 'watched' })
  expect(await events.next('change')).toMatchObject({ entries: [{ key: 's/stock', value: 7 }], deleted: [] })
})

test('old and new nodes print one digest for a guarded bucket', async () => {
  const { cluster, home, old } = await mixed()
  const { stdout } = await cluster.cli(['check', '--json', '--dir', old.dir], { command: release.command })
  expect(JSON.parse(stdout)).toMatchObject({ ok: true, digest: await chainsIn(cluster).digestIn(home.dir) })
})

test('a plain write on an old node is a stray, which the home warns of and later conditions see', async () => {
  const { home, old, client } = await mixed()
  const strays = async () => (await home.status()).warnings.filter(({ code }) => code === 'stray_write')
  await old.put('other/x', 1)
  await home.shows('other/x', 1)
  expect(await strays()).toEqual([])
  await old.put('s/price', 6)
  await home.shows('s/price', 6)
  expect(await strays()).toMatchObject([{ detail: expect.stringContaining('"s/price"') }])
  expect((await client.submit({ if: [{ key: 's/price', equals: 5 }] })).reason).toBe('condition')
  expect((await client.submit({ if: [{ key: 's/price', equals: 6 }] })).outcome).toBe('committed')
})

test('garbage among the asks is aborted, and the home goes on', async () => {
  const { home, old, client } = await mixed()
  const key = 's/.tx/asks'
  const garbage = { text: 'nonsense', json: { ops: SALE.ops }, nothing: null }
  await old.write(...Object.entries(garbage).map(([field, value]) => ({ op: 'map.put', key, field, value })))
  for (const id of Object.keys(garbage)) {
    await until(`${id} has a verdict`, async () => (await fieldsOf(old, 'verdicts')).includes(id))
    expect(await client.verdict('s', id)).toMatchObject({ outcome: 'aborted', reason: 'invalid' })
  }

  // The home finds these by its scan at the start, and none of them could be an id.
  await home.stop()
  await old.write(...['', 'a\nb', 'x'.repeat(500)].map((field) => ({ op: 'map.put', key, field, value: 1 })))
  await home.start()
  await until('no ask is left', async () => (await fieldsOf(old, 'asks')).length === 0)
  await old.write({ op: 'delete', key }, { op: 'put', key, value: 'no map' }, { op: 'put', key: 'other/x', value: 1 })
  await home.shows('other/x', 1)
  expect((await client.submit({ ...SALE, id: 'later' })).outcome).toBe('committed')
  expect([await home.get('s/stock'), (await client.guardOf('s'))?.pending]).toEqual([7, 0])
})

test.each(['SIGTERM', 'SIGKILL'] as const)(
  'an old node that has stored a guard honours it once upgraded after %s, and can take the seat',
  async (signal) => {
    const { cluster, home, old, client: atHome } = await mixed()
    await old.stop(signal)
    await home.stop()
    old.command = COMMAND_PATH
    const client = cluster.client([await old.start()], PATIENT)
    await expect(client.put('s/price', 6)).rejects.toMatchObject({ code: 'guarded' })
    expect(keysOf(await old.entries())).toEqual(['s/price', 's/stock'])
    expect((await client.submit(SALE)).outcome).toBe('committed')

    await home.start()
    expect(await client.guard('s')).toMatchObject({ isHome: true, forked: false })
    expect((await atHome.submit({ ...SALE, id: 'later' })).outcome).toBe('committed')
    expect(await atHome.guardOf('s')).toMatchObject({ isHome: false, home: { name: old.name } })
    expect(await old.get('s/stock')).toBe(7)
    expect((await atHome.guard('unforced')).isHome).toBe(true)
  },
)

test("an old node's export is ordinary data in another cluster", async () => {
  const { cluster, old } = await mixed()
  const { bytes } = await cluster.cli(['export', '--dir', old.dir], { command: release.command })
  const other = clusterForTest()
  const node = await other.add()
  const imported = await other.cli(['import', other.file('export.jsonl', bytes), '--dir', node.dir])
  expect(imported.code, imported.stderr).toBe(0)
  expect(await node.entries()).toEqual(await old.entries())
  expect(await other.client([node]).guardOf('s')).toBeUndefined()
  await node.put('s/price', 6)
  expect(await node.get('s/price')).toBe(6)
})

test('an old client reads a guarded bucket on a new node, and is told why it cannot write', async () => {
  const { home } = await mixed()
  const client = release.connect({ nodes: [home.api] })
  onTestFinished(() => client.close())
  expect((await client.get('s/stock'))?.value).toBe(8)
  expect(keysOf((await client.list('s/')).entries)).toEqual(['s/price', 's/stock'])
  await expect(client.put('s/price', 6)).rejects.toMatchObject({ code: 'guarded', mayHaveApplied: false })
})

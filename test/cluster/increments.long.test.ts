import {
  cpSync,
  existsSync,
  linkSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
} from 'node:fs'
import { join } from 'node:path'
import { beforeAll, describe, expect, test } from 'vitest'
import { backupHeader, readBackupFile } from '#daemon/storage/backup-file'
import { formatPoint } from '#daemon/storage/backup-point'
import { toRecord } from '#daemon/storage/records'
import { key, load, value } from '../bench/measure.ts'
import { chainsIn } from './chains.ts'
import { clusterForFile, clusterForTest } from './fixtures.ts'
import { type Node, until } from './harness.ts'

const END = toRecord(Uint8Array.of(0x91, 2))
const refusal = (words: RegExp) => ({ code: 2, stderr: expect.stringMatching(words) })

test('after 1% of 100,000 keys changed, an increment is at most 2% of a full backup', async () => {
  const cluster = clusterForTest()
  const { path, backup, restore, digestIn } = chainsIn(cluster)
  const node = await cluster.add()
  await load(node, 100_000, (i) => ({ op: 'put', key: key(i), value: value(i) }))
  await backup(node, 'full')
  await load(node, 1000, (i) => ({ op: 'put', key: key(i * 100), value: value(i * 100 + 1) }))
  await backup(node, 'one', 'full')
  expect(statSync(path('one')).size / statSync(path('full')).size).toBeLessThanOrEqual(0.02)
  expect(await digestIn((await restore('full', 'one')).dir)).toBe(await digestIn(node.dir))
})

describe('with a chain of one node', () => {
  const cluster = clusterForFile()
  const { path, backup, tryBackup, restore, tryRestore, digestIn } = chainsIn(cluster)
  let node: Node
  let digestOfFull: string

  beforeAll(async () => {
    node = await cluster.add()
    await node.put('full', 0)
    await backup(node, 'full')
    digestOfFull = await digestIn(node.dir)
    for (const [name, since] of Object.entries({ one: 'full', two: 'one' })) {
      await node.put(name, 'fragile')
      await backup(node, name, since)
    }
    await backup(node, 'both', 'full')
    await backup(node, 'empty', 'two')
    await backup(node, 'later')
    for (const [name, other] of Object.entries({ peer: await cluster.add(), alien: await cluster.create().start() })) {
      await backup(other, `${name}-full`)
      await backup(other, name, `${name}-full`)
      await other.stop()
    }
    const two = readFileSync(path('two'))
    expect(two.subarray(-END.length)).toEqual(END)
    cluster.file('cut', two.subarray(0, -5))
    cluster.file('endless', two.subarray(0, -END.length))
    cluster.file('flipped', Buffer.from(two.toString('latin1').replace('fragile', 'Fragile'), 'latin1'))
    cluster.file('joined', Buffer.concat([readFileSync(path('one')), two]))
    cluster.file('relabelled', Buffer.concat([Buffer.from('coppice backup'), two.subarray(two.indexOf('\n'))]))
    // Its checksums hold, so only the merge finds it out, after the files before it.
    cluster.file('nonsense', Buffer.concat([two.subarray(0, -END.length), toRecord(Uint8Array.of(0x91, 99)), END]))
    cluster.file('blank', '')
    cpSync(join(import.meta.dirname, '../fixtures/v1/backup'), path('old'))
  })

  test.each([['full one two empty'], ['full both'], ['later empty']])('"%s" restores the node', async (names) => {
    expect(await digestIn((await restore(...names.split(' '))).dir)).toBe(await digestIn(node.dir))
  })

  test.each([
    ['full two', /gap between \S+full and \S+two/],
    ['full two one', /two is in the wrong order: \S+one follows \S+full/],
    ['full one one', /one does not follow \S+one/],
    ['full one both', /both does not follow \S+one/],
    ['full alien', /alien is from another cluster/],
    ['full peer', /peer is from another node/],
    ['one two', /one is an increment, and a restore starts with a full backup/],
    ['full later', /later is a second full backup/],
    ['full one cut', /cut is damaged.*cut short/],
    ['full one endless', /endless is damaged.*cut short/],
    ['full one flipped', /flipped is damaged.*checksum/],
    ['full one nonsense', /nonsense is damaged/],
    ['full joined', /joined is damaged: another backup is joined/],
    ['relabelled', /relabelled is damaged/],
    ['full blank', /blank is not a backup/],
    ['full absent', /Cannot read \S+absent/],
  ])('"%s" is refused, and leaves no directory', async (names, words) => {
    const { dir } = cluster.create()
    expect(await tryRestore(dir, names.split(' '))).toMatchObject(refusal(words))
    expect(existsSync(dir)).toBe(false)
  })

  test('a second try in the same directory holds nothing of the first', async () => {
    const { dir } = cluster.create()
    mkdirSync(dir)
    expect((await tryRestore(dir, ['full', 'one', 'nonsense'])).code).toBe(2)
    expect(readdirSync(dir)).toEqual([])
    expect((await tryRestore(dir, ['full'])).code).toBe(0)
    expect(await digestIn(dir)).toBe(digestOfFull)
  })

  test.each([
    ['alien', /from another cluster\. Take a full backup/],
    ['peer', /from another node.*Take a full backup/],
    ['old', /old was made by release 0\.1\.0/],
    ['cut', /cut is damaged.*Nothing was saved/],
    ['blank', /blank is not a backup/],
    ['absent', /Cannot read \S+absent/],
  ])('no increment follows "%s", and the file that it would replace stays', async (since, words) => {
    cluster.file('target', 'precious')
    expect(await tryBackup(node, 'target', since)).toMatchObject(refusal(words))
    expect(readFileSync(path('target'), 'utf8')).toBe('precious')
    expect(readdirSync(cluster.home).filter((name) => name.endsWith('.part'))).toEqual([])
  })

  test('an increment never replaces a file of its own chain, by whatever name', async () => {
    const read = () => ['full', 'one', 'two'].map((name) => readFileSync(path(name)))
    const before = read()
    symlinkSync(path('one'), path('symbolic'))
    symlinkSync(cluster.home, path('here'))
    linkSync(path('one'), path('hard'))
    for (const name of ['one', 'here/one', 'symbolic', 'hard']) {
      expect(await tryBackup(node, name, 'one')).toMatchObject(refusal(/is increment 1 of the chain/))
    }
    expect(await tryBackup(node, 'one', 'empty')).toMatchObject(refusal(/one is increment 1 of the chain/))
    for (const since of ['full', 'one', 'two']) {
      expect(await tryBackup(node, 'full', since)).toMatchObject(refusal(/full is the full backup.*Nothing was saved/))
    }
    expect(read()).toEqual(before)
  })

  test.each(['two', 'peer', 'old', 'cut', 'blank'])(
    'an increment since "one" replaces a copy of "%s"',
    async (name) => {
      cpSync(path(name), path('copy'))
      await backup(node, 'copy', 'one')
      expect(readFileSync(path('copy'))).not.toEqual(readFileSync(path(name)))
      expect(readBackupFile(path('copy')).base.dots()).toEqual(readBackupFile(path('one')).point.vector.dots())
    },
  )

  test('over HTTP, the reply repeats where it starts, and a bad "since" brings no backup', async () => {
    const { point } = readBackupFile(path('one'))
    const since = formatPoint(point)
    const answer = async (body?: object) =>
      readBackupFile(cluster.file('reply', (await node.http('POST', '/v1/backup', body)).bytes))
    expect([(await answer()).kind, (await answer({})).kind]).toEqual(['full', 'full'])
    const { kind, base } = await answer({ since })
    expect([kind, base.dots()]).toEqual(['increment', point.vector.dots()])
    for (const body of [{ since: '' }, { since: since.slice(0, 20) }, { since: 1 }, { snice: since }, '{']) {
      expect((await node.http('POST', '/v1/backup', body)).json.code).toBe('invalid')
    }
    expect((await node.http('POST', '/v1/backup?since=x')).json.detail).toMatch(/goes in the body/)
  })

  test('a "since" of megabytes reaches the node', async () => {
    const { point } = readBackupFile(path('one'))
    const vector = point.vector.clone()
    for (let i = 0; i < 300_000; i++) vector.raise(String(i).padStart(11, 'A'), 1)
    const { json } = await node.http('POST', '/v1/backup', { since: formatPoint({ ...point, vector }) })
    expect(json.detail).toMatch(/lacks writes/)
  })
})

test.each(['busy', 'idle'])('a rotation on a node that is %s reuses its names after each full backup', async (kind) => {
  const cluster = clusterForTest()
  const { backup, tryBackup, restore, digestIn } = chainsIn(cluster)
  const node = await cluster.add()
  await node.put('first', 0)
  const days = ['sun', 'mon', 'tue']
  for (const week of [1, 2]) {
    for (const [at, day] of days.entries()) {
      if (kind === 'busy') await node.put(day, week)
      await backup(node, day, days[at - 1])
    }
  }
  expect(await tryBackup(node, 'mon', 'tue')).toMatchObject(refusal(/mon is increment 1 of the chain/))
  expect(await digestIn((await restore(...days)).dir)).toBe(await digestIn(node.dir))
})

test('a full backup that was taken again of the same state is still the base of its chain', async () => {
  const cluster = clusterForTest()
  const { backup, tryBackup } = chainsIn(cluster)
  const node = await cluster.add()
  await node.put('k', 1)
  await backup(node, 'full')
  await backup(node, 'one', 'full')
  await backup(node, 'full')
  expect(await tryBackup(node, 'full', 'one')).toMatchObject(refusal(/full is the full backup/))
})

test('a node that has lost data makes no increment until it has caught up', async () => {
  const cluster = clusterForTest()
  const { path, backup, tryBackup, restore, digestIn } = chainsIn(cluster)
  const [node, peer] = (await cluster.grow(2)) as [Node, Node]
  await node.stop()
  cpSync(node.dir, path('copy'), { recursive: true })
  await (await node.start('--peer', (await peer.status()).addresses[0]!)).put('lost', 1)
  await peer.shows('lost', 1)
  await backup(node, 'full')
  await Promise.all([node.stop(), peer.stop()])
  rmSync(node.dir, { recursive: true })
  cpSync(path('copy'), node.dir, { recursive: true })
  await (await node.start()).put('new', 1)
  expect(await tryBackup(node, 'one', 'full')).toMatchObject(refusal(/lacks writes that the earlier backup has/))

  await peer.start('--peer', (await node.status()).addresses[0]!)
  await node.shows('lost', 1)
  await backup(node, 'one', 'full')
  const restored = await restore('full', 'one')
  expect(await digestIn(restored.dir)).toBe(await digestIn(node.dir))
  expect(await tryBackup(await restored.start(), 'two', 'one')).toMatchObject(refusal(/from another node/))
})

test('no increment crosses a change of buckets', async () => {
  const cluster = clusterForTest()
  const { backup, tryBackup, tryRestore, restore, digestIn } = chainsIn(cluster)
  const hub = await cluster.add()
  await hub.write({ op: 'put', key: 'a/1', value: 1 }, { op: 'put', key: 'b/1', value: 1 })
  const till = await cluster.add('--buckets', 'a')
  await till.shows('a/1', 1)
  await backup(till, 'narrow')
  expect((await till.http('POST', '/v1/buckets/add', { buckets: ['b'] })).status).toBe(200)
  expect(await tryBackup(till, 'one', 'narrow')).toMatchObject(refusal(/buckets have changed.*Take a full backup/))
  await backup(till, 'wide')
  expect((await till.http('POST', '/v1/buckets/remove', { buckets: ['b'] })).status).toBe(200)
  expect(await tryBackup(till, 'one', 'wide')).toMatchObject(refusal(/buckets have changed/))

  // A change that has been undone leaves no difference to bridge.
  await hub.write({ op: 'delete', key: 'b/1' }, { op: 'put', key: 'b/2', value: 2 })
  expect((await till.http('POST', '/v1/buckets/add', { buckets: ['b'] })).status).toBe(200)
  await till.shows('b/2', 2)
  await backup(till, 'one', 'wide')
  expect(await digestIn((await restore('wide', 'one')).dir)).toBe(await digestIn(till.dir))
  expect(await tryRestore(cluster.create().dir, ['narrow', 'one'])).toMatchObject(refusal(/one has other buckets/))

  await till.stop()
  await till.start('--send-only', 'c')
  expect(await tryBackup(till, 'two', 'one')).toMatchObject(refusal(/buckets have changed/))
})

test('no increment crosses a rejoin, and a new chain starts after it', async () => {
  const cluster = clusterForTest()
  const { backup, tryBackup, tryRestore, restore, digestIn } = chainsIn(cluster)
  const lost = await cluster.add()
  const till = await cluster.add('--buckets', 'a')
  await lost.put('a/first', 1)
  await till.shows('a/first', 1)
  await backup(till, 'before')
  await lost.stop('SIGKILL')
  const fresh = await cluster.add()
  await until('the cloudlet is blocked', async () => (await till.status()).uplink!.blockedBy.length > 0)
  expect((await till.http('POST', '/v1/rejoin')).json).toMatchObject({ rejoined: true })
  expect(await tryBackup(till, 'one', 'before')).toMatchObject(refusal(/gone through a rejoin.*Take a full backup/))

  await backup(till, 'after')
  await till.put('a/second', 2)
  await fresh.shows('a/second', 2)
  await backup(till, 'one', 'after')
  expect(await digestIn((await restore('after', 'one')).dir)).toBe(await digestIn(till.dir))
  expect(await tryRestore(cluster.create().dir, ['before', 'one'])).toMatchObject(refusal(/one has gone through other/))
})

test('a restored chain honours the idempotency keys of its last window, and no older ones', async () => {
  const cluster = clusterForTest()
  const { path, backup, restore } = chainsIn(cluster)
  const node = await cluster.add()
  const incr = (at: Node, name: string) =>
    at.http('POST', '/v1/write', { ops: [{ op: 'incr', key: name, by: 1 }] }, { 'Idempotency-Key': name })
  await incr(node, 'old')
  await backup(node, 'full')
  await incr(node, 'recent')
  await backup(node, 'one', 'full')
  await node.stop()
  const { manifest, offset, takenAtMs } = readBackupFile(path('full'))
  const weekBefore = backupHeader('full', manifest, { takenAtMs: takenAtMs! - 7 * 86_400_000 })
  cluster.file('full', Buffer.concat([weekBefore, readFileSync(path('full')).subarray(offset)]))

  const restored = await (await restore('full', 'one')).start()
  await until('the old key counts anew', async () => (await incr(restored, 'old')) && (await restored.get('old')) === 2)
  await incr(restored, 'recent')
  expect(await restored.get('recent')).toBe(1)
})

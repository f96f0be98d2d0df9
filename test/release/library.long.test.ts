import { beforeAll, expect, test } from 'vitest'
import type { Client } from '#daemon/client/client'
import { clusterForFile } from '../cluster/fixtures.ts'
import { type Node, ownLoopbackHost } from '../cluster/harness.ts'
import { BUILD_TIMEOUT_MS, loadRelease } from './release.ts'

const cluster = clusterForFile()
let old: Node
let ours: Node
beforeAll(async () => {
  ours = await cluster.create().startAt(ownLoopbackHost())
  old = cluster.create()
  old.command = (await loadRelease()).command
  await old.start('--join', await ours.invite())
  await ours.write(...[1, 2].map((n) => ({ op: 'put', key: `a/${n}`, value: { n } })))
  await old.shows('a/2', { n: 2 })
}, BUILD_TIMEOUT_MS)

async function first<T>(items: AsyncIterable<T>, skipped = 0): Promise<T | undefined> {
  for await (const item of items) if (skipped-- === 0) return item
  return undefined
}

const where = { '/n': 2 }
const CALLS: Array<[string, (client: Client) => Promise<unknown>, unknown]> = [
  ['reverse', (client) => first(client.scan('a/', { reverse: true })), { key: 'a/2' }],
  ['before', (client) => client.list('a/', { before: 'a/2' }), { entries: [{ key: 'a/1' }] }],
  ['keys', async (client) => Object.keys((await first(client.keys('a/')))!), ['key', 'type']],
  ['count', (client) => client.count('a/'), 2],
  ['versions', (client) => client.get('a/1', { versions: true }), { version: expect.any(String) }],
  ['if', (client) => client.read(['a/1'], { if: [{ key: 'a/3', absent: true }] }), [{ key: 'a/1' }]],
  ['query', (client) => client.query('a/', { where }), { entries: [{ key: 'a/2' }] }],
  ['where', (client) => first(client.watch('a/', { where }), 1), { entries: [{ key: 'a/2' }] }],
  ['from now', (client) => first(client.watch('a/', { from: 'now' })), { type: 'ready' }],
  ['snapshot', (client) => client.snapshot((snapshot) => snapshot.count('a/')), 2],
  ['ifVersion', (client) => client.put('b/new', 1, { ifVersion: null }), { copies: 1 }],
  ['deletePrefix', (client) => client.deletePrefix('c/'), { deleted: 0 }],
]

test.each(CALLS)("%s fails on the release's node, and is served by ours if that is listed", async (_, call, result) => {
  await expect(call(cluster.client([old]))).rejects.toMatchObject({ code: 'outdated', mayHaveApplied: false })
  expect({ result: await call(cluster.client([old, ours])) }).toMatchObject({ result })
})

test('indexes are about the current node, even if that has none', async () => {
  const client = cluster.client([old, ours])
  for (const call of [() => client.indexes(), () => client.dropIndex('i')]) {
    await expect(call()).rejects.toMatchObject({ code: 'outdated' })
  }
})

test("transactions fail on the release's node, and only those without a share move to ours", async () => {
  await cluster.client([ours]).guard('g', { force: true })
  const movable: Array<(client: Client) => Promise<unknown>> = [
    (client) => client.submit({ id: 'one', ops: [{ op: 'incr', key: 'g/n' }] }),
    (client) => client.verdict('g', 'one'),
    (client) => client.transact(async (t) => t.put('g/copy', (await t.get('g/n'))?.value ?? null)),
    (client) => client.transact((t) => t.incr('g/n')),
    (client) => client.guardOf('g'),
  ]
  const pinned: typeof movable = [
    (client) => client.share('g/n', 1),
    (client) => client.take('g/n'),
    (client) => client.shares('g/'),
    (client) => client.guard('g'),
    (client) => client.unguard('g'),
  ]
  const outdated = { code: 'outdated', mayHaveApplied: false }
  for (const call of movable) {
    await expect(call(cluster.client([old]))).rejects.toMatchObject(outdated)
    await call(cluster.client([old, ours]))
  }
  for (const call of pinned) await expect(call(cluster.client([old, ours]))).rejects.toMatchObject(outdated)
  expect([await ours.get('g/n'), await ours.get('g/copy')]).toEqual([2, 1])
  for (const words of [
    ['guard', 'h'],
    ['guard', 'show'],
    ['tx', 'show', 'g', 'one'],
    ['take', 'g/n'],
  ]) {
    const { code, stderr } = await cluster.cli([...words, '--dir', old.dir])
    expect([code, stderr]).toEqual([4, expect.stringContaining('too old')])
  }
})

test("options that are off need nothing of the release's node", async () => {
  const { entries } = await cluster.client([old]).list('a/', { reverse: false, versions: false })
  expect(entries).toHaveLength(2)
})

test('a filtered watch waits for our node to come back, and does not go on at the old one', async () => {
  const changed = []
  let restarted: Promise<unknown> | undefined
  for await (const event of cluster.client([ours, old], { retryFor: 0 }).watch('d/', { where })) {
    if (event.type === 'change') changed.push(...event.entries.map(({ key }) => key))
    if (changed.length > 0) break
    if (event.type !== 'ready' || restarted) continue
    await ours.stop()
    await old.write(...[1, 2].map((n) => ({ op: 'put', key: `d/${n}`, value: { n } })))
    restarted = ours.start()
  }
  await restarted
  expect(changed).toEqual(['d/2'])
})

import { cpSync, rmSync } from 'node:fs'
import { expect, onTestFinished, test } from 'vitest'
import { chainsIn } from './chains.ts'
import { clusterForTest } from './fixtures.ts'
import { type Cluster, type Node, ownLoopbackHost, until } from './harness.ts'
import { Line } from './line.ts'

const PATIENT = { timeout: '60s' } as const
const AT_ONCE = { timeout: 0 } as const

const incr = (key: string, by = 1) => ({ ops: [{ op: 'incr', key, by }] }) as const
const guardOn = async (node: Node) => (await node.http('GET', '/v1/guards/s')).json
const warningsOf = async (node: Node) => (await node.status()).warnings.map(({ code }) => code)
const warns = (node: Node, code: string) =>
  until(`${node.name} warns ${code}`, async () => (await warningsOf(node)).includes(code))

/** Guards the bucket `s`, with a stock of 10, and waits until every node knows. */
async function guard(cluster: Cluster, home: Node): Promise<void> {
  await home.write({ op: 'incr', key: 's/stock', by: 10 })
  await cluster.tree()
  await cluster.client([home]).guard('s')
  for (const node of cluster.up) await until(`${node.name} knows the guard`, async () => (await guardOn(node)).home)
}

/** Both keep their ports over a restart. */
async function homeAndTill(...tillFlags: string[]) {
  const cluster = clusterForTest()
  const home = await cluster.create().startAt(ownLoopbackHost())
  const till = await cluster.create(tillFlags).startAt(ownLoopbackHost(), '--join', await home.invite())
  await guard(cluster, home)
  return { cluster, home, till, atHome: cluster.client([home], PATIENT), atTill: cluster.client([till], PATIENT) }
}

/** A home whose tills can be parted from it while all keep running. */
async function behindLine(tillCount: number, ...flags: string[]) {
  const cluster = clusterForTest()
  const { line, hub: home, invite } = await Line.toHub(cluster, ...flags)
  onTestFinished(() => line.close())
  const tills = await Promise.all(
    Array.from({ length: tillCount }, () => cluster.create(['--listen', 'none']).start('--join', invite)),
  )
  await guard(cluster, home)
  const setParted = (isParted: boolean) => {
    line.isDead = isParted
    line.cut()
  }
  return { cluster, home, tills, setParted }
}

test('a restored node has the verdicts, but no seat and no share', async () => {
  const cluster = clusterForTest()
  const { backup, restore } = chainsIn(cluster)
  const home = await cluster.add()
  await guard(cluster, home)
  const before = cluster.client([home])
  const sale = { id: 'sale', ...incr('s/stock', -1) }
  await before.share('s/stock', 4)
  await before.submit(sale)
  await backup(home, 'full')
  await before.submit({ id: 'greedy', ...incr('s/stock', -6) })
  await backup(home, 'increment', 'full')
  await home.stop()

  const restored = await (await restore('full', 'increment')).start()
  const client = cluster.client([restored])
  expect(await client.guardOf('s')).toMatchObject({ isHome: false, home: { name: home.name } })
  expect(await client.shares('s/')).toMatchObject([{ amount: 4, own: false }])
  await expect(client.take('s/stock')).rejects.toMatchObject({ code: 'no_share' })
  expect(await client.verdict('s', 'greedy')).toMatchObject({ outcome: 'aborted', reason: 'insufficient' })
  expect((await client.submit(sale)).outcome).toBe('committed')
  expect((await client.submit({ id: 'next', ...incr('s/stock', -2) }, AT_ONCE)).outcome).toBe('pending')
  expect(await restored.get('s/stock')).toBe(9)

  await client.guard('s', { force: true })
  expect((await client.verdict('s', 'next', { wait: true, ...PATIENT }))?.outcome).toBe('committed')
  expect(await restored.get('s/stock')).toBe(7)
  await expect(client.take('s/stock')).rejects.toMatchObject({ code: 'no_share' })
})

test('a takeover during a partition is a fork on every node, until a second takeover', async () => {
  const { cluster, home, tills, setParted } = await behindLine(2)
  const [rival, witness] = tills as [Node, Node]
  const on = (node: Node) => cluster.client([node], PATIENT)
  setParted(true)
  expect((await on(rival).guard('s', { force: true })).isHome).toBe(true)
  for (const node of [home, rival]) {
    expect((await on(node).submit({ id: node.name, ...incr('s/stock', -6) })).outcome).toBe('committed')
  }
  await on(witness).submit({ id: 'waiting', ...incr('s/count') }, AT_ONCE)
  await witness.stop()
  setParted(false)
  await warns(home, 'home_forked')
  await witness.start()

  for (const node of cluster.nodes) {
    await warns(node, 'home_forked')
    await node.shows('s/stock', -2)
    await until('the ask has arrived', async () => (await guardOn(node)).pending === 1)
    expect(await guardOn(node)).toMatchObject({ forked: true, isHome: false })
    await expect(on(node).submit(incr('s/count'))).rejects.toMatchObject({ code: 'forked' })
    await expect(on(node).guard('s')).rejects.toMatchObject({ code: 'forked' })
  }

  expect(await on(home).guard('s', { force: true })).toMatchObject({ isHome: true, forked: false })
  for (const node of cluster.nodes) {
    await until('the warning ends', async () => !(await warningsOf(node)).includes('home_forked'))
    expect((await on(node).submit({ after: ['waiting', home.name, rival.name], ...incr('s/count') })).outcome).toBe(
      'committed',
    )
  }
  expect(await home.get('s/count')).toBe(4)
})

test('a share that an old image of the disk has used again is frozen, until it is revoked', async () => {
  const { cluster, home, till, atHome, atTill } = await homeAndTill()
  const { path } = chainsIn(cluster)
  await atTill.share('s/stock', 5)
  await till.stop()
  cpSync(till.dir, path('image'), { recursive: true })
  await till.start()
  await atTill.take('s/stock', 2)
  await home.shows('s/stock', 8)
  await Promise.all([home.stop(), till.stop()])
  rmSync(till.dir, { recursive: true })
  cpSync(path('image'), till.dir, { recursive: true })
  const again = cluster.client([await till.start()], PATIENT)
  await again.take('s/stock', 1)

  await home.start()
  for (const node of [home, till]) {
    await warns(node, 'share_frozen')
    expect(await node.get('s/stock')).toBe(7)
  }
  await expect(again.take('s/stock')).rejects.toMatchObject({
    code: 'no_share',
    message: expect.stringContaining('frozen'),
  })
  const [share] = await atHome.shares('s/')
  expect(share).toMatchObject({ name: till.name, frozen: true })

  const revoked = await atHome.submit({ ops: [{ op: 'share.revoke', key: 's/stock', holder: share!.holder }] })
  expect([revoked.outcome, await atHome.shares('s/')]).toEqual(['committed', []])
  for (const node of [home, till]) {
    await until('the warning ends', async () => !(await warningsOf(node)).includes('share_frozen'))
  }
  expect((await again.share('s/stock', 7)).outcome).toBe('committed')
  await again.take('s/stock', 7)
  await home.shows('s/stock', 0)
})

test('a cloudlet cannot drop a bucket while it holds a share or the seat', async () => {
  const { cluster, till, atHome, atTill } = await homeAndTill('--buckets', 's,other')
  const remove = () => cluster.cli(['buckets', 'remove', 's', '--timeout', '60s', '--dir', till.dir])
  const refusal = async () => {
    const { code, stderr } = await remove()
    expect(code).not.toBe(0)
    expect((await till.http('POST', '/v1/buckets/remove', { buckets: ['s'] })).json.code).toBe('still_held')
    return stderr
  }
  await atTill.share('s/stock', 3)
  expect(await refusal()).toContain('holds a share of 3')
  await atTill.batch([{ op: 'share.return', key: 's/stock', amount: 3 }])
  expect((await atTill.guard('s')).isHome).toBe(true)
  expect(await refusal()).toContain('is the home of')

  expect((await atHome.guard('s')).isHome).toBe(true)
  expect((await remove()).code).toBe(0)
  expect((await till.status()).buckets).toEqual(['other'])
  expect((await atHome.submit(incr('s/stock', -10))).outcome).toBe('committed')
})

test('a bucket that a device only sends needs force, and its writes are then strays', async () => {
  const cluster = clusterForTest()
  const hub = await cluster.add()
  const sensor = await cluster.add('--send-only', 's')
  await sensor.put('s/1', 1)
  await hub.shows('s/1', 1)
  const client = cluster.client([hub])
  await expect(client.guard('s')).rejects.toMatchObject({
    code: 'needs_force',
    message: expect.stringContaining(`"${sensor.name}" would go on writing`),
  })
  expect((await client.guard('other')).isHome).toBe(true)
  expect((await client.guard('s', { force: true })).isHome).toBe(true)
  await sensor.put('s/2', 2)
  await warns(hub, 'stray_write')
  expect(await hub.get('s/2')).toBe(2)
})

test('verdicts go after their retention, and a late ask then expires without running again', async () => {
  const { cluster, home, tills, setParted } = await behindLine(1, '--verdict-retention', '1s')
  const [atHome, atTill] = [cluster.client([home], PATIENT), cluster.client(tills, PATIENT)]
  const sale = { id: 'sale', ...incr('s/stock', -1) }
  setParted(true)
  expect((await atTill.submit(sale, AT_ONCE)).outcome).toBe('pending')
  const late = atTill.verdict('s', 'sale', { wait: true })
  expect((await atHome.submit(sale)).outcome).toBe('committed')
  await until('the verdict is gone', async () => !(await atHome.verdict('s', 'sale')))

  setParted(false)
  expect((await late)?.outcome).toBe('expired')
  await until('the ask is gone', async () => (await guardOn(tills[0]!)).pending === 0)
  expect(await home.get('s/stock')).toBe(9)
  await until('the till has no verdict either', async () => !(await atTill.verdict('s', 'sale')))
  expect((await atTill.submit(incr('s/stock', -1))).outcome).toBe('committed')
})

test('a chain of 2,000 that was submitted offline runs in order, over a crash of the home', {
  timeout: 300_000,
}, async () => {
  const { home, till, atTill } = await homeAndTill()
  // In the order of their ids, which is that of the store, most would come before their causes.
  const idOf = (index: number) => `link-${(index * 7919) % 2000}`
  const submit = async (from: number, to: number) => {
    for (let index = from; index < to; index++) {
      const ops = [...incr('s/runs').ops, { op: 'put', key: 's/last', value: index }] as const
      const needs = index > 0 && { after: [idOf(index - 1)], if: [{ key: 's/last', equals: index - 1 }] }
      expect((await atTill.submit({ id: idOf(index), ops, ...needs }, AT_ONCE)).outcome).toBe('pending')
    }
  }
  await home.stop()
  await submit(0, 1500)
  await home.start()
  await until('the home has begun', () => home.get('s/runs'))
  await home.stop('SIGKILL')
  await submit(1500, 2000)
  await home.start()

  expect((await atTill.verdict('s', idOf(1999), { wait: true }))?.outcome).toBe('committed')
  for (const node of [home, till]) {
    expect([await node.get('s/runs'), await node.get('s/last')]).toEqual([2000, 1999])
    expect(await guardOn(node)).toMatchObject({ pending: 0, decisions: 2000, forked: false })
  }
})

test('two transactions that wait for each other both abort, and hold up no other', async () => {
  const { home, atTill } = await homeAndTill()
  await home.stop()
  const afters = { a: ['b'], b: ['a'], itself: ['itself'], free: [] }
  for (const [id, after] of Object.entries(afters)) await atTill.submit({ id, after, ...incr('s/runs') }, AT_ONCE)
  await home.start()
  const verdicts = await Promise.all(Object.keys(afters).map((id) => atTill.verdict('s', id, { wait: true })))
  const aborted = { outcome: 'aborted', reason: 'dependency' }
  expect(verdicts).toMatchObject([aborted, aborted, aborted, { outcome: 'committed' }])
  expect([await home.get('s/runs'), (await guardOn(home)).pending]).toEqual([1, 0])
})

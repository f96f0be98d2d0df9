import { readdirSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'vitest'
import { long } from '../length.ts'
import { clusterForTest } from './fixtures.ts'
import { type Node, SHORT_RETENTION, until } from './harness.ts'

const stores = (node: Node, text: string) =>
  readdirSync(node.dir, { recursive: true })
    .map((name) => join(node.dir, String(name)))
    .some((path) => statSync(path, { throwIfNoEntry: false })?.isFile() && readFileSync(path).includes(text))
const uplinked = (node: Node) =>
  until(`${node.name} has an eager uplink`, async () =>
    (await node.status()).neighbours.find(({ relation, link }) => relation === 'uplink' && link === 'eager'),
  )

long('a cloudlet gets its tenth and no more, stays causal across failover, and changes its buckets', async () => {
  const cluster = clusterForTest()
  const fulls = await cluster.grow(2)
  const cloudlet = await cluster.add('--buckets', 'b0')
  const { name } = await uplinked(cloudlet)
  const [uplink, other] = fulls[0]!.name === name ? fulls : fulls.toReversed()
  for (let from = 0; from < 5000; from += 50) {
    await uplink!.write(
      ...Array.from({ length: 50 }, (_, i) => ({
        op: 'put',
        key: `b${i % 10}/${from + i}`,
        value: `in-b${i % 10}-`.padEnd(200, 'x'),
      })),
    )
  }
  await until(
    'all have theirs',
    async () => (await cloudlet.entries()).length === 500 && (await other!.entries()).length === 5000,
  )
  const [own, all] = await Promise.all(
    [cloudlet, other!].map(async (node) => (await node.status()).traffic.receivedBytes),
  )
  expect(own! / all!).toBeLessThan(0.15)
  expect([stores(cloudlet, 'in-b0-'), stores(cloudlet, 'in-b1-')]).toEqual([true, false])

  const refused = await cloudlet.http('GET', '/v1/kv/b1/1')
  expect(refused.json).toMatchObject({ status: 421, code: 'not_held', holders: expect.arrayContaining([uplink!.api]) })
  expect((await cloudlet.http('GET', '/v1/kv?prefix=b1/')).status).toBe(421)
  expect((await cloudlet.http('GET', '/v1/kv?prefix=b&limit=1')).headers['coppice-buckets']).toBe('b0')

  // The chain a, b, c runs through a bucket that the cloudlet lacks, while its uplink dies.
  const client = cluster.client([uplink!, other!])
  const faults: string[] = []
  for (let step = 1; step <= 30; step++) {
    for (const key of ['b0/a', 'b1/b', 'b0/c']) await client.put(key, step, { copies: step === 15 ? 2 : 1 })
    if (step === 15) await until('both full nodes have it', async () => (await other!.get('b0/c')) === 15)
    if (step === 15) await uplink!.stop('SIGKILL')
    const [a, c] = (await cloudlet.http('POST', '/v1/read', { keys: ['b0/a', 'b0/c'] })).json.entries
    if ((c?.value ?? 0) > (a?.value ?? 0)) faults.push(`c=${c.value} with a=${a?.value}`)
  }
  await cloudlet.shows('b0/c', 30)
  expect(faults).toEqual([])

  const buckets = (...words: string[]) => cluster.cli(['buckets', ...words, '--dir', cloudlet.dir])
  expect(await buckets('add', 'b1')).toMatchObject({ code: 0, stdout: 'b0\nb1\n' })
  expect([await cloudlet.get('b1/b'), (await cloudlet.entries('b1/')).length]).toEqual([30, 501])
  await cloudlet.put('b0/last', 'kept')
  expect(await buckets('remove', 'b0')).toMatchObject({ code: 0, stdout: 'b1\n' })
  expect([await other!.get('b0/last'), stores(cloudlet, 'in-b0-')]).toEqual(['kept', false])
  expect((await buckets('remove', 'b1')).code).toBe(2)
  await cloudlet.stop('SIGKILL')
  await cloudlet.start()
  expect((await buckets()).stdout).toBe('b1\n')
})

long('a site works on without its full node past all retentions, and merges', async () => {
  // Only its size takes undelivered writes out of a cloudlet's log.
  const cluster = clusterForTest([...SHORT_RETENTION, '--log-max-size', '1B'])
  const full = await cluster.add()
  await full.write({ op: 'put', key: 'shop/old', value: 1 }, { op: 'put', key: 'other/x', value: 1 })
  const site = await Promise.all([0, 1, 2].map(() => cluster.add('--buckets', 'shop')))
  await Promise.all(site.map((node) => node.shows('shop/old', 1)))
  await until('they know each other', async () =>
    (await Promise.all(site.map((node) => node.status()))).every(({ neighbours }) => neighbours.length === 3),
  )
  await full.stop('SIGKILL')

  await Promise.all(
    site.map((node) => node.write({ op: 'incr', key: 'shop/n', by: 1 }, { op: 'delete', key: 'shop/old' })),
  )
  await Promise.all(site.map((node) => node.shows('shop/n', 3)))
  await until('all is collected, and status says that there is no uplink', async () => {
    const { log, collected, warnings } = await site[0]!.status()
    return log.entries === 0 && collected.tombstones > 0 && warnings.some(({ code }) => code === 'no_uplink')
  })
  expect((await cluster.cli(['status', '--dir', site[0]!.dir])).stdout).toMatch(
    /uplink +none; \d+ operations undelivered/,
  )

  // Calls that share a request do not share the fate of one that needs the full node.
  const client = cluster.client([site[0]!], { retryFor: 0 })
  const outcomes = await Promise.allSettled(
    ['shop/k', 'other/k'].flatMap((key) => [client.put(key, 1), client.get(key)]),
  )
  expect(outcomes.map(({ status }) => status)).toEqual(['fulfilled', 'fulfilled', 'rejected', 'rejected'])

  await (await full.start()).write({ op: 'incr', key: 'shop/n', by: 10 })
  await Promise.all(cluster.up.map((node) => node.shows('shop/n', 13)))
  expect([await full.get('shop/old'), await full.get('other/x')]).toEqual([undefined, 1])
})

long('clients follow not_held to a holder, and send the API token only to listed nodes', async () => {
  const cluster = clusterForTest()
  const open = await cluster.add()
  const cloudlet = await cluster.add('--buckets', 'a')
  await uplinked(cloudlet)
  const client = cluster.client([cloudlet])
  await client.put('a/1', 'here')
  await client.put('b/1', 'there')
  expect([client.node, (await client.get('a/1'))?.value]).toEqual([cloudlet.api, 'here'])
  expect(await cluster.cli(['get', 'b/1', '--dir', cloudlet.dir])).toMatchObject({ code: 0, stdout: 'there\n' })

  await open.stop()
  await open.start('--api-token', 'secret')
  await until('the cloudlet knows the new address', async () =>
    (await cloudlet.http('GET', '/v1/kv/b/1')).json.holders.includes(open.api),
  )
  await expect(cluster.client([cloudlet], { token: 'secret', retryFor: 0 }).get('b/1')).rejects.toMatchObject({
    code: 'not_held',
  })
  expect((await cluster.client([cloudlet, open], { token: 'secret' }).get('b/1'))?.value).toBe('there')
})

long('rejoin is the way out when the only full node is lost', async () => {
  const cluster = clusterForTest()
  const lost = await cluster.add()
  const cloudlet = await cluster.add('--buckets', 'a')
  await lost.write({ op: 'incr', key: 'a/n', by: 10 }, { op: 'put', key: 'b/x', value: 1 })
  await cloudlet.shows('a/n', 10)
  await lost.stop('SIGKILL')
  await cloudlet.write({ op: 'incr', key: 'a/n', by: 1 })
  const fresh = await cluster.add()
  await until('it is blocked', async () =>
    (await cloudlet.status()).warnings.some(({ detail }) => /coppice rejoin/.test(detail)),
  )
  expect((await cluster.cli(['rejoin', '--dir', cloudlet.dir])).stdout).toMatch(/Rejoined/)
  await fresh.shows('a/n', 11)
  expect((await cluster.cli(['rejoin', '--dir', cloudlet.dir])).stdout).toMatch(/Nothing blocks/)
})

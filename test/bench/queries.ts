/** `npm run bench:queries [-- NAME...]`: what queries take, and what an index costs, on a real daemon. Linux only. */

import assert from 'node:assert/strict'
import type { Client } from '#daemon/client/client'
import type { Cluster, Node } from '../cluster/harness.ts'
import { percentile, round } from '../statistics.ts'
import { benchCommand, diskMiB, load, rssMiB, runBenchmarks } from './measure.ts'

const STATUSES = ['open', 'paid', 'cooking', 'ready', 'collected']
const BY_TIME = { prefix: 'orders/', fields: ['/at'] }
const BY_STATUS = { prefix: 'orders/', fields: ['/status', '/at'] }
const LATEST = { orderBy: '/at', reverse: true, limit: 20 }

/** The order of the keys is not that of the times, so neither the store nor an index is written only at its end. */
function order(n: number) {
  const mixed = Math.imul(n + 1, 0x9e3779b1) >>> 0
  const value = { status: STATUSES[mixed % 5], at: 1_700_000_000 + n, till: n % 40, total: mixed % 9000, item: 'tea' }
  return { op: 'put', key: `orders/${mixed.toString(36).padStart(7, '0')}`, value }
}

async function timed(work: () => Promise<unknown>): Promise<number> {
  const startedAt = performance.now()
  await work()
  return performance.now() - startedAt
}

/** One call at a time, after as many to warm up. */
async function latency(call: () => Promise<unknown>) {
  const samples = []
  for (let n = 0; n < 2000; n++) samples.push(await timed(call))
  return {
    p50Ms: round(percentile(samples.slice(1000), 0.5), 2),
    p99Ms: round(percentile(samples.slice(1000), 0.99), 2),
  }
}

/** How long `work` takes, and the slowest read of another client meanwhile. */
async function beside(node: Node, work: () => Promise<unknown>) {
  let slowestReadMs = 0
  let ms: number | undefined
  const working = timed(work).then((taken) => (ms = taken))
  while (ms === undefined) slowestReadMs = Math.max(slowestReadMs, await timed(() => node.get(order(0).key)))
  return { seconds: round((await working) / 1000, 2), slowestReadMs: round(slowestReadMs) }
}

async function buildIndex(client: Client, name: string, index: typeof BY_TIME): Promise<void> {
  while (!(await client.createIndex(name, { ...index, wait: true })).ready);
}

async function latest(cluster: Cluster, count: number) {
  const node = await cluster.add()
  const client = cluster.client([node])
  await load(node, count, order)
  const newest = Array.from({ length: 1000 }, (_, n) => order(count - 1 - n))
  const ask = async (status: string | undefined, index: string | null) => {
    const page = await client.query('orders/', { ...LATEST, where: status ? { '/status': status } : {} })
    const wanted = newest.filter(({ value }) => !status || value.status === status).slice(0, 20)
    assert.deepEqual([page.index, page.entries.map(({ key }) => key)], [index, wanted.map(({ key }) => key)])
  }
  const scan = await beside(node, () => ask('open', null))
  const diskBeforeMiB = diskMiB(node.dir)
  const build = await beside(node, () => buildIndex(client, 'by-time', BY_TIME))
  await buildIndex(client, 'by-status', BY_STATUS)
  return {
    scan,
    build,
    latest20: await latency(() => ask(undefined, 'by-time')),
    withStatus: await latency(() => ask('open', 'by-status')),
    lastKeys: await latency(() => client.list('orders/', { reverse: true, limit: 20 })),
    diskMiB: [diskBeforeMiB, diskMiB(node.dir)],
    peakRssMiB: rssMiB((await node.status()).pid, 'VmHWM'),
  }
}

/** Of new orders, after some to warm up. */
async function writeRate(cluster: Cluster, index: typeof BY_TIME | undefined): Promise<number> {
  const [warm, count] = [30_000, 300_000]
  const node = await cluster.add()
  if (index) await buildIndex(cluster.client([node]), 'one', index)
  await load(node, warm, order, 100)
  const ms = await timed(() => load(node, count, (n) => order(warm + n), 100))
  await node.stop()
  return Math.round((1000 * count) / ms)
}

await runBenchmarks(benchCommand('bench:queries').parse(), [], {
  small: (cluster) => latest(cluster, 10_000),
  large: (cluster) => latest(cluster, 1_000_000),

  /** The two kinds of run take turns, so that a busy host slows both. */
  async writes(cluster) {
    const [plain, indexed] = [[], []] as [number[], number[]]
    for (let turn = 0; turn < 3; turn++) {
      plain.push(await writeRate(cluster, undefined))
      indexed.push(await writeRate(cluster, BY_STATUS))
    }
    return { plain, indexed, lostPercent: round(100 - (100 * percentile(indexed, 0.5)) / percentile(plain, 0.5)) }
  },
})

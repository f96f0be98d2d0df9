/** `npm run bench:applications [-- NAME... --trace FILE]`: watch, sets and documents on real daemons. Linux only. */

import { readFileSync } from 'node:fs'
import { get } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { gunzipSync } from 'node:zlib'
import * as Automerge from '@automerge/automerge'
import { type Cluster, until } from '../cluster/harness.ts'
import { percentile, round } from '../statistics.ts'
import { benchCommand, load, MIB, rssMiB, runBenchmarks, value } from './measure.ts'

const command = benchCommand('bench:applications').option('--trace <file>', 'friendsforever.json.gz').parse()
const values = command.opts()
const ROUND_TXNS = 500

interface Trace {
  endContent: string
  txns: Array<{ parents: number[]; agent: number; patches: Array<[number, number, string]> }>
}

/** Replays a trace of josephg/editing-traces, with each author seeing exactly the parents of each edit. */
function changesOf({ txns }: Trace): { first: Uint8Array; changes: Uint8Array[] } {
  const start = Automerge.from({ text: '' }, 'aa')
  const authors = [0, 1].map((agent) => ({
    doc: Automerge.getBackend(start).fork(`0${agent}`),
    has: new Set<number>(),
  }))
  const changes: Uint8Array[] = []
  for (const [index, { parents, agent, patches }] of txns.entries()) {
    const { doc, has } = authors[agent]!
    const missing = new Set(parents.filter((parent) => !has.has(parent)))
    for (const each of missing) for (const parent of txns[each]!.parents) if (!has.has(parent)) missing.add(parent)
    if (missing.size > 0) doc.applyChanges([...missing].sort((a, b) => a - b).map((each) => changes[each]!))
    for (const each of [...missing, index]) has.add(each)
    for (const [at, count, text] of patches) doc.splice('/text', at, count, text)
    changes.push(doc.getChangeByHash(doc.commit(undefined, 0)!)!)
  }
  return { first: Automerge.getLastLocalChange(start)!, changes }
}

await runBenchmarks(command, [], {
  /** In each round, one author's node is frozen while the other's takes a batch. Then both are read. */
  async trace(cluster: Cluster) {
    if (!values.trace) return { skipped: 'give --trace friendsforever.json.gz, from josephg/editing-traces' }
    const trace: Trace = JSON.parse(gunzipSync(readFileSync(values.trace)).toString())
    const { first, changes } = changesOf(trace)
    // A batch is as many of one author's next changes as depend only on what has been sent.
    const batches: Array<{ agent: number; changes: Uint8Array[] }> = []
    const queues = [0, 1].map((agent) => [...trace.txns.keys()].filter((index) => trace.txns[index]!.agent === agent))
    for (const sent = new Set<number>(); sent.size < changes.length; ) {
      for (const [agent, queue] of queues.entries()) {
        const batch = []
        while (
          queue.length > 0 &&
          batch.length < ROUND_TXNS &&
          trace.txns[queue[0]!]!.parents.every((parent) => sent.has(parent))
        ) {
          sent.add(queue[0]!)
          batch.push(changes[queue.shift()!]!)
        }
        if (batch.length > 0) batches.push({ agent, changes: batch })
      }
    }

    const rssBefore = process.memoryUsage.rss()
    let startedAt = performance.now()
    let plain = [0, 1].map(() => Automerge.applyChanges(Automerge.init<any>(), [first])[0])
    for (const batch of batches) plain = plain.map((doc) => Automerge.applyChanges(doc, batch.changes)[0])
    const plainSeconds = (performance.now() - startedAt) / 1000
    const plainGrowthMiB = round((process.memoryUsage.rss() - rssBefore) / MIB)

    const nodes = await cluster.grow(2)
    const clients = nodes.map((node) => cluster.client([node]))
    await clients[0]!.docApply('d', [first], { copies: 2 })
    let session = clients[0]!.session!
    let partitions = 0
    startedAt = performance.now()
    for (const [index, { agent, changes: batch }] of batches.entries()) {
      const headers = { 'Coppice-Session': session }
      const ops = [
        { op: 'doc.apply', key: 'd', changes: batch.map((change) => Buffer.from(change).toString('base64')) },
      ]
      const parted = index % 20 === 0
      if (parted) await nodes[agent]!.http('POST', '/v1/session/attach', undefined, headers)
      if (parted) nodes[1 - agent]!.signal('SIGSTOP')
      const reply = await nodes[agent]!.http('POST', '/v1/write', { ops }, headers)
      if (reply.status !== 200) throw new Error(reply.text)
      if (parted) nodes[1 - agent]!.signal('SIGCONT')
      if (parted) partitions++
      session = reply.headers['coppice-session']
    }
    const texts = await Promise.all(
      nodes.map(
        async (node) => (await node.http('GET', '/v1/kv/d', undefined, { 'Coppice-Session': session })).json.value.text,
      ),
    )
    const seconds = (performance.now() - startedAt) / 1000
    return {
      changes: changes.length,
      batches: batches.length,
      partitions,
      correct: [...texts, ...plain.map((doc) => doc.text)].every((text) => text === trace.endContent),
      seconds: round(seconds),
      plainSeconds: round(plainSeconds),
      ratio: round(seconds / plainSeconds, 2),
      peakMiB: nodes.map((node) => rssMiB(node.process!.pid!, 'VmHWM')),
      plainGrowthMiB,
    }
  },

  async watchers(cluster: Cluster) {
    const node = await cluster.add()
    const [count, writes] = [1000, 1000]
    const seen = new Array(count).fill(0)
    const ready = new Set<number>()
    const lags: number[] = []
    const sentAt: number[] = []
    const streams = seen.map((_, index) =>
      get(`${node.api}/v1/watch`, { agent: false }, (response) => {
        let tail = ''
        response
          .on('error', () => {})
          .setEncoding('utf8')
          .on('data', (chunk) => {
            if ((tail + chunk).includes('event: ready')) ready.add(index)
            const before = seen[index]
            seen[index] += (tail + chunk).split('event: change').length - 1
            tail = (tail + chunk).slice(-12)
            if (seen[index] > before) lags.push(performance.now() - sentAt[before]!)
          })
      }).on('error', () => {}),
    )
    // Until it is ready, a watcher may get several writes in one event.
    await until('all are ready', () => ready.size === count)
    const startedAt = performance.now()
    const pending = []
    for (let i = 0; i < writes; i++) {
      await sleep(startedAt + i * 10 - performance.now())
      sentAt.push(performance.now())
      pending.push(node.put(`k${i}`, value(i)))
    }
    await Promise.all(pending)
    await until('all have every event', () => seen.every((events) => events === writes))
    const result = {
      seconds: round((performance.now() - startedAt) / 1000),
      lagMs: { p50: round(percentile(lags, 0.5)), p99: round(percentile(lags, 0.99)) },
      stillWatching: (await node.status()).watchers,
    }
    for (const stream of streams) stream.destroy()
    return { ...result, peakMiB: rssMiB(node.process!.pid!, 'VmHWM') }
  },

  async sets(cluster: Cluster) {
    const node = await cluster.add()
    await load(node, 100_000, (i) => ({ op: 'set.add', key: 'large', member: value(i) + i }))
    const times: Record<string, number[]> = { small: [], large: [] }
    for (let i = 0; i < 2000; i++) {
      await node.write(
        { op: 'delete', key: 'small' },
        ...Array.from({ length: 10 }, (_, member) => ({ op: 'set.add', key: 'small', member: `${member}` })),
      )
      for (const key of i % 2 ? ['small', 'large'] : ['large', 'small']) {
        const startedAt = performance.now()
        await node.write({ op: 'set.add', key, member: key === 'large' ? `${value(i)}new` : value(0) })
        times[key]!.push(performance.now() - startedAt)
      }
    }
    const [small, large] = [percentile(times.small!, 0.5), percentile(times.large!, 0.5)]
    return {
      smallMs: round(small, 2),
      largeMs: round(large, 2),
      ratio: round(large / small, 2),
      automergeLoaded: (await node.status()).documents.loaded,
    }
  },

  async documents(cluster: Cluster) {
    const node = await cluster.add()
    const samples = []
    for (let from = 0; from < 20_000; from += 5000) {
      await load(
        node,
        5000,
        (i) => ({ op: 'doc.patch', key: `d/${from + i}`, patch: [{ op: 'add', path: '/text', value: value(i) }] }),
        100,
      )
      await load(
        node,
        5000,
        (i) => ({ op: 'doc.splice', key: `d/${from + i}`, path: '/text', index: 0, insert: 'x' }),
        100,
      )
      samples.push(`${from + 5000}: ${rssMiB(node.process!.pid!)} MiB`)
    }
    return { samples }
  },
})

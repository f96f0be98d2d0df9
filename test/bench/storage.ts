/** `npm run bench:storage [-- NAME...]`: collection and state transfer on real daemons. Linux only. */

import { statSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { Vector } from '#crdt/vector'
import { FIRST_CHECKPOINT } from '#daemon/replica/formats/checkpoint'
import { UnsavedRows } from '#daemon/replica/formats/unsaved-rows'
import { DataDirectory } from '#daemon/storage/directory'
import { type Cluster, type Node, SHORT_RETENTION, until } from '../cluster/harness.ts'
import { CountingProxy } from '../cluster/proxy.ts'
import { Dice } from '../sim/random.ts'
import { percentile, round } from '../statistics.ts'
import { benchCommand, diskMiB, key, load, rssMiB, runBenchmarks, value } from './measure.ts'

const put = (index: number, version = 0) => ({ op: 'put', key: key(index), value: value(index + version) })
const logIsGone = (node: Node) => until('the log is gone', async () => (await node.status()).log.entries === 0, 300_000)

/** Reads from `node` until `stop`, and gives the latencies. Any failure ends the benchmark. */
async function readUntil(node: Node, stop: AbortSignal): Promise<number[]> {
  const samples = []
  for (let i = 0; !stop.aborted; i++) {
    const start = performance.now()
    const { status } = await node.http('GET', `/v1/kv/${key((i * 7919) % 100_000)}`)
    if (status !== 200 && status !== 404) throw new Error(`${node.name} answered ${status}`)
    samples.push(performance.now() - start)
    await sleep(20)
  }
  return samples
}

async function join(cluster: Cluster, keys: number) {
  const source = await cluster.add()
  await load(source, keys, put)
  await logIsGone(source)
  // So that the peak is the transfer's and not the load's.
  await source.stop()
  await source.start()

  const start = performance.now()
  const joiner = await cluster.add()
  const stop = new AbortController()
  const reads = Promise.all([source, joiner].map((node) => readUntil(node, stop.signal)))
  await until('it has the last key', () => joiner.get(key(keys - 1)), 300_000)
  const seconds = round((performance.now() - start) / 1000)
  stop.abort()
  const latencies = await reads
  const peakMiB = [source, joiner].map((node) => rssMiB(node.process!.pid!, 'VmHWM'))
  const linksLost = [source, joiner].filter((node) => /neighbour left/.test(node.output)).length
  const digests = await Promise.all(
    [source, joiner].map(async (node) => (await node.http('POST', '/v1/check')).json.digest),
  )
  return {
    keys,
    seconds,
    peakMiB,
    readP99Ms: latencies.map((samples) => round(percentile(samples, 0.99))),
    readMaxMs: latencies.map((samples) => round(percentile(samples, 1))),
    linksLost,
    sameDigest: digests[0] === digests[1],
  }
}

const BENCHMARKS: Record<string, (cluster: Cluster) => Promise<object>> = {
  async 'catch-up'(cluster) {
    const [source, away] = await cluster.grow(2)
    await load(source!, 100_000, put)
    await away!.shows(key(99_999), value(99_999))
    await until('it has all', async () => (await away!.entries()).length === 100_000)
    await away!.stop()
    await load(source!, 1000, (i) => put(i * 100, 1))
    await logIsGone(source!)
    await (await away!.start()).shows(key(99_900), value(99_901))
    const { traffic, diffs } = await away!.status()
    const moved = traffic.receivedBytes + traffic.sentBytes
    return {
      movedBytes: moved,
      percentOfData: round((100 * moved) / (100_000 * (key(0).length + 100)), 2),
      diffs: diffs.merged,
    }
  },

  async increment(cluster) {
    const node = await cluster.add()
    const backup = async (name: string, since?: string) => {
      const path = `${cluster.home}/${name}`
      const earlier = since ? ['--since', `${cluster.home}/${since}`] : []
      const { code, stderr } = await cluster.cli(['backup', path, ...earlier, '--dir', node.dir])
      if (code !== 0) throw new Error(stderr)
      return statSync(path).size
    }
    await load(node, 100_000, put)
    const fullBytes = await backup('full')
    await load(node, 1000, (i) => put(i * 100, 1))
    const incrementBytes = await backup('changed', 'full')
    await node.write({ op: 'delete', key: key(0) })
    await until('the tombstone is gone', async () => (await node.status()).collected.tombstones > 0)
    const completeBytes = await backup('complete', 'changed')
    const percentOf = (bytes: number) => round((100 * bytes) / fullBytes, 2)
    return {
      fullBytes,
      incrementBytes,
      percentOfFull: percentOf(incrementBytes),
      pastTombstoneFloorPercent: percentOf(completeBytes),
    }
  },

  'join-100k': (cluster) => join(cluster, 100_000),
  'join-1m': (cluster) => join(cluster, 1_000_000),

  /** Kills the receiver in each phase of a diff. It must come back with all of its old state and none of the new. */
  async interrupt(cluster) {
    const [source, node] = await cluster.grow(2)
    await load(source!, 1000, put)
    await cluster.agreed()
    const before = (await node!.http('POST', '/v1/check')).json.digest
    await node!.stop()
    await load(source!, 1_000_000, (i) => put(i, 1))
    await logIsGone(source!)
    const whole: Record<string, boolean> = {}
    for (const phase of ['receiving', 'merging']) {
      await node!.start()
      await until(`it is ${phase}`, async () => {
        const diff = (await node!.status()).catchUp?.diff
        return diff?.phase === phase && diff.bytes > diff.totalBytes / 3
      })
      await node!.stop('SIGKILL')
      whole[phase] = JSON.parse((await cluster.cli(['check', '--json', '--dir', node!.dir])).stdout).digest === before
    }
    return { oldStateWhole: whole }
  },

  async overwrite(cluster) {
    const nodes = await cluster.grow(2)
    const dice = new Dice(1)
    const samples = []
    for (let done = 0; done < 2_000_000; ) {
      await load(
        nodes[0]!,
        250_000,
        () => (dice.chance(0.25) ? { op: 'delete', key: key(dice.below(10_000)) } : put(dice.below(10_000), done)),
        100,
      )
      done += 250_000
      samples.push(
        `${done}: disk ${nodes.map((node) => diskMiB(node.dir)).join('/')} MiB, RSS ${nodes.map((node) => rssMiB(node.process!.pid!)).join('/')} MiB`,
      )
    }
    return { samples, keysLeft: (await cluster.agreed()).length }
  },

  /** Counted at the socket, so with the handshakes of pnet, Noise and yamux. */
  async dormant(cluster) {
    const nodes = await cluster.grow(2)
    const dice = new Dice(1)
    const vector = Vector.of(Array.from({ length: 10_000 }, () => ({ origin: dice.id(), seq: 1 + dice.below(1e6) })))
    await Promise.all(nodes.map((node) => node.stop()))
    for (const node of nodes) {
      const directory = new DataDirectory(node.dir)
      await directory.openStorage().cells.flush(
        new UnsavedRows(),
        {
          ...FIRST_CHECKPOINT,
          vector,
          logFloor: vector,
          stamps: [[{ ...vector.dots()[0]!, weight: 1, covers: vector }]],
        },
        0,
      )
      await directory.close()
    }
    await nodes[0]!.start()
    const proxy = await CountingProxy.to((await nodes[0]!.status()).addresses[0]!)
    await nodes[1]!.start('--peer', proxy.address)
    await cluster.tree()
    await sleep(1000)
    proxy.close()
    return { origins: vector.size, socketBytes: proxy.bytes }
  },
}

await runBenchmarks(benchCommand('bench:storage').parse(), SHORT_RETENTION, BENCHMARKS)

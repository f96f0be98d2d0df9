/** Floods a node that has a peer, each under a memory cap. It fails if one dies, or if replication does not go on. */
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Cluster, Node } from '../cluster/harness.ts'
import { percentile } from '../statistics.ts'
import { Crowd } from './crowd.ts'
import { floods } from './floods.ts'
import { benchCommand, MIB, rssMiB, runBenchmarks } from './measure.ts'
import { MemoryCap } from './memory-cap.ts'

const command = benchCommand('bench:overload')
  .option('--cap <MiB>', 'the limit of each node; 0 for none', '512')
  .option('--plain', 'leave out the variables that the systemd unit sets')
  .parse()
const capBytes = Number(command.opts().cap) * MIB
const unit = readFileSync(join(import.meta.dirname, '../../packaging/coppice.service'), 'utf8')
const variables = command.opts().plain ? [] : (unit.match(/(?<=^Environment=).*/gm) ?? [])

/** An ordinary client, which writes and reads a small key until the function that this returns is called. */
function bystander(node: Node) {
  const waitsMs: number[] = []
  let failures = 0
  let isOver = false
  const running = (async () => {
    for (let count = 0; !isOver; count++) {
      const startedAt = performance.now()
      const shown = await node
        .put('bystander', count)
        .then(() => node.get('bystander'))
        .catch(() => undefined)
      if (shown !== count) failures++
      waitsMs.push(performance.now() - startedAt)
      await sleep(20)
    }
  })()
  return async () => {
    isOver = true
    await running
    return { p50Ms: Math.round(percentile(waitsMs, 0.5)), slowestMs: Math.round(Math.max(...waitsMs)), failures }
  }
}

/** The floods of each wave come at once. */
async function endure(cluster: Cluster, waves: string[][]) {
  const caps = capBytes > 0 ? [new MemoryCap(capBytes), new MemoryCap(capBytes)] : []
  const create = (cap?: MemoryCap) =>
    cluster.create([], ['env', ...variables, ...(cap?.launcher ?? [process.execPath])])
  try {
    const node = await create(caps[0]).start()
    const peer = await create(caps[1]).start('--join', await node.invite())
    await cluster.tree()
    const answers = {}
    const flood = (name: string, crowd = new Crowd(node, answers)) => floods[name]!(crowd).finally(() => crowd.leave())
    const stop = bystander(node)
    let failure = ''
    try {
      for (const wave of waves) await Promise.all(wave.map((name) => flood(name)))
      await node.put('after', true)
      await peer.shows('after', true)
    } catch (error) {
      failure = String(error)
    }
    const small = await stop()
    const dead = [node, peer].find(({ isRunning }) => !isRunning)
    if (dead) failure = `${dead.name} died of ${dead.process?.signalCode}: ${dead.output.slice(-300)}`
    if (failure) {
      process.exitCode = 1
      return { answers, failure }
    }
    return { answers, peakMiB: [node, peer].map(({ process }) => rssMiB(process!.pid!, 'VmHWM')), small }
  } finally {
    await Promise.all(cluster.nodes.map((node) => node.stop('SIGKILL')))
    for (const cap of caps) cap.remove()
  }
}

const names = Object.keys(floods)
await runBenchmarks(command, [], {
  ...Object.fromEntries(names.map((name) => [name, (cluster: Cluster) => endure(cluster, [[name]])])),
  'in-turn': (cluster) =>
    endure(
      cluster,
      names.map((name) => [name]),
    ),
  'at-once': (cluster) =>
    endure(cluster, [['oversized', 'deep', 'large', 'wide', 'slow', 'pipelined', 'reads', 'watchers', 'chores']]),
})

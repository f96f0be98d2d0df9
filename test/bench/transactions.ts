/** `npm run bench:transactions [-- NAME... --seconds N --steady N]`: compare-and-swap, beside etcd. Linux only. */
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { wholeNumber } from '../../cli/terminal/flags.ts'
import { Cluster, until } from '../cluster/harness.ts'
import { percentile } from '../statistics.ts'
import { Arrivals, sharedNow } from './drive.mjs'
import { benchCommand, hardware, watchSteal } from './measure.ts'
import { Etcd, etcdVersion, installClient } from './swaps/etcd.ts'
import { SHORT_MEMORY, steady } from './swaps/steady.ts'
import { CoppiceStore, guardedNodes, newValue, type Store } from './swaps/store.ts'
import { type Entrant, inTurns } from './swaps/turns.ts'
import { fillShared, ownKeys, sharedKeys } from './swaps/workloads.ts'

const IN_FLIGHT = [1, 64, 256]
const SKEWS = { uniform: 0, 'Zipf 0.99': 0.99 }
const GAP_MS = 10
const COLUMNS = [
  'in flight',
  'commits/s',
  'x etcd',
  'p50 ms',
  'p99 ms',
  'aborts',
  'client CPU s',
  'server CPU s',
  'µs/commit',
]

const command = benchCommand('bench:transactions')
  .description('The parts are lone, linked, latency and contended. All but latency need etcd on the path.')
  .option('--seconds <count>', 'how long each store runs for each row', wholeNumber(1, 600), 8)
  .option('--client <directory>', "install etcd's client there, and keep it (default: a scratch directory)")
  .option('--steady <seconds>', 'instead, see whether disk and memory level off', wholeNumber(5, 86_400))
  .option('--rate <count>', 'transactions a second, with --steady', wholeNumber(1, 100_000), 1000)
  .parse()
const flags = command.opts()
const { seconds } = flags

const cleanUps: Array<() => unknown> = []
let cleaning = Promise.resolve()
let connectToEtcd: ReturnType<typeof installClient> | undefined

function cleanUp(): Promise<void> {
  cleaning = cleaning.then(async () => {
    while (cleanUps.length > 0) await cleanUps.pop()!()
  })
  return cleaning
}

function newCluster(nodeFlags: string[] = []): Cluster {
  const cluster = new Cluster(nodeFlags)
  cleanUps.push(() => cluster.close())
  return cluster
}

/** Its data lies beside the nodes', on the same disk. */
function startEtcd(cluster: Cluster): Promise<Store> {
  connectToEtcd ??= installClient(flags.client ? resolve(flags.client) : scratchDirectory())
  const etcd = new Etcd()
  cleanUps.push(() => etcd.stop())
  return etcd.start(join(cluster.home, 'etcd'), connectToEtcd)
}

function scratchDirectory(): string {
  const directory = mkdtempSync(join(tmpdir(), 'coppice-etcd-'))
  process.once('exit', () => rmSync(directory, { recursive: true, force: true }))
  return directory
}

function printRow(name: string, cells: ReadonlyArray<string | number>): void {
  console.log(name.padEnd(22) + cells.map((cell, at) => String(cell).padStart(COLUMNS[at]!.length + 2)).join(''))
}

/** The first entrant is etcd. */
async function race(entrants: Entrant[], inFlight: number, suffix = ''): Promise<void> {
  const tallies = await inTurns(entrants, inFlight, seconds)
  for (const [index, { perSecond, latenciesMs, aborts, clientSeconds, serverSeconds }] of tallies.entries()) {
    printRow(entrants[index]!.store.name + suffix, [
      inFlight,
      Math.round(perSecond),
      index === 0 ? '' : (perSecond / tallies[0]!.perSecond).toFixed(2),
      ...[0.5, 0.99].map((share) => percentile(latenciesMs, share).toFixed(2)),
      `${((100 * aborts) / (aborts + latenciesMs.length)).toFixed(1)}%`,
      clientSeconds.toFixed(2),
      serverSeconds.toFixed(2),
      Math.round((1e6 * serverSeconds) / latenciesMs.length),
    ])
  }
}

async function bareSwaps(cluster: Cluster, title: string, names: string[]): Promise<void> {
  const nodes = await guardedNodes(cluster, names.length)
  const stores = [await startEtcd(cluster), ...names.map((name, at) => new CoppiceStore(name, cluster, nodes[at]!))]
  const entrants = await Promise.all(stores.map((store) => ownKeys(store, Math.max(...IN_FLIGHT))))
  printRow(title, COLUMNS)
  // One at a time comes last: by itself it makes too few calls to warm up a compiler.
  for (const inFlight of IN_FLIGHT.toReversed()) await race(entrants, inFlight)
}

const parts: Record<string, (cluster: Cluster) => Promise<void>> = {
  lone: (cluster) => bareSwaps(cluster, 'lone', ['home']),
  linked: (cluster) => bareSwaps(cluster, 'linked (etcd is lone)', ['home', 'neighbour']),

  /** A plain write is visible when a watch on the other node shows it, as in `npm run bench`. */
  async latency(cluster) {
    const [home, neighbour] = await guardedNodes(cluster, 2)
    const { attempt } = await ownKeys(new CoppiceStore('neighbour', cluster, neighbour!), 1)
    const writer = cluster.client([neighbour!])
    const arrivals = new Arrivals()
    void (async () => {
      for await (const event of cluster.client([home!]).watch('plain/')) {
        if (event.type === 'change') arrivals.add(event.entries.length)
      }
    })()
    await until('it is watching', async () => (await home!.status()).watchers === 1)
    let writes = 0
    const kinds = [
      () => attempt(0).then(sharedNow),
      () => writer.put(`plain/${writes}`, newValue()).then(() => arrivals.visible(++writes)),
    ]
    const sample = async (gapMs: number) => {
      const samples = kinds.map((): number[] => [])
      for (const end = sharedNow() + 2 * seconds * 1000; sharedNow() < end; ) {
        for (const [index, finish] of kinds.entries()) {
          if (gapMs) await sleep(gapMs)
          const startedAt = sharedNow()
          samples[index]!.push((await finish()) - startedAt)
        }
      }
      return samples
    }
    await sample(0)
    const samples = await sample(GAP_MS)
    console.log(`latency from the neighbour, one at a time, ${GAP_MS} ms apart`)
    for (const share of [0.5, 0.99]) {
      const [verdictMs, visibleMs] = samples.map((each) => percentile(each, share)) as [number, number]
      console.log(
        `p${share * 100}: ${verdictMs.toFixed(2)} ms until a verdict, ${visibleMs.toFixed(2)} ms until a plain write ` +
          `is visible; ratio ${(verdictMs / visibleMs).toFixed(2)}`,
      )
    }
  },

  async contended(cluster) {
    const [home] = await guardedNodes(cluster, 1)
    const stores = [await startEtcd(cluster), new CoppiceStore('home', cluster, home!)]
    for (const store of stores) await fillShared(store)
    printRow('contended', COLUMNS)
    for (const [name, skew] of Object.entries(SKEWS)) {
      const entrants = stores.map((store) => sharedKeys(store, skew))
      await race(entrants, 64, `, ${name}`)
    }
  },
}

async function compare(names: string[]): Promise<void> {
  if (names.some((name) => !Object.hasOwn(parts, name))) {
    command.error(`error: the benchmarks are ${Object.keys(parts).join(', ')}.`)
  }
  const version = etcdVersion()
  if (!version && names.some((name) => name !== 'latency')) command.error('error: this needs etcd on the path.')
  console.log(`${hardware()}, etcd ${version ?? 'absent'}; ${seconds} s for each row`)
  console.log("Targets: etcd's rate (aim: 3 times that), and a verdict within 3 times a plain write's time.")
  console.log("A client whose CPU seconds near the row's is the limit. µs/commit is the servers' CPU time.")
  for (const name of names) {
    console.log()
    const stolenPercent = watchSteal()
    await parts[name]!(newCluster())
    await cleanUp()
    console.log(`(${stolenPercent()}% of the processor time was stolen)`)
  }
}

// Work that is under way fails once its servers are gone, and that would hide why the run ended.
let isInterrupted = false
for (const signal of ['SIGINT', 'SIGTERM']) {
  process.on(signal, () => {
    isInterrupted = true
    void cleanUp().then(() => process.exit(1))
  })
}
try {
  if (flags.steady === undefined) await compare(command.args.length > 0 ? command.args : Object.keys(parts))
  else {
    if (command.args.length > 0) command.error('error: --steady runs by itself. Name no benchmark.')
    console.log(hardware())
    process.exitCode = (await steady(newCluster(SHORT_MEMORY), flags.steady, flags.rate)) ? 0 : 1
  }
} catch (error) {
  if (!isInterrupted) throw error
} finally {
  await cleanUp()
}

import { readdirSync, readFileSync, statSync } from 'node:fs'
import { cpus, totalmem } from 'node:os'
import { join } from 'node:path'
import { Command } from 'commander'
import { Cluster, type Node } from '../cluster/harness.ts'
import { round } from '../statistics.ts'

export const MIB = 2 ** 20

export function hardware(): string {
  return `${cpus().length} x ${cpus()[0]?.model}, ${Math.round(totalmem() / 2 ** 30)} GiB, Node ${process.versions.node}`
}

/** Resident memory now, or at its peak. Linux only. */
export function rssMiB(pid: number, field: 'VmRSS' | 'VmHWM' = 'VmRSS'): number {
  return Math.round(
    Number(new RegExp(`${field}:\\s+(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8'))![1]) / 1024,
  )
}

export function diskMiB(directory: string): number {
  const sizes = readdirSync(directory, { recursive: true }).map(
    (name) => statSync(join(directory, String(name)), { throwIfNoEntry: false })?.size ?? 0,
  )
  return round(sizes.reduce((sum, size) => sum + size, 0) / MIB)
}

const VALUES = Array.from({ length: 4096 }, () =>
  Buffer.from(crypto.getRandomValues(new Uint8Array(75))).toString('base64'),
)

/** 100 bytes that do not compress. */
export function value(index: number): string {
  return VALUES[index % VALUES.length]!
}

export function key(index: number): string {
  return `key/${String(index).padStart(7, '0')}`
}

/** Sends `count` ops in batches, a few at a time. */
export async function load(node: Node, count: number, op: (index: number) => object, batch = 1000): Promise<void> {
  let next = 0
  const work = async () => {
    while (next < count) {
      const from = next
      next = Math.min(count, next + batch)
      await node.write(...Array.from({ length: next - from }, (_, i) => op(from + i)))
    }
  }
  await Promise.all([work(), work(), work()])
}

/** Tells what share of the wanted processor time went to the host's other guests. Beyond a few percent, rates fall. */
export function watchSteal(): () => number {
  const read = () => {
    const [user, nice, system, , , irq, softirq, stolen] = readFileSync('/proc/stat', 'utf8').match(/\d+/g)!.map(Number)
    return { stolen: stolen!, wanted: user! + nice! + system! + irq! + softirq! + stolen! }
  }
  const before = read()
  return () => {
    const after = read()
    return Math.round((100 * (after.stolen - before.stolen)) / (after.wanted - before.wanted))
  }
}

/** The command line that all benchmarks share. */
export function benchCommand(script: string): Command {
  return new Command(`npm run ${script} --`).argument('[name...]', 'the benchmarks to run (default: all)')
}

/** Runs the named benchmarks, or all, each on a cluster of its own. */
export async function runBenchmarks(
  command: Command,
  flags: string[],
  benchmarks: Record<string, (cluster: Cluster) => Promise<object>>,
) {
  const names = command.args
  if (names.some((name) => !Object.hasOwn(benchmarks, name))) {
    command.error(`error: the benchmarks are ${Object.keys(benchmarks).join(', ')}.`)
  }
  console.log(hardware())
  for (const name of names.length > 0 ? names : Object.keys(benchmarks)) {
    const cluster = new Cluster(flags)
    const stolenPercent = watchSteal()
    const result = await benchmarks[name]!(cluster).finally(() => cluster.close())
    console.log(name, { ...result, stolenPercent: stolenPercent() })
  }
}

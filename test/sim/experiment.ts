/** The experiments of chapter 5 of the ECO SYNC thesis, on the shipped replica with its shipped defaults. */
import { percentile, round } from '../statistics.ts'
import { PROTOCOLS } from './baselines.ts'
import type { Recorded } from './checker.ts'
import { noise } from './lines.ts'
import type { SimNode } from './node.ts'
import { World } from './world.ts'

export const SCENARIOS = ['stable', 'churn', 'mass-join', 'mass-failure', 'partition'] as const

/** The overlay forms before anything is written, as in the thesis: nodes join one by one, and then all wait. */
const JOINING_MS = 100_000
const WARM_UP_MS = 90_000
const CHURN = { periodMs: 30_000, share: 0.04 }
const DRAIN_LIMIT_MS = 120_000
const POLL_MS = 50

export interface Experiment {
  readonly scenario: (typeof SCENARIOS)[number]
  readonly protocol: string
  readonly nodes: number
  readonly seconds: number
  readonly seed: number
  readonly latencies?: number[][] | undefined
  /** How many of the nodes write, each once a second. By default, all. */
  readonly writers?: number | undefined
  readonly payloadBytes?: number
  /** The share of the nodes that joins, fails or is cut off at once. */
  readonly share?: number
  /** Whether failing nodes leave their sockets open. */
  readonly silent?: boolean
}

/** The thesis's grid, twice as wide as high, with distances scaled to between 10 and 100 ms. */
export function gridLatency(nodes: number): (a: number, b: number) => number {
  const width = Math.ceil(Math.sqrt(2 * nodes))
  const longest = Math.max(2, Math.hypot(width - 1, Math.ceil(nodes / width) - 1))
  return (a, b) =>
    10 +
    (90 * Math.max(0, Math.hypot((a % width) - (b % width), Math.floor(a / width) - Math.floor(b / width)) - 1)) /
      (longest - 1)
}

/** With more nodes than rows, several share a site. They are as far apart as that site is from its nearest. */
function matrixLatency(rows: number[][]): (a: number, b: number) => number {
  const nearest = rows.map((row, site) => Math.min(...row.filter((_, other) => other !== site)))
  return (a, b) => {
    const [from, to] = [a % rows.length, b % rows.length]
    return from === to ? nearest[from]! : rows[from]![to]!
  }
}

interface Write {
  readonly at: number
  readonly writer: SimNode
  operation?: Recorded | undefined
  /** When each node showed it, by the node's index. */
  readonly shownAt: Float64Array
}

export async function runExperiment(experiment: Experiment) {
  const { scenario, nodes: count, seconds, latencies, payloadBytes = 1024, share = 0.3, silent = false } = experiment
  const world = new World(experiment.seed, { latencyMs: latencies ? matrixLatency(latencies) : gridLatency(count) })
  const { dice, scheduler, network } = world
  world.onStart = PROTOCOLS[experiment.protocol]

  const freeSites = dice.shuffled(Array.from({ length: count }, (_, site) => site))
  const lives = new Map<SimNode, { index: number; from: number; until: number; queue: Write[] }>()
  const join = () => {
    const seeds =
      world.nodes.length > 0
        ? [dice.pick(world.up.filter((node) => lives.get(node)!.from < scheduler.now)).address]
        : []
    const node = world.create({ seeds }, freeSites.pop())
    lives.set(node, { index: lives.size, from: scheduler.now, until: Number.POSITIVE_INFINITY, queue: [] })
    return node.start()
  }
  const fail = (node: SimNode) => {
    node.crash({ silent })
    lives.get(node)!.until = scheduler.now
    freeSites.push(node.site)
  }
  const many = Math.round(count * share)
  for (let i = scenario === 'mass-join' ? many : 0; i < count; i++) {
    join()
    await world.run(JOINING_MS / count)
  }
  await world.run(WARM_UP_MS)

  const start = scheduler.now
  const end = start + seconds * 1000
  const slots = Math.ceil(count * (1 + CHURN.share * (seconds / 30 + 2))) + seconds
  const writes: Write[] = []
  const byOperation = new Map<Recorded, Write>()
  // Each is new noise, so that compression does not flatter the figures.
  let written = 0
  world.onMade = (node, operation) => {
    const write = operation.writes.length > 0 ? lives.get(node)!.queue.shift() : undefined
    if (write) byOperation.set(operation, Object.assign(write, { operation }))
  }
  world.onShown = (node, operation) => {
    const write = byOperation.get(operation)
    if (write) write.shownAt[lives.get(node)!.index] = scheduler.now
  }
  const keepWriting = (writer: SimNode, delayMs = dice.between(0, 1000)) =>
    scheduler.after(delayMs, () => {
      if (!writer.isUp || scheduler.now >= end) return
      writes.push({ at: scheduler.now, writer, shownAt: new Float64Array(slots) })
      lives.get(writer)!.queue.push(writes.at(-1)!)
      void writer.write({ op: 'put', key: writer.name, value: noise(payloadBytes, written++) })
      keepWriting(writer, 1000)
    })
  const joinWriting = () => (dice.chance((experiment.writers ?? count) / count) ? keepWriting(join()) : join())
  for (const writer of dice.shuffled(world.up).slice(0, experiment.writers)) keepWriting(writer)

  /** From an event until the eager links are one tree, and all have what had been written by then. */
  const settlings: number[] = []
  let settling = 0
  const disturb = (event: () => unknown) => {
    event()
    settling++
    const [since, earlier] = [scheduler.now, [...writes]]
    const hasAll = (up: SimNode[]) =>
      earlier.every(({ shownAt }) => {
        const holders = up.reduce((sum, node) => sum + (shownAt[lives.get(node)!.index]! > 0 ? 1 : 0), 0)
        return holders === 0 || holders === up.length
      })
    const poll = () => {
      if (!((experiment.protocol !== 'tree' || world.isOneTree()) && hasAll(world.up))) {
        return void scheduler.after(POLL_MS, poll)
      }
      settlings.push(scheduler.now - since)
      settling--
    }
    scheduler.after(POLL_MS, poll)
  }
  const some = (howMany: number) => dice.shuffled(world.up).slice(0, howMany)
  const at = (fraction: number, action: () => void) => scheduler.at(start + fraction * seconds * 1000, action)
  if (scenario === 'mass-join') at(1 / 2, () => disturb(() => Array.from({ length: many }, joinWriting)))
  if (scenario === 'mass-failure') at(1 / 2, () => disturb(() => some(many).map(fail)))
  if (scenario === 'partition') at(1 / 3, () => world.partition(some(many)))
  if (scenario === 'partition') at(2 / 3, () => disturb(() => world.heal()))
  for (
    let when = start + Math.min(CHURN.periodMs, seconds * 1000) / 2;
    scenario === 'churn' && when < end;
    when += CHURN.periodMs
  ) {
    scheduler.at(when, () =>
      disturb(() =>
        some(Math.max(1, Math.round(count * CHURN.share)))
          .map(fail)
          .map(joinWriting),
      ),
    )
  }

  const bytesBefore = network.sentBytes
  await world.run(end - start)
  // The run ends with the last delivery. Pull never quite converges, as stamps trail the writes.
  const survivors = () => world.up.map((node) => lives.get(node)!.index)
  const isSpread = ({ shownAt }: Write, up: number[]) =>
    up.every((index) => shownAt[index]! > 0) || up.every((index) => shownAt[index] === 0)
  for (
    let open = writes;
    (open.length > 0 || settling > 0) && scheduler.now < end + DRAIN_LIMIT_MS;
    await world.run(100)
  ) {
    const up = survivors()
    open = open.filter((write) => !isSpread(write, up))
  }
  for (const node of some(5)) if (writes.length <= 2000) node.checkState()

  const delays: Array<[second: number, ms: number]> = []
  let [deliveries, lost, diedWithWriter] = [0, 0, 0]
  const up = survivors()
  const stayed = [...lives.values()].filter(({ until }) => until > end)
  for (const write of writes) {
    const { at: writtenAt, shownAt } = write
    deliveries += Math.max(0, shownAt.filter((time) => time > 0).length - 1)
    if (!isSpread(write, up)) lost++
    else if (shownAt[up[0]!] === 0 && write.writer.isUp) lost++
    else if (shownAt[up[0]!] === 0) {
      diedWithWriter++
    } else {
      delays.push([
        Math.floor((writtenAt - start) / 1000),
        stayed.reduce(
          (last, { index, from }) => (from <= writtenAt ? Math.max(last, shownAt[index]!) : last),
          writtenAt,
        ) - writtenAt,
      ])
    }
  }
  const mean = (values: number[]) => round(values.reduce((sum, value) => sum + value, 0) / values.length)
  const all = delays.map(([, ms]) => ms)
  return {
    lastDeliveryMeanMs: mean(all),
    lastDeliveryP99Ms: round(percentile(all, 0.99)),
    bytesPerPayloadByte: round((network.sentBytes - bytesBefore) / (deliveries * payloadBytes), 3),
    settleMs: settling > 0 ? null : Math.round(Math.max(0, ...settlings)),
    lost,
    causalViolations: world.checker.violations.length,
    /** Writes whose own node failed before any survivor had them. */
    diedWithWriter,
    writes: writes.length,
    meanMsBySecond: Array.from({ length: seconds }, (_, second) =>
      mean(delays.filter(([each]) => each === second).map(([, ms]) => ms)),
    ),
  }
}

import { Counter, Gauge, Histogram, Registry } from 'prom-client'
import type { Status } from './status.ts'

const SECONDS = [0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10]

type Reading = (status: Status) => number | Record<string, number>
type Definition = readonly [name: string, help: string, read: Reading, label?: string]

const count = (status: Status, link: string): number =>
  status.neighbours.filter((neighbour) => neighbour.link === link).length

/** Those whose names end in `_total` are counters, and the rest gauges. */
const FROM_STATUS: readonly Definition[] = [
  [
    'operations_total',
    'Operations made here, and received from peers',
    ({ operations: { written, received } }) => ({ written, received }),
    'source',
  ],
  ['duplicates_total', 'Operations received that this node had already', ({ operations }) => operations.duplicates],
  ['stamps_total', 'Stamps made by this node', ({ stamps }) => stamps],
  ['sent_bytes_total', 'Bytes of frames sent to peers', ({ traffic }) => traffic.sentBytes],
  ['received_bytes_total', 'Bytes of frames received from peers', ({ traffic }) => traffic.receivedBytes],
  [
    'catch_ups_total',
    "Catch-ups finished, from a peer's log or by diff",
    ({ syncs, diffs }) => ({ log: syncs, diff: diffs.merged }),
    'by',
  ],
  ['diffs_sent_total', 'Diffs sent to peers', ({ diffs }) => diffs.sent],
  [
    'behind_operations',
    'Operations that a neighbour has, while this node is catching up',
    ({ catchUp }) => catchUp?.behind ?? 0,
  ],
  [
    'undelivered_operations',
    'On a cloudlet, operations that no full node is known to have',
    ({ uplink }) => uplink?.undelivered ?? 0,
  ],
  ['log_entries', 'Entries in the log', ({ log }) => log.entries],
  ['log_bytes', 'Size of the log', ({ log }) => log.bytes],
  [
    'neighbours',
    'Neighbours, by the state of their link',
    (status) => ({ eager: count(status, 'eager'), lazy: count(status, 'lazy'), syncing: count(status, 'syncing') }),
    'link',
  ],
  ['watchers', 'Open watches', ({ watchers }) => watchers],
  [
    'warning',
    'The warnings that status shows',
    ({ warnings }) => Object.fromEntries(warnings.map(({ code }) => [code, 1])),
    'code',
  ],
  ['resident_memory_bytes', 'Resident memory of the process', () => process.memoryUsage.rss()],
]

/** What /metrics shows. */
export class Metrics {
  readonly #registry = new Registry()
  readonly commits = this.#histogram('commit_seconds', 'From staging a group commit until it is durable and visible')
  readonly attachWaits = this.#histogram('attach_wait_seconds', "How long requests waited for their session's past")
  readonly #copies = FROM_STATUS.map(([name, help, read, label]) => {
    const options = { name: `coppice_${name}`, help, labelNames: label ? [label] : [], registers: [this.#registry] }
    return { metric: name.endsWith('_total') ? new Counter(options) : new Gauge(options), read, label }
  })

  render(status: Status): Promise<string> {
    for (const { metric, read, label = '' } of this.#copies) {
      const reading = read(status)
      metric.reset()
      if (typeof reading === 'number') metric.inc(reading)
      else for (const [value, amount] of Object.entries(reading)) metric.inc({ [label]: value }, amount)
    }
    return this.#registry.metrics()
  }

  #histogram(name: string, help: string): Histogram {
    return new Histogram({ name: `coppice_${name}`, help, buckets: SECONDS, registers: [this.#registry] })
  }
}

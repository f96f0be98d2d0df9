import type { Metric } from 'prom-client'
import type { Device } from '../replica/face.ts'
import { Durations } from './durations.ts'
import type { Status } from './status.ts'

type Reading = (status: Status, devices: readonly Device[]) => number | Record<string, number>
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
    'month_bytes',
    "This month's bytes at the sockets to peers; the metered ones are also among the others",
    ({ month }) => ({ sent: month.sentBytes, received: month.receivedBytes, metered: month.meteredBytes }),
    'kind',
  ],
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
  [
    'devices',
    'Devices on the list, this node among them',
    (_status, devices) => ({
      online: devices.filter(({ online }) => online).length,
      offline: devices.filter(({ online }) => !online).length,
    }),
    'state',
  ],
  [
    'devices_troubled',
    'Devices that need attention, as last heard',
    (_status, devices) => ({
      undelivered: devices.filter(({ undelivered }) => undelivered > 0).length,
      low_disk: devices.filter(({ warnings }) => warnings.includes('low_disk') || warnings.includes('disk_full'))
        .length,
      outdated: devices.filter(({ outdated }) => outdated).length,
      any_warning: devices.filter(({ warnings }) => warnings.length > 0).length,
    }),
    'by',
  ],
  [
    'cloudlets',
    'Cloudlets whose uplink this node is',
    ({ neighbours }) => neighbours.filter(({ relation }) => relation === 'downlink').length,
  ],
  [
    'transactions_total',
    'Transactions that this node has decided',
    ({ transactions: { committed, aborted, expired } }) => ({ committed, aborted, expired }),
    'outcome',
  ],
  ['pending_transactions', 'Transactions that wait for their homes', ({ transactions }) => transactions.pending],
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
  readonly commits = new Durations()
  readonly attachWaits = new Durations()

  /** prom-client is some 80 modules, so a node that is never scraped never loads it. */
  async render(status: Status, devices: readonly Device[]): Promise<string> {
    const { Counter, Gauge, Registry } = await import('prom-client')
    const registry = new Registry()
    for (const [name, help, read, label] of FROM_STATUS) {
      const options = { name: `coppice_${name}`, help, labelNames: label ? [label] : [], registers: [registry] }
      const metric = name.endsWith('_total') ? new Counter(options) : new Gauge(options)
      const reading = read(status, devices)
      if (typeof reading === 'number') metric.inc(reading)
      else for (const [value, amount] of Object.entries(reading)) metric.inc({ [label ?? '']: value }, amount)
    }
    registry.registerMetric(
      histogram('coppice_commit_seconds', 'From staging a group commit until it is durable and visible', this.commits),
    )
    registry.registerMetric(
      histogram('coppice_attach_wait_seconds', "How long requests waited for their session's past", this.attachWaits),
    )
    return registry.metrics()
  }
}

/** prom-client's own histogram can only observe, and not be told its counts. A registry needs no more than `get`. */
function histogram(name: string, help: string, { buckets, count, sumSeconds }: Durations): Metric {
  const values = [
    ...buckets.map(({ boundSeconds, count: value }) => ({
      metricName: `${name}_bucket`,
      labels: { le: Number.isFinite(boundSeconds) ? boundSeconds : '+Inf' },
      value,
    })),
    { metricName: `${name}_sum`, labels: {}, value: sumSeconds },
    { metricName: `${name}_count`, labels: {}, value: count },
  ]
  return { name, get: () => ({ name, help, type: 'histogram', values }) } as unknown as Metric
}

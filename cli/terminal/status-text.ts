import type { Status } from '#daemon/api/status'
import { formatSize } from '#daemon/text/units'
import { amountOf, homeOf, traitsOf } from './guard-text.ts'
import { table } from './output.ts'

const MAX_LINKS = 12
const MAX_GUARD_ROWS = 8

export function describeStatus(status: Status): string {
  const { neighbours, log, traffic, operations, catchUp, uplink, month } = status
  const count = (link: string): string => `${neighbours.filter((neighbour) => neighbour.link === link).length} ${link}`
  return table([
    ['node', `${status.name} (${status.id}), Coppice ${status.version}`],
    ['origin', status.origin],
    ['region', `${status.region}, broker ${status.broker}`],
    ['buckets', status.buckets ? status.buckets.join(', ') || 'none' : 'all'],
    ...(status.sendOnly?.length
      ? [['send-only', `${status.sendOnly.join(', ')}; ${status.collected.delivered} delivered values dropped`]]
      : []),
    ...(status.gateway
      ? [['gateway', `for ${neighbours.filter(({ relation }) => relation === 'downlink').length} cloudlets`]]
      : []),
    ...(uplink ? [['uplink', describeUplink(uplink)]] : []),
    ...(status.metered ? [['metered', 'all links but those to devices found by --discover']] : []),
    ['api', status.api],
    ['peers dial', status.addresses.join(', ') || 'nothing; this node only dials out'],
    ['neighbours', `${neighbours.length} (${['eager', 'lazy', 'syncing'].map(count).join(', ')})`],
    [
      'operations',
      `${operations.written} written, ${operations.received} received, ${operations.duplicates} duplicates`,
    ],
    ['log', `${log.entries} entries, ${formatSize(log.bytes)}`],
    ['traffic', describeTraffic(traffic)],
    // A node of an earlier release counts neither.
    ...(month ? [['this month', `${describeTraffic(month)}; ${formatSize(month.meteredBytes)} on metered links`]] : []),
    ...(month ? neighbours.slice(0, MAX_LINKS).map((neighbour) => ['link', describeLink(neighbour)]) : []),
    ...(month && neighbours.length > MAX_LINKS
      ? [['', `and ${neighbours.length - MAX_LINKS} more; --json lists all`]]
      : []),
    ...(catchUp ? [['catching up', describeCatchUp(catchUp)]] : []),
    ...transactionRows(status),
    ...status.warnings.map(({ code, detail }) => ['warning', `${code}: ${detail}`]),
  ])
}

/** A node of an earlier release has no `transactions`. */
function transactionRows({ transactions }: Partial<Status>): string[][] {
  if (!transactions?.guarded) return []
  const { guarded, guards, pending, shares } = transactions
  const home = (guard: (typeof guards)[number]): string => [homeOf(guard), ...traitsOf(guard)].join(', ')
  return [
    ...guards.slice(0, MAX_GUARD_ROWS).map((guard) => ['guarded', `${guard.bucket}: home ${home(guard)}`]),
    ...(guarded > MAX_GUARD_ROWS ? [['', `and ${guarded - MAX_GUARD_ROWS} more; "coppice guard show" lists all`]] : []),
    ['transactions', `${pending} pending`],
    ...shares.slice(0, MAX_GUARD_ROWS).map((share) => ['share', `${share.key}: ${amountOf(share)}`]),
    ...(shares.length > MAX_GUARD_ROWS ? [['', 'and more; "coppice share show" lists them']] : []),
  ]
}

function describeTraffic({ sentBytes, receivedBytes }: Status['traffic']): string {
  return `${formatSize(sentBytes)} sent, ${formatSize(receivedBytes)} received`
}

function describeLink(neighbour: Status['neighbours'][number]): string {
  const { name, link, metered, rttMs } = neighbour
  const traits = [link, metered ? 'metered' : [], rttMs === null ? [] : `${rttMs} ms`].flat()
  return `${name} (${traits.join(', ')}): ${describeTraffic(neighbour)}`
}

function describeCatchUp({ behind, diff }: NonNullable<Status['catchUp']>): string {
  const lag = `${behind} operations behind`
  if (!diff) return lag
  if (diff.phase === 'waiting') return `${lag}; waiting for a diff from ${diff.from}`
  const percent = Math.floor((100 * diff.bytes) / Math.max(1, diff.totalBytes))
  return `${lag}; ${diff.phase} a diff from ${diff.from}: ${percent}% of ${formatSize(diff.totalBytes)}`
}

function describeUplink({ connected, node, gateway, undelivered, blockedBy }: NonNullable<Status['uplink']>): string {
  const blocked = blockedBy.length > 0 ? `, blocked by origin ${blockedBy.join(', ')}` : ''
  return `${node ?? (connected ? 'through another cloudlet' : 'none')}${gateway ? ', a gateway' : ''}; ${undelivered} operations undelivered${blocked}`
}

import type { Report } from '#overlay/report'
import { byId, html } from './dom.ts'
import { size } from './format.ts'
import { shortIds, withShortId } from './namesakes.ts'

/** Each node's traffic as it was last reported, and its rate then. */
let earlier = new Map<
  string,
  { readonly at: number; readonly traffic: Report['traffic']; readonly rates: readonly string[] }
>()

export function drawNodes(nodes: readonly Report[]): void {
  const at = performance.now()
  earlier = new Map(
    nodes.map(({ peer, traffic }) => {
      const before = earlier.get(peer)
      if (before?.traffic.sentBytes === traffic.sentBytes && at - before.at < 3000) return [peer, before]
      const rate = (name: keyof Report['traffic']): string =>
        before ? size(((traffic[name] - before.traffic[name]) * 1000) / (at - before.at)) : ''
      return [peer, { at, traffic, rates: [rate('sentBytes'), rate('receivedBytes')] }]
    }),
  )
  const ids = shortIds(nodes)
  byId('nodes').replaceChildren(
    ...nodes.map(({ peer, id, name, isRoot, isBroker, buckets, gateway, sendOnly = [], lag, log, warnings }) => {
      const named = [...(buckets ?? []), ...sendOnly.map((bucket) => `only sends ${bucket}`)].join(', ')
      const roles = [
        buckets ? `${gateway ? 'gateway' : 'cloudlet'} (${named})` : 'full',
        isRoot && 'root',
        isBroker && 'broker',
      ]
        .filter(Boolean)
        .join(', ')
      const numbers = [String(lag), ...(earlier.get(peer)?.rates ?? []), size(log.bytes)]
      return html(
        'tr',
        {},
        html('td', { title: `${name} (${id})` }, withShortId(name, ids.get(id))),
        html('td', {}, roles, html('div', { class: 'bad' }, warnings.join(', ').replaceAll('_', ' '))),
        ...numbers.map((number) => html('td', { class: 'number' }, number)),
      )
    }),
  )
}

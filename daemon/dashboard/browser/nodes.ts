import type { Report } from '#overlay/report'
import { byId, html } from './dom.ts'
import { size, span } from './format.ts'

const MAX_EVENTS = 30
/** Each neighbour reports the same join or failure. Those within this time count as one. */
const SAME_EVENT_MS = 10_000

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
        html('td', { title: `${name} (${id})` }, name),
        html('td', {}, roles, html('div', { class: 'bad' }, warnings.join(', ').replaceAll('_', ' '))),
        ...numbers.map((number) => html('td', { class: 'number' }, number)),
      )
    }),
  )
}

export function drawEvents(nodes: readonly Report[]): void {
  const all = nodes.flatMap(({ events }) => events).sort((a, b) => a.agoMs - b.agoMs)
  const distinct = all.filter(
    (event, index) =>
      !all
        .slice(0, index)
        .some(
          ({ name, kind, agoMs }) => name === event.name && kind === event.kind && event.agoMs - agoMs < SAME_EVENT_MS,
        ),
  )
  const verbs = { joined: 'linked up', left: 'closed a link', failed: 'was lost' }
  const items = distinct
    .slice(0, MAX_EVENTS)
    .map(({ agoMs, kind, name }) =>
      html(
        'li',
        { class: kind === 'failed' ? 'bad' : '' },
        html('time', {}, `${span(agoMs)} ago`),
        `${name} ${verbs[kind]}`,
      ),
    )
  byId('events').replaceChildren(...(items.length > 0 ? items : [html('li', {}, 'None yet.')]))
}

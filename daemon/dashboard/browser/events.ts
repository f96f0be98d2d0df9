import type { Report } from '#overlay/report'
import { byId, html } from './dom.ts'
import { count, span } from './format.ts'
import { shortIds, withShortId } from './namesakes.ts'

const MAX_EVENTS = 30
const MAX_WITNESSES = 3
/** Each neighbour reports the same join or failure. Those within this time count as one. */
const SAME_EVENT_MS = 10_000
const VERBS = { joined: 'linked up', left: 'closed a link', failed: 'was lost' }

type SeenEvent = Report['events'][number] & { readonly witnesses: Set<string> }

export function drawEvents(nodes: readonly Report[]): void {
  const items = distinctEvents(nodes)
    .slice(0, MAX_EVENTS)
    .map(({ agoMs, kind, name, witnesses }) =>
      html(
        'li',
        { class: kind === 'failed' ? 'bad' : '' },
        html('time', {}, `${span(agoMs)} ago`),
        html('span', {}, `${name} ${VERBS[kind]}`, html('small', {}, `, seen by ${listed(witnesses)}`)),
      ),
    )
  byId('events').replaceChildren(...(items.length > 0 ? items : [html('li', {}, 'None yet.')]))
}

/** The latest first. */
function distinctEvents(nodes: readonly Report[]): SeenEvent[] {
  const ids = shortIds(nodes)
  const reported = nodes
    .flatMap(({ id, name, events }) => events.map((event) => ({ event, witness: withShortId(name, ids.get(id)) })))
    .sort((a, b) => a.event.agoMs - b.event.agoMs)
  const distinct: SeenEvent[] = []
  for (const { event, witness } of reported) {
    const same = distinct.findLast(({ name, kind }) => name === event.name && kind === event.kind)
    if (same && event.agoMs - same.agoMs < SAME_EVENT_MS) same.witnesses.add(witness)
    else distinct.push({ ...event, witnesses: new Set([witness]) })
  }
  return distinct
}

function listed(witnesses: ReadonlySet<string>): string {
  const named = [...witnesses].sort().slice(0, MAX_WITNESSES).join(', ')
  return witnesses.size > MAX_WITNESSES ? `${named} and ${count(witnesses.size - MAX_WITNESSES, 'other')}` : named
}

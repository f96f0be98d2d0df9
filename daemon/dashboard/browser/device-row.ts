import type { Device } from '../../replica/face.ts'
import { cut, html } from './dom.ts'
import { count, digits, moment, span } from './format.ts'
import { GRAVE_WARNINGS, warningMeaning, warningName } from './warnings.ts'

const BUCKET_CHARS = 60

export function deviceRow(device: Device, now: number, shortId: string | undefined): HTMLElement {
  const { id, name, region, role, version, outdated, warnings } = device
  const old = outdated ? [html('span', { class: 'tag warn' }, 'old')] : []
  const which = shortId === undefined ? [] : [' ', html('code', {}, shortId)]
  return html(
    'tr',
    { 'data-key': id },
    html('td', { class: 'name', title: `id ${id}` }, html('bdi', {}, name), ...which, html('small', {}, region)),
    stateCell(device, now),
    undeliveredCell(device),
    html('td', { class: 'warnings' }, ...warnings.map(warningTag)),
    html('td', { class: 'version' }, `${version} `, ...old),
    html('td', { class: 'role' }, role === 'full' ? 'full node' : role, bucketsNote(device)),
    viaCell(device),
  )
}

export function warningTag(code: string): HTMLElement {
  const tone = GRAVE_WARNINGS.includes(code) ? 'bad' : 'warn'
  return html('span', { class: `tag ${tone}`, title: warningMeaning(code) }, warningName(code))
}

function stateCell({ online, lastSeen }: Device, now: number): HTMLElement {
  if (online) return html('td', { class: 'state' }, html('span', { class: 'online' }, 'Online'))
  const since = Date.parse(lastSeen)
  return html(
    'td',
    { class: 'state' },
    html('span', { class: 'offline bad' }, `Offline for ${span(now - since)}`),
    html('small', { title: lastSeen }, `since ${moment(since)}`),
  )
}

function undeliveredCell({ online, undelivered }: Device): HTMLElement {
  if (undelivered === 0) return html('td', { class: 'undelivered' })
  const text = online ? count(undelivered, 'write') : `${digits(undelivered)}+ writes`
  return html('td', { class: 'undelivered warn' }, text)
}

function viaCell({ online, via }: Device): HTMLElement {
  if (via === null) return html('td', { class: 'via' })
  return html('td', { class: online ? 'via' : 'via former' }, online ? via : `last linked to ${via}`)
}

function bucketsNote({ buckets, sendOnly }: Device): HTMLElement {
  const sent = sendOnly.length > 0 ? `only sends ${sendOnly.join(', ')}` : ''
  const text = [buckets?.join(', ') ?? 'all buckets', sent].filter(Boolean).join('; ')
  return html('small', { title: text }, cut(text, BUCKET_CHARS))
}

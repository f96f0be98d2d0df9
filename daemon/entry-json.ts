import type { KeyEntry, View } from '#crdt/read'
import { Json, type Value } from '#crdt/value'

/** Writes an entry as the API shows it. Stored JSON is spliced in as text, so no digit can change. */
export function entryJson(entry: KeyEntry): string {
  let json = `{"key":${JSON.stringify(entry.key)},"type":"${entry.type}","value":${viewJson(entry)}`
  if (entry.value instanceof Uint8Array) json += ',"encoding":"base64"'
  if (entry.conflicts.length > 0) json += `,"conflicts":[${entry.conflicts.map(viewJson).join()}]`
  if (entry.expiresAtMs !== undefined) json += `,"expiresAt":"${new Date(entry.expiresAtMs).toISOString()}"`
  if (entry.next !== undefined) json += `,"next":${JSON.stringify(entry.next)}`
  return `${json}}`
}

export function viewJson(view: View): string {
  switch (view.type) {
    case 'register':
    case 'document':
      return valueJson(view.value)
    case 'counter':
      return view.value.toString()
    case 'set':
      return JSON.stringify(view.value)
    case 'map':
      return `{${view.value.map(([field, value]) => `${JSON.stringify(field)}:${valueJson(value)}`).join()}}`
  }
}

function valueJson(value: Value): string {
  if (value instanceof Json) return value.text
  return typeof value === 'string' ? JSON.stringify(value) : `"${Buffer.from(value).toString('base64')}"`
}

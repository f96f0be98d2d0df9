import type { Entry } from '../../client/types.ts'
import { byId, cut, html } from './dom.ts'

const VALUE_CHARS = 400

export class KeyTable {
  #rows: ReadonlyMap<string, { readonly text: string; readonly row: HTMLElement }> = new Map()

  /** If this page is the one that is shown, read again, the rows that have changed flash. */
  show(entries: readonly Entry[], isSamePage: boolean): void {
    const rows = new Map(
      entries.map((entry) => {
        const [text, old] = [JSON.stringify(entry), this.#rows.get(entry.key)]
        return [entry.key, old?.text === text ? old : { text, row: rowOf(entry, isSamePage) }]
      }),
    )
    // Rows that have not changed stay in place, so that text in them can be selected.
    const table = byId('key-rows')
    for (const [index, { row }] of [...rows.values()].entries()) {
      if (table.children[index] !== row) table.insertBefore(row, table.children[index] ?? null)
    }
    while (table.children.length > rows.size) table.lastChild?.remove()
    this.#rows = rows
  }
}

function rowOf(entry: Entry & { encoding?: string }, changed: boolean): HTMLElement {
  const { key, type, value, encoding, conflicts, expiresAt, error } = entry
  const notes = [
    encoding && 'bytes, in base64',
    conflicts && `conflicts: ${cut(JSON.stringify(conflicts), VALUE_CHARS)}`,
    expiresAt && `expires ${expiresAt}`,
    error?.detail,
  ]
  const text = cut(typeof value === 'string' ? value : JSON.stringify(value), VALUE_CHARS)
  const row = html(
    'tr',
    { class: changed ? 'changed' : '' },
    html('td', {}, key),
    html('td', {}, type),
    html('td', {}, text, html('small', {}, notes.filter(Boolean).join('; '))),
  )
  row.addEventListener('animationend', () => row.classList.remove('changed'))
  return row
}

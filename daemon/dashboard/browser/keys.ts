import type { Entry, Page } from '../../client/types.ts'
import { fetchJson } from './api.ts'
import { byId, cut, html } from './dom.ts'
import type { View } from './view.ts'

const PAGE_SIZE = 25
const VALUE_CHARS = 400

/** One page of keys, read again and again. A watch would first send the whole store. */
export class KeyBrowser implements View {
  readonly everyMs = 1000
  readonly #prefix = byId<HTMLInputElement>('prefix')
  #after = ''
  #next: string | null = null
  #shown: { readonly query: string; readonly rows: ReadonlyMap<string, { text: string; row: HTMLElement }> } | undefined

  constructor() {
    const turnTo = (after: () => string) => (): void => {
      this.#after = after()
      void this.refresh()
    }
    this.#prefix.addEventListener(
      'input',
      turnTo(() => ''),
    )
    byId('first').addEventListener(
      'click',
      turnTo(() => ''),
    )
    byId('next').addEventListener(
      'click',
      turnTo(() => this.#next ?? this.#after),
    )
  }

  async refresh(): Promise<string[]> {
    const query = this.#query
    const page: Page & { problem?: string } = await fetchJson<Page>(`v1/kv?${query}`, { reviver: exactly }).catch(
      (error: Error) => ({
        entries: [],
        next: null,
        problem: error.message,
      }),
    )
    if (query !== this.#query) return []
    const before = this.#shown?.query === query ? this.#shown.rows : undefined
    const rows = new Map(
      page.entries.map((entry) => {
        const [text, old] = [JSON.stringify(entry), before?.get(entry.key)]
        return [entry.key, old?.text === text ? old : { text, row: rowOf(entry, before !== undefined) }]
      }),
    )
    // Rows that have not changed stay in place, so that text in them can be selected.
    const table = byId('key-rows')
    for (const [index, { row }] of [...rows.values()].entries()) {
      if (table.children[index] !== row) table.insertBefore(row, table.children[index] ?? null)
    }
    while (table.children.length > rows.size) table.lastChild?.remove()

    this.#shown = { query, rows }
    this.#next = page.next
    byId<HTMLButtonElement>('first').disabled = this.#after === ''
    byId<HTMLButtonElement>('next').disabled = page.next === null
    byId('keys-note').textContent = page.problem ?? (rows.size === 0 ? 'No keys here.' : '')
    return []
  }

  get #query(): string {
    return new URLSearchParams({ prefix: this.#prefix.value, after: this.#after, limit: String(PAGE_SIZE) }).toString()
  }
}

/** Keeps the digits of long numbers, in a browser that can. */
function exactly(_name: string, value: unknown, { source = '' } = {}): unknown {
  const { rawJSON } = JSON as { rawJSON?: (text: string) => unknown }
  return typeof value === 'number' && source !== '' && source !== String(value) && rawJSON ? rawJSON(source) : value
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

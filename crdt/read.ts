import { type Cell, expiryOf, hasExpired, isLive, isOver, ranked } from './cell.ts'
import { type CellId, FIELD, type FieldKind, fieldId, fieldPrefix, headId, keyOf, nameOf } from './cell-id.ts'
import { invariant, quote, Refusal } from './errors.ts'
import { intact, type Range, type Row, type Rows, rowsIn } from './rows.ts'
import { isValue, Json, type Value, valueBytes } from './value.ts'
import { Vector } from './vector.ts'

export interface DocumentValue {
  readonly value: Json
  readonly conflicts: readonly Json[]
}

/** What a document shows, or why this node cannot show it. */
export type DocumentView = (DocumentValue | { readonly refusal: Refusal }) & {
  /** How much of the work that one page may take has gone into it. */
  readonly effort: number
}

export interface DocumentViewer {
  view(rows: Rows, key: string): DocumentView
}

/** A key's value as one type sees it. */
export type View =
  | { readonly type: 'register'; readonly value: Value }
  | { readonly type: 'counter'; readonly value: bigint }
  | { readonly type: 'set'; readonly value: readonly string[] }
  | { readonly type: 'map'; readonly value: ReadonlyArray<readonly [field: string, value: Value]> }
  | { readonly type: 'document'; readonly value: Json }

export type KeyType = View['type']

export type KeyEntry = View & {
  readonly key: string
  /** The concurrent values that lost. A map lists each as a map of one field, a document as a path and value. */
  readonly conflicts: readonly View[]
  readonly expiresAtMs?: number | undefined
  /** Where a page of a set or map goes on; `null` on its last page. */
  readonly next?: string | null
  /** Why a document has null for its value. */
  readonly refusal?: Refusal | undefined
}

/** Selects part of a set or map. */
export interface Part {
  readonly member?: string | undefined
  readonly field?: string | undefined
  readonly after?: string | undefined
  readonly limit?: number | undefined
}

export interface Page<T = KeyEntry> {
  readonly entries: T[]
  readonly next: string | null
}

/** A page of a list ends early once its values are this large. */
const PAGE_BYTES = 16 * 2 ** 20
const PAGE_SEARCH_LENGTH = 2 ** 20
export const MAX_READ_BYTES = 32 * 2 ** 20
/** What each key, name and value takes in memory beside its own bytes. */
const OVERHEAD_BYTES = 24

/** The types that a key holds, the visible one first. More than one takes concurrent writes. */
export function typesOf({ cell, summary }: Row, timeMs: number): KeyType[] {
  const types: KeyType[] = []
  if (summary?.roots) types.push('document')
  if (summary?.mapFields) types.push('map')
  if (summary?.members) types.push('set')
  if (summary?.tallies) types.push('counter')
  if (cell.some(isLive) && !hasExpired(cell, timeMs)) types.push('register')
  return types
}

/** Makes a node's readers. */
export type NewReader = (rows: Rows, timeMs: number, seen?: Vector) => Reader

/** Turns cells into what users see. */
export class Reader {
  /** Roughly how much this reader has returned. */
  bytes = 0
  /** Beyond this, it cuts a set or map short, and says in `next` where that goes on. */
  limitBytes = MAX_READ_BYTES
  /** Told of each increase of `bytes`. It may throw a `Refusal`. */
  onBytes: ((more: number) => void) | undefined
  /** The length of the values that filters have searched, whether or not they were then returned. */
  searched = 0
  /** How many deleted keys, members and fields it has passed over. */
  skipped = 0
  #effort = 0

  constructor(
    readonly rows: Rows,
    /** What has expired by this time is absent. */
    private readonly timeMs: number,
    private readonly documents?: DocumentViewer,
    /** Gains the dots of all that the reader looks at, tombstones included. */
    readonly seen = new Vector(),
    /** The keys that count as absent, whatever they hold. */
    readonly hides: (key: string) => boolean = () => false,
  ) {}

  get isFull(): boolean {
    return this.bytes > this.limitBytes
  }

  /** Whether a page should end here. A document with a small value can still take seconds to open. */
  get isSpent(): boolean {
    return this.#effort + this.searched / PAGE_SEARCH_LENGTH >= 1
  }

  /** Counts a key, name or value that is returned. */
  count(bytes: number): void {
    this.bytes += OVERHEAD_BYTES + bytes
    this.onBytes?.(OVERHEAD_BYTES + bytes)
  }

  get(key: string, part: Part = {}): KeyEntry | undefined {
    const entry = this.entry(key, undefined, part)
    if (entry?.refusal) throw entry.refusal
    return entry
  }

  /** The types that `key` holds, the visible one first. */
  look(key: string, head = this.rows.get(headId(key))): KeyType[] {
    return this.#look(headId(key), head)
  }

  list(prefix: string, after: string | undefined, limit: number, range: Range = {}): Page {
    return this.page(this.#heads(prefix, { ...range, after }), limit)
  }

  /** A list without the values. */
  keys(prefix: string, range: Range, limit: number): Page<Pick<KeyEntry, 'key' | 'type'>> {
    const entries: Array<Pick<KeyEntry, 'key' | 'type'>> = []
    for (const [id, head] of this.#heads(prefix, range)) {
      const [type] = this.#look(id, head)
      if (!type) continue
      if (entries.length === limit) return { entries, next: entries.at(-1)?.key ?? null }
      this.count(id.length)
      entries.push({ key: keyOf(id), type })
    }
    return { entries, next: null }
  }

  /** The entries of some heads, as far as one page takes them. */
  page(heads: Iterable<readonly [CellId, Row]>, limit: number): Page {
    const entries: KeyEntry[] = []
    for (const [id, head] of heads) {
      const last = entries.at(-1)
      if (last && (entries.length === limit || this.bytes > PAGE_BYTES || this.isSpent)) {
        if (this.#look(id, head).length > 0) return { entries, next: last.key }
        continue
      }
      const entry = this.entry(keyOf(id), head)
      // It may fit on a page of its own.
      if (last && entry?.next !== undefined) return { entries, next: last.key }
      if (entry) entries.push(entry)
    }
    return { entries, next: null }
  }

  /** What a document shows, without counting it as returned. One that cannot be shown is null. */
  document(key: string): Json {
    const view = this.#viewDocument(key)
    return 'refusal' in view ? new Json('null') : view.value
  }

  /** When the newest part of a key was written, by its writer's clock. */
  writtenAtMs(key: string): number {
    const head = this.rows.get(headId(key))
    const timeOf = ({ cell }: Row): number => ranked(cell)[0]?.timeMs ?? 0
    let latest = timeOf(head)
    for (const [, row] of head.summary ? this.rows.scan(fieldPrefix(key)) : []) latest = Math.max(latest, timeOf(row))
    return latest
  }

  /** Unlike `get`, it gives a document that cannot be shown as an entry, so that the keys around it can be. */
  entry(key: string, head = this.rows.get(headId(key)), part: Part = {}): KeyEntry | undefined {
    const [type, ...hidden] = this.#look(headId(key), head)
    if (!type) return undefined
    checkPart(key, type, part)
    this.count(key.length)
    const entry = this.#view(key, head, type, part)
    if (!entry || hidden.length === 0) return entry
    const conflicts = [...entry.conflicts]
    for (const other of hidden) {
      const lost = this.#view(key, head, other, {})
      if (lost) conflicts.push(lost, ...lost.conflicts)
    }
    return { ...entry, conflicts }
  }

  #heads(prefix: string, { after, before, reverse }: Range): Iterable<readonly [CellId, Row]> {
    const idOf = (key: string | undefined): CellId | undefined => (key ? headId(key) : undefined)
    return rowsIn(this.rows, headId(prefix), { after: idOf(after), before: idOf(before), reverse })
  }

  #viewDocument(key: string): DocumentView {
    invariant(this.documents, 'an engine for documents')
    const view = this.documents.view(this.rows, key)
    this.#effort += view.effort
    return view
  }

  #look(id: CellId, head: Row): KeyType[] {
    if (this.hides(keyOf(id))) return []
    for (const sibling of intact(id, head).cell) this.seen.add(sibling)
    for (const dot of head.summary?.frontier ?? []) this.seen.add(dot)
    const types = typesOf(head, this.timeMs)
    if (types.length === 0) this.skipped++
    return types
  }

  #view(key: string, head: Row, type: KeyType, part: Part): KeyEntry | undefined {
    switch (type) {
      case 'register': {
        const [value, ...lost] = this.#values(head.cell.filter((sibling) => !isOver(sibling, this.timeMs)))
        if (value === undefined) return undefined
        return {
          key,
          type,
          value,
          conflicts: lost.map((loser) => ({ type, value: loser })),
          expiresAtMs: expiryOf(head.cell),
        }
      }
      case 'document': {
        const view = this.#viewDocument(key)
        if ('refusal' in view) {
          this.count(view.refusal.message.length)
          return { key, type, value: new Json('null'), conflicts: [], refusal: view.refusal }
        }
        const { value, conflicts } = view
        for (const { text } of [value, ...conflicts]) this.count(text.length)
        return { key, type, value, conflicts: conflicts.map((conflict) => ({ type, value: conflict })) }
      }
      case 'counter':
        return { key, type, value: head.summary?.sum ?? 0n, conflicts: [] }
      case 'set': {
        const value: string[] = []
        const next = this.#eachField(key, FIELD.member, part.member, part, (name) => value.push(name))
        return part.member !== undefined && value.length === 0 ? undefined : { key, type, value, conflicts: [], next }
      }
      case 'map': {
        const value: Array<[string, Value]> = []
        const conflicts: View[] = []
        const next = this.#eachField(key, FIELD.mapField, part.field, part, (name, cell) => {
          for (const [rank, candidate] of this.#values(cell).entries()) {
            if (rank === 0) value.push([name, candidate])
            else conflicts.push({ type, value: [[name, candidate]] })
          }
        })
        return part.field !== undefined && value.length === 0 ? undefined : { key, type, value, conflicts, next }
      }
    }
  }

  #values(cell: Cell): Value[] {
    const values = ranked(cell)
      .map((sibling) => sibling.payload)
      .filter(isValue)
    for (const value of values) this.count(valueBytes(value))
    return values
  }

  /** Visits the live fields of one kind: the one called `only`, or else a page of them. Returns the entry's `next`. */
  #eachField(
    key: string,
    kind: FieldKind,
    only: string | undefined,
    { after, limit }: Part,
    visit: (name: string, cell: Cell) => void,
  ): string | null | undefined {
    if (only !== undefined) {
      const id = fieldId(key, kind, only)
      const { cell } = intact(id, this.rows.get(id))
      if (cell.some(isLive)) visit(only, cell)
      return undefined
    }
    let last: string | undefined
    let visited = 0
    const from = after === undefined ? undefined : fieldId(key, kind, after)
    for (const [id, row] of this.rows.scan(fieldPrefix(key, kind), from)) {
      if (!intact(id, row).cell.some(isLive)) {
        this.skipped++
        continue
      }
      if (last !== undefined && (visited === limit || this.isFull)) return last
      last = detached(nameOf(id))
      visited++
      this.count(last.length)
      visit(last, row.cell)
    }
    return after === undefined && limit === undefined ? undefined : null
  }
}

/** V8 keeps a slice of 13 characters or more as a view, which would hold a copy of the key for each name. */
function detached(name: string): string {
  return name.length < 13 ? name : Buffer.from(name).toString()
}

function checkPart(key: string, type: KeyType, { member, field, after, limit }: Part): void {
  let wanted: string | undefined
  if (member !== undefined && type !== 'set') wanted = 'members'
  else if (field !== undefined && type !== 'map') wanted = 'fields'
  else if ((after ?? limit) !== undefined && type !== 'set' && type !== 'map') wanted = 'pages'
  if (wanted) throw new Refusal('wrong_type', `${quote(key)} is a ${type}, which has no ${wanted}. Read it whole.`)
}

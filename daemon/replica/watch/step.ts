import { isLive } from '#crdt/cell'
import { type CellId, FIELD, isReceipt, keyOf, kindOf, nameOf } from '#crdt/cell-id'
import type { Edit } from '#crdt/operation'
import { type Filter, keyMatches } from '#crdt/query/filter'
import type { Reader } from '#crdt/read'
import type { Value } from '#crdt/value'
import { arrayParts, entryParts, type Parts, type ShownEntry, valueParts } from '../../text/entry-json.ts'

/** The keys that changed together. For each, its cells that did, or `undefined` if that may be any. */
export type Step = Map<string, Set<CellId> | undefined>

export function stepOf(entries: Iterable<{ readonly edits: readonly Edit[] }>, hides: Reader['hides']): Step {
  const step: Step = new Map()
  for (const { edits } of entries) {
    for (const edit of edits) {
      if (edit.kind === 'clear') step.set(edit.key, undefined)
      else if (!isReceipt(edit.id)) {
        step.set(keyOf(edit.id), step.has(keyOf(edit.id)) ? step.get(keyOf(edit.id))?.add(edit.id) : new Set([edit.id]))
      }
    }
  }
  for (const key of step.keys()) if (hides(key)) step.delete(key)
  return step
}

/** The data of a `change` event, in the making. */
export class ChangeData {
  /** About how much memory it holds. */
  bytes = 0
  readonly #entries: ShownEntry[] = []
  readonly #deleted: string[] = []

  constructor(
    private readonly reader: Reader,
    /** A key that does not match counts as absent. */
    private readonly filter?: Filter,
  ) {}

  get size(): number {
    return this.#entries.length + this.#deleted.length
  }

  /** Its JSON. */
  *parts(): Parts {
    yield* arrayParts('{"entries":', this.#entries, entryParts)
    yield* arrayParts(',"deleted":', this.#deleted, valueParts, '}')
  }

  /**
   * Adds the present state of `key`. With `cells`, only those of a set or map, if that tells the whole story. It says
   * no if the event has no room left for the key, which then needs an event of its own.
   */
  add(key: string, cells?: ReadonlySet<CellId>, reportAbsence = true): boolean {
    if (this.reader.isFull) return false
    if (this.reader.hides(key)) return true
    const isShown = !this.filter || keyMatches(this.filter, this.reader, key)
    const entry = isShown ? ((cells && this.#delta(key, [...cells])) ?? this.reader.entry(key)) : undefined
    if (entry?.next !== undefined && this.size > 0) return false
    if (entry) {
      this.#entries.push(entry)
    } else if (reportAbsence) {
      this.reader.count(key.length)
      this.#deleted.push(key)
    }
    this.bytes = this.reader.bytes
    return true
  }

  #delta(key: string, cells: readonly CellId[]): ShownEntry | undefined {
    const { reader } = this
    const [type, ...hidden] = reader.look(key)
    const kind = type === 'set' ? FIELD.member : type === 'map' ? FIELD.mapField : undefined
    if (!kind || hidden.length > 0 || cells.some((id) => kindOf(id) !== kind)) return undefined
    const names = (live: boolean): string[] =>
      cells.filter((id) => reader.rows.get(id).cell.some(isLive) === live).map(nameOf)
    const fields = (): Array<readonly [string, Value]> =>
      names(true).flatMap((field) => {
        const entry = reader.get(key, { field })
        return entry?.type === 'map' ? entry.value : []
      })
    const part = type === 'set' ? ({ type, value: names(true) } as const) : ({ type: 'map', value: fields() } as const)
    for (const id of cells) reader.count(nameOf(id).length)
    return { key, ...part, conflicts: [], removed: names(false) }
  }
}

import { type CellId, fieldPrefix, headId } from './cell-id.ts'
import { compareText } from './key.ts'
import { EMPTY, type Row, type Rows } from './rows.ts'
import type { Scope } from './scope.ts'

/** What the ids of all heads, and of all other fields, start with. */
const [HEADS, FIELDS] = [headId(''), fieldPrefix('').slice(0, 1)]

/** The cells of all keys in `scope`, in order. It looks at no others, so its cost is that of these buckets. */
export function* cellsIn(rows: Rows, scope: Scope): Iterable<readonly [CellId, Row]> {
  for (const kind of [FIELDS, HEADS]) {
    if (!scope) yield* rows.scan(kind)
    for (const start of scope ? startsOf(rows, kind, scope) : []) {
      if (kind === FIELDS || start.endsWith('/')) yield* rows.scan(start)
      else if (rows.get(start) !== EMPTY) yield [start, rows.get(start)]
    }
  }
}

/** A bucket's keys are its bare name and all under it, after any number of slashes. */
function startsOf(rows: Rows, kind: string, scope: readonly string[]): string[] {
  const starts: string[] = []
  for (let slashes = '', isUsed = true; isUsed; ) {
    for (const name of scope.map((bucket) => slashes + bucket)) {
      starts.push(kind === HEADS ? headId(name) : fieldPrefix(name), `${kind}${name}/`)
    }
    slashes += '/'
    const [first] = rows.scan(kind + slashes)
    isUsed = first !== undefined
  }
  return starts.sort(compareText)
}

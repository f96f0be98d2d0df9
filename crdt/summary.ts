import { type Cell, isLive } from './cell.ts'
import { type CellId, FIELD, headId, isField, keyOf, kindOf } from './cell-id.ts'
import { isRepeated, repeatsIn, tallyOf } from './counter.ts'
import { changeIn, checksumOf, isRootChange } from './document.ts'
import type { Dot } from './dot.ts'
import { DAMAGED, EMPTY, type Row, type Summary, type WritableRows } from './rows.ts'

const NO_FIELDS: Summary = {
  cells: 0,
  members: 0,
  mapFields: 0,
  tallies: 0,
  sum: 0n,
  repeats: 0,
  changes: 0,
  roots: 0,
  digest: 0,
  frontier: [],
}

/** The one way to change a cell, since it keeps the key's summary in step. `old` is the row as it stands. */
export function putCell(rows: WritableRows, id: CellId, old: Row, cell: Cell): void {
  if (old === DAMAGED) return
  rows.set(id, rowOf(cell, old.summary, old))
  if (!isField(id)) return

  const head = headId(keyOf(id))
  const row = rows.get(head)
  if (row === DAMAGED) return
  const summary = count(count(row.summary ?? NO_FIELDS, id, old.cell, -1), id, cell, 1)
  rows.set(head, rowOf(row.cell, summary.cells > 0 ? summary : undefined, row))
}

function rowOf(cell: Cell, summary: Summary | undefined, { indexed }: Row): Row {
  if (indexed) return { cell, summary, indexed }
  return cell.length === 0 && !summary ? EMPTY : { cell, summary }
}

function count(summary: Summary, id: CellId, cell: Cell, sign: 1 | -1): Summary {
  if (cell.length === 0) return summary
  const next = { ...summary, cells: summary.cells + sign }
  if (sign === 1) next.frontier = advance(summary.frontier, cell)
  if (!cell.some(isLive)) return next
  switch (kindOf(id)) {
    case FIELD.member:
      next.members += sign
      break
    case FIELD.mapField:
      next.mapFields += sign
      break
    case FIELD.change:
      next.changes += sign
      next.roots += isRootChange(id) ? sign : 0
      next.digest += sign * checksumOf(changeIn(cell))
      break
    case FIELD.attempt:
      if (!isRepeated(id, cell)) break
      next.sum -= BigInt(sign) * repeatsIn(cell)
      if (next.repeats !== undefined) next.repeats += sign
      break
    case FIELD.tally: {
      const tally = tallyOf(cell)
      if (!tally || tally.spent) break
      next.tallies += sign
      next.sum += BigInt(sign) * tally.value
    }
  }
  return next
}

function advance(frontier: readonly Dot[], cell: Cell): readonly Dot[] {
  let next = frontier
  for (const { origin, seq } of cell) {
    const index = next.findIndex((dot) => dot.origin === origin)
    if (index === -1) next = [...next, { origin, seq }]
    else if (seq > (next[index]?.seq ?? 0)) next = next.with(index, { origin, seq })
  }
  return next
}

import { EMPTY, type Rows } from '#crdt/rows'
import { isWriterRow } from '#crdt/writers'

/** The bottom layer of a store that lives in memory. */
export const NO_ROWS: Rows = { get: () => EMPTY, scan: () => [], scanBack: () => [] }

/** All rows but the record of writers, which is never collected. */
export function cellsOf(rows: Rows) {
  return [...rows.scan('')].filter(([id]) => !isWriterRow(id))
}

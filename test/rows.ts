import { EMPTY, type Rows } from '#crdt/rows'

/** The bottom layer of a store that lives in memory. */
export const NO_ROWS: Rows = { get: () => EMPTY, scan: () => [] }

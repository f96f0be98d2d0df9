import { FIELD } from '#crdt/cell-id'
import { AT_ONCE } from '../replica/formats/row-format.ts'
import { type CellTable, RECEIPT_INDEX, SEAT_INDEX } from './cell-table.ts'
import { isCorruption, isFull } from './disk.ts'
import { FORMAT_VERSION } from './manifest.ts'

/**
 * Brings a database of format 1 up to date. That left no mark on a cell in which attempts of one increment had met,
 * and these need a take-back. Nothing else waits for this, so a disk that refuses it is asked again at the next start.
 */
export function upgrade(table: CellTable): void {
  try {
    if (table.query<[number]>('PRAGMA application_id')[0]?.[0] === FORMAT_VERSION) return
    table.transaction('IMMEDIATE', () =>
      table.db.exec(`
        UPDATE cells SET received = ${AT_ONCE}
        WHERE id > 'f' AND id < 'g' AND substr(id, instr(id, char(1)) + 1, 1) = '${FIELD.attempt}'
          AND coalesce(spent, buried, received) IS NULL;
        ${RECEIPT_INDEX}
        ${SEAT_INDEX}
        PRAGMA application_id = ${FORMAT_VERSION}`),
    )
  } catch (error) {
    if (!isFull(error) && !isCorruption(error)) throw error
    table.trim()
  }
}

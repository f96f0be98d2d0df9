import type { CellId } from '#crdt/cell-id'
import type { Scope } from '#crdt/scope'
import { mayBelong } from '#crdt/trim'
import type { CellTable } from './cell-table.ts'

/**
 * Builds every table and index anew, without the keys that lie outside `scope`. Deleting them would not do, since old
 * copies of a row stay in the unused parts of pages. Unlike VACUUM, this is part of the caller's transaction and needs
 * no file elsewhere. The database must have no free pages when that transaction begins.
 */
export function eraseOutside(table: CellTable, scope: Scope): void {
  const { db } = table
  const schema = table.query<[type: string, name: string, sql: string]>(
    'SELECT type, name, sql FROM sqlite_schema WHERE sql IS NOT NULL',
  )
  const tables = schema.filter(([type]) => type === 'table').map(([, name]) => name)
  db.function('is_kept', (id: CellId) => Number(mayBelong(scope, id)))

  // A page that is used again keeps some of its old bytes, so nothing is freed until the copy is made.
  for (const name of tables) db.exec(`ALTER TABLE ${name} RENAME TO old_${name}`)
  for (const [type, , sql] of schema) if (type === 'table') db.exec(sql)
  for (const name of tables) {
    db.exec(`INSERT INTO ${name} SELECT * FROM old_${name} ${name === 'cells' ? 'WHERE is_kept(id)' : ''}`)
  }
  for (const name of tables) db.exec(`DROP TABLE old_${name}`)
  for (const [type, , sql] of schema) if (type !== 'table') db.exec(sql)
  db.exec('PRAGMA incremental_vacuum')
}

/** All that Node 20 lacks. */
import { createRequire } from 'node:module'
import type * as Sqlite from '@photostructure/sqlite'

// libp2p's handshake needs this.
Promise.withResolvers ??= <T>(): PromiseWithResolvers<T> => {
  const resolvers: Partial<PromiseWithResolvers<T>> = {}
  resolvers.promise = new Promise<T>((resolve, reject) => Object.assign(resolvers, { resolve, reject }))
  return resolvers as PromiseWithResolvers<T>
}

// Before Node 24.7, node:sqlite is missing, cannot return rows as arrays, or cannot bind "?1".
const builtIn = process.versions.node.localeCompare('24.7.0', 'en', { numeric: true }) >= 0
const sqlite: typeof Sqlite = createRequire(import.meta.url)(builtIn ? 'node:sqlite' : '@photostructure/sqlite')

export type Database = Sqlite.DatabaseSyncInstance
export type Statement = Sqlite.StatementSyncInstance

export function openDatabase(path: string): Database {
  return new sqlite.DatabaseSync(path)
}

import { crc32 } from 'node:zlib'
import type { CellId } from '#crdt/cell-id'
import { Refusal } from '#crdt/errors'
import { DAMAGED, EMPTY, type Row, type Rows } from '#crdt/rows'
import { bytes, decode, encode, int, optional, struct, type TypeOf, text } from '#overlay/shape'
import { type Database, openDatabase, type Statement } from '../compat.ts'
import { notePassing } from '../memory.ts'
import { type Checkpoint, checkpoint, FIRST_CHECKPOINT } from '../replica/checkpoint.ts'
import { marksOf, row } from '../replica/row-format.ts'
import { MARKS, type Mark } from '../replica/storage.ts'
import { type PackedRows, packedAt } from '../replica/unsaved-rows.ts'
import { damaged, explain, isCorruption } from './disk.ts'

/**
 * A table with row ids, and an index on `id`. Without row ids, values would sit in the index's inner pages,
 * and one of 4 MiB would slow every lookup that passed it.
 */
const SCHEMA = `
  PRAGMA auto_vacuum = INCREMENTAL;
  PRAGMA journal_mode = WAL;
  BEGIN;
  CREATE TABLE cells (
    id TEXT NOT NULL UNIQUE, ${MARKS.map((mark) => `${mark} INTEGER`).join(', ')}, crc INTEGER NOT NULL, data BLOB NOT NULL
  );
  ${MARKS.map((mark) => `CREATE INDEX cells_${mark} ON cells (${mark}) WHERE ${mark} IS NOT NULL;`).join('\n')}
  CREATE TABLE checkpoint (only INTEGER PRIMARY KEY, crc INTEGER NOT NULL, data BLOB NOT NULL);
  COMMIT;`

const COLUMNS = [...MARKS, 'crc', 'data']
const OR_UPDATE = `ON CONFLICT (id) DO UPDATE SET ${COLUMNS.map((column) => `${column} = excluded.${column}`)}`
const UPSERT = `INSERT INTO cells VALUES (?, ${COLUMNS.map(() => '?')}) ${OR_UPDATE}`
const UPSERT_UNMARKED = `INSERT INTO cells (id, crc, data) VALUES (?, ?, ?) ${OR_UPDATE}`

const SETTINGS = `
  PRAGMA busy_timeout = 10000;
  PRAGMA synchronous = FULL;
  PRAGMA journal_size_limit = 1048576;`

/** A page of a scan grows from the first size to the second, and leaves large rows to be fetched one by one. */
const PAGE = { first: 16, most: 512, inlineBytes: 8192 }

/** A row as it goes to the thread that writes it. Without `data`, it is to be deleted. */
export const storedRow = struct({
  id: text,
  data: optional(bytes),
  buried: optional(int),
  received: optional(int),
  spent: optional(int),
  expires: optional(int),
  lapses: optional(int),
})
export type StoredRow = TypeOf<typeof storedRow>

export function toStored(id: CellId, value: Row, timeMs: number): StoredRow {
  return value === EMPTY ? { id } : { id, data: encode(row, value), ...marksOf(id, value, timeMs) }
}

/** One connection to the database of cells. Each thread opens its own. */
export class CellTable implements Rows {
  readonly db: Database
  /** May throw, to end a long job. */
  beforeStatement: () => void = () => {}
  readonly #statements = new Map<string, Statement>()

  constructor(
    path: string,
    private readonly onDamage: (id: CellId) => void = () => {},
  ) {
    this.db = openDatabase(path)
    this.db.exec(SETTINGS)
    if (!this.query<[number]>("SELECT 1 FROM sqlite_schema WHERE name = 'cells'")[0]) this.db.exec(SCHEMA)
  }

  get(id: CellId): Row {
    try {
      const found = this.#statement('SELECT crc, data FROM cells WHERE id = ?').get(id) as
        | [number, Uint8Array]
        | undefined
      return found ? this.#decode(id, found[0], found[1]) : EMPTY
    } catch (error) {
      return this.#unreadable(id, error)
    }
  }

  *scan(prefix: string, after = ''): Iterable<readonly [CellId, Row]> {
    // No UTF-8 text has the byte FF, so it bounds the prefix. Of two lower bounds, SQLite would use just one.
    const sql = `
      SELECT id, crc, iif(length(data) > ${PAGE.inlineBytes}, NULL, data) FROM cells
      WHERE id >= max(?1, ?2) AND id != ?2 AND id < ?1 || x'ff' ORDER BY id LIMIT ?3`
    let last = after
    for (let size = PAGE.first; ; size = Math.min(PAGE.most, size * 4)) {
      let page: Array<[CellId, number, Uint8Array | null]>
      try {
        page = this.query(sql, prefix, last, size)
      } catch (error) {
        yield [last || prefix, this.#unreadable(last || prefix, error)]
        return
      }
      for (const [id, crc, data] of page) {
        const found = data ? this.#decode(id, crc, data) : this.get(id)
        if (found !== EMPTY) yield [id, found]
        last = id
      }
      if (page.length < size) return
    }
  }

  *marked(mark: Mark, fromMs: number, untilMs: number): Iterable<CellId[]> {
    const sql = `
      SELECT id, ${mark}, rowid FROM cells
      WHERE ${mark} = ?1 AND rowid > ?2 UNION ALL
      SELECT id, ${mark}, rowid FROM cells
      WHERE ${mark} > ?1 AND ${mark} <= ?3 ORDER BY 2, 3 LIMIT ${PAGE.most}`
    for (let from = [fromMs, 0]; ; ) {
      let page: Array<[CellId, number, number]> = []
      try {
        page = this.query(sql, ...from, untilMs)
      } catch (error) {
        this.#unreadable('', error)
      }
      const last = page.at(-1)
      if (!last) return
      yield page.map(([id]) => id)
      from = [last[1], last[2]]
    }
  }

  put(stored: StoredRow): void {
    const { id, data } = stored
    notePassing(data?.length ?? 0)
    if (data) this.#statement(UPSERT).run(id, ...MARKS.map((mark) => stored[mark] ?? null), checksum(id, data), data)
    else this.#statement('DELETE FROM cells WHERE id = ?').run(id)
  }

  /** In order of id, so that neighbours in the index share their page writes. */
  putPacked({ ids, starts, bytes }: PackedRows): void {
    const upsert = this.#statement(UPSERT_UNMARKED)
    const rows = ids.map((id, index) => ({ id, start: starts[index] ?? 0 }))
    for (const { id, start } of rows.sort((a, b) => (a.id < b.id ? -1 : 1))) {
      const data = packedAt(bytes, start)
      upsert.run(id, checksum(id, data), data)
    }
  }

  checkpoint(): Checkpoint {
    const [found] = this.query<[number, Uint8Array]>('SELECT crc, data FROM checkpoint')
    if (!found) return FIRST_CHECKPOINT
    if (crc32(found[1]) !== found[0]) throw damaged('The checkpoint')
    return decode(checkpoint, found[1])
  }

  putCheckpoint(data: Uint8Array): void {
    this.#statement('INSERT OR REPLACE INTO checkpoint VALUES (1, ?, ?)').run(crc32(data), data)
  }

  /** Empties SQLite's own log, which a merge leaves as large as the diff. It gives way to any reader. */
  trim(): void {
    this.db.exec('PRAGMA busy_timeout = 200; PRAGMA wal_checkpoint(TRUNCATE); PRAGMA busy_timeout = 10000')
  }

  close(): void {
    try {
      this.trim()
    } catch (error) {
      // Trimming takes room. Without it, the next start reads the log.
      if (!(explain(error) instanceof Refusal)) throw error
    }
    this.db.close()
  }

  transaction<T>(mode: 'DEFERRED' | 'IMMEDIATE', work: () => T): T {
    this.db.exec(`BEGIN ${mode}`)
    try {
      const result = work()
      this.db.exec('COMMIT')
      return result
    } finally {
      if (this.db.isTransaction) this.db.exec('ROLLBACK')
    }
  }

  query<Columns>(sql: string, ...parameters: Array<string | number>): Columns[] {
    return this.#statement(sql).all(...parameters) as Columns[]
  }

  #statement(sql: string): Statement {
    this.beforeStatement()
    let statement = this.#statements.get(sql)
    if (!statement) {
      statement = this.db.prepare(sql)
      statement.setReturnArrays(true)
      this.#statements.set(sql, statement)
    }
    return statement
  }

  #decode(id: CellId, crc: number, data: Uint8Array): Row {
    // Damage to a record's header can change even the types of its columns.
    if (typeof id === 'string' && data instanceof Uint8Array && checksum(id, data) === crc) {
      notePassing(data.length)
      return decode(row, Buffer.from(data.buffer, data.byteOffset, data.length))
    }
    this.onDamage(String(id))
    return DAMAGED
  }

  #unreadable(id: CellId, error: unknown): Row {
    if (!isCorruption(error)) throw error
    this.onDamage(id)
    return DAMAGED
  }
}

function checksum(id: CellId, data: Uint8Array): number {
  return crc32(data, crc32(id))
}

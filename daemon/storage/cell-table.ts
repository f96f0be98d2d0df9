import { randomInt } from 'node:crypto'
import { existsSync, realpathSync, statSync } from 'node:fs'
import { crc32 } from 'node:zlib'
import { type CellId, isHead, receiptId } from '#crdt/cell-id'
import type { DiffSource } from '#crdt/diff'
import { ORIGIN_LENGTH, type Origin } from '#crdt/dot'
import { DAMAGED, EMPTY, type Row, type WritableRows } from '#crdt/rows'
import { bytes, decode, encode, int, optional, struct, type TypeOf, text } from '#overlay/shape'
import { type Checkpoint, checkpoint, FIRST_CHECKPOINT } from '../replica/formats/checkpoint.ts'
import { MARKS, type Mark, marksOf, row } from '../replica/formats/row-format.ts'
import { SEAT } from '../replica/formats/seat.ts'
import { type PackedRows, packedAt } from '../replica/formats/unsaved-rows.ts'
import { type Database, openDatabase, type Statement } from '../system/compat.ts'
import { notePassing } from '../system/memory.ts'
import { damaged, isCorruption, isFull } from './disk.ts'
import { Growth } from './growth.ts'

/** In a row's encoding, the origin of a lone sibling follows the heads of three arrays and of one text. */
const LONE_ORIGIN = `iif(substr(data, 2, 1) = x'91', CAST(substr(data, 5, ${ORIGIN_LENGTH}) AS TEXT), '')`
const IS_RECEIPT = "id > 'r' AND id < 's'"
/** So that a device's diff need not read the receipts of the whole fleet. */
export const RECEIPT_INDEX = `CREATE INDEX IF NOT EXISTS cells_receipts ON cells (${LONE_ORIGIN}) WHERE ${IS_RECEIPT};`
const IS_SEAT = `substr(id, -${SEAT.length}) = '${SEAT}'`
/** So that a start finds the guarded buckets without a look at every key. */
export const SEAT_INDEX = `CREATE INDEX IF NOT EXISTS cells_seats ON cells (id) WHERE ${IS_SEAT};`

/**
 * A table with row ids, and an index on `id`. Without row ids, values would sit in the index's inner pages,
 * and one of 4 MiB would slow every lookup that passed it.
 */
const SCHEMA = `
  PRAGMA journal_mode = WAL;
  BEGIN;
  CREATE TABLE cells (
    id TEXT NOT NULL UNIQUE, ${MARKS.map((mark) => `${mark} INTEGER`).join(', ')}, crc INTEGER NOT NULL, data BLOB NOT NULL
  );
  ${MARKS.map((mark) => `CREATE INDEX cells_${mark} ON cells (${mark}) WHERE ${mark} IS NOT NULL;`).join('\n')}
  ${RECEIPT_INDEX}
  ${SEAT_INDEX}
  CREATE TABLE checkpoint (only INTEGER PRIMARY KEY, crc INTEGER NOT NULL, data BLOB NOT NULL);
  COMMIT;`

const COLUMNS = [...MARKS, 'crc', 'data']
const OR_UPDATE = `ON CONFLICT (id) DO UPDATE SET ${COLUMNS.map((column) => `${column} = excluded.${column}`)}`
const UPSERT = `INSERT INTO cells VALUES (?, ${COLUMNS.map(() => '?')}) ${OR_UPDATE}`
const UPSERT_UNMARKED = `INSERT INTO cells (id, crc, data) VALUES (?, ?, ?) ${OR_UPDATE}`

export const PAGE_BYTES = 4096

/** The system's temporary directory may be small or read-only, and is no place for a node's data. */
const SETTINGS = `
  PRAGMA temp_store = MEMORY;
  PRAGMA secure_delete = FAST;
  PRAGMA busy_timeout = 10000;
  PRAGMA synchronous = FULL;
  PRAGMA journal_size_limit = 1048576;`

/** A page of a scan grows from the first size to the second, and leaves large rows to be fetched one by one. */
const PAGE = { first: 16, most: 512, inlineBytes: 8192 }

/** No UTF-8 text has the byte FF, so it bounds the prefix. Of two bounds at one end, SQLite would use just one. */
const ROWS = `SELECT id, crc, iif(length(data) > ${PAGE.inlineBytes}, NULL, data) FROM cells`
const SCAN = {
  forth: `${ROWS} WHERE id >= max(?1, ?2) AND id != ?2 AND id < ?1 || x'ff' ORDER BY id LIMIT ?3`,
  back: `${ROWS} WHERE id >= ?1 AND id < min(?1 || x'ff', iif(?2 = '', ?1 || x'ff', ?2)) ORDER BY id DESC LIMIT ?3`,
}

/** Beyond this many, reading all receipts costs little more than looking each up. */
const FEW_RECEIPTS = 50_000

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

export interface Usage {
  /** Of the database, and of its pages that hold nothing. */
  readonly totalBytes: number
  readonly freeBytes: number
  /** Of SQLite's own log. */
  readonly walBytes: number
}

/** How many transactions lead from one `CellTable.version` to another. Negative if that is the older. */
export function transactionsBetween(from: number, to: number): number {
  return ((to & ~1) - (from & ~1)) >> 1
}

/** SQLite keeps its log beside the file that a link leads to. */
export function walOf(path: string): string {
  return `${realOf(path)}-wal`
}

function realOf(path: string): string {
  return existsSync(path) ? realpathSync(path) : path
}

export function walBytesOf(path: string): number {
  return statSync(walOf(path), { throwIfNoEntry: false })?.size ?? 0
}

/** One connection to the database of cells. Each thread opens its own. */
export class CellTable implements DiffSource {
  /** May throw, to end a long job. */
  beforeStatement: () => void = () => {}
  readonly #statements = new Map<string, Statement>()
  readonly #growth: Growth

  constructor(
    readonly path: string,
    private readonly onDamage: (id: CellId) => void = () => {},
    readonly db: Database = openDatabase(path),
  ) {
    this.#growth = new Growth(realOf(path))
    this.db.exec(SETTINGS)
    if (this.query<[number]>("SELECT 1 FROM sqlite_schema WHERE name = 'cells'")[0]) return
    // The count starts anywhere, so that the log of one database does not fit the next.
    this.db.exec(`PRAGMA auto_vacuum = INCREMENTAL; PRAGMA user_version = ${2 * randomInt(2 ** 30)}; ${SCHEMA}`)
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

  scan(prefix: string, after = ''): Iterable<readonly [CellId, Row]> {
    return this.#scan(SCAN.forth, prefix, after)
  }

  scanBack(prefix: string, before?: CellId): Iterable<readonly [CellId, Row]> {
    return before === '' ? [] : this.#scan(SCAN.back, prefix, before ?? '')
  }

  *#scan(sql: string, prefix: string, from: CellId): Iterable<readonly [CellId, Row]> {
    let last = from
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

  *receiptsBy(origins: readonly Origin[]): Iterable<readonly [CellId, Row]> {
    const sql = `
      SELECT id FROM cells
      WHERE ${LONE_ORIGIN} IN (SELECT value FROM json_each(?)) AND ${IS_RECEIPT} LIMIT ${FEW_RECEIPTS}`
    let ids: CellId[] | undefined
    try {
      ids = this.query<[CellId]>(sql, JSON.stringify(['', ...origins])).flat()
    } catch (error) {
      if (!isCorruption(error)) throw error
    }
    if (!ids || ids.length === FEW_RECEIPTS) yield* this.scan(receiptId(''))
    else for (const id of ids.sort()) yield [id, this.get(id)]
  }

  seats(): CellId[] {
    const hasIndex = this.query("SELECT 1 FROM sqlite_schema WHERE name = 'cells_seats'").length > 0
    try {
      return this.query<[CellId]>(
        `SELECT id FROM cells ${hasIndex ? 'INDEXED BY cells_seats' : ''} WHERE ${IS_SEAT}`,
      ).flat()
    } catch (error) {
      this.#unreadable('', error)
      return []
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

  /** Lets `work` change rows, within the caller's transaction. */
  withRows<T>(timeMs: number, work: (rows: WritableRows) => T): T {
    // A key's head changes with each of its fields, so the last head stays in memory until the next.
    let head: readonly [CellId, Row] | undefined
    const put = (id: CellId, value: Row): void => this.put(toStored(id, value, timeMs))
    const result = work({
      get: (id) => (id === head?.[0] ? head[1] : this.get(id)),
      scan: (prefix, after) => this.scan(prefix, after),
      scanBack: (prefix, before) => this.scanBack(prefix, before),
      set(id, value) {
        if (head && isHead(id) && id !== head[0]) put(...head)
        if (isHead(id)) head = [id, value]
        else put(id, value)
      },
    })
    if (head) put(...head)
    return result
  }

  checkpoint(): Checkpoint {
    const [found] = this.query<[number, Uint8Array]>('SELECT crc, data FROM checkpoint')
    return found ? toCheckpoint(...found) : FIRST_CHECKPOINT
  }

  putCheckpoint(data: Uint8Array): void {
    this.#statement('INSERT OR REPLACE INTO checkpoint VALUES (1, ?, ?)').run(crc32(data), data)
  }

  /** The lowest bit is `isAhead`. The others count transactions, to tell whether SQLite's log is this database's. */
  get version(): number {
    return this.query<[number]>('PRAGMA user_version')[0]?.[0] ?? 0
  }

  private set version(value: number) {
    this.db.exec(`PRAGMA user_version = ${value | 0}`)
  }

  /** Whether rows have been emptied ahead of the checkpoint. */
  get isAhead(): boolean {
    return (this.version & 1) === 1
  }

  set isAhead(value: boolean) {
    if (value !== this.isAhead) this.version ^= 1
  }

  /** Of a damaged database, nothing counts as free. */
  usage(): Usage {
    const walBytes = walBytesOf(this.path)
    try {
      const [[free, total] = [0, 0]] = this.query<[number, number]>(
        'SELECT * FROM pragma_freelist_count, pragma_page_count',
      )
      return { totalBytes: total * PAGE_BYTES, freeBytes: free * PAGE_BYTES, walBytes }
    } catch (error) {
      if (!isCorruption(error)) throw error
      return { totalBytes: 0, freeBytes: 0, walBytes: 0 }
    }
  }

  /** Empties SQLite's own log into the database, unless a reader or the disk stands in the way. */
  trim(waitMs = 200): 'done' | 'busy' | 'refused' {
    this.db.exec(`PRAGMA busy_timeout = ${waitMs}`)
    this.#growth.release()
    try {
      return this.db.prepare('PRAGMA wal_checkpoint(TRUNCATE)').get()?.busy === 0 ? 'done' : 'busy'
    } catch (error) {
      if (!isFull(error) && !isCorruption(error)) throw error
      return 'refused'
    } finally {
      this.db.exec('PRAGMA busy_timeout = 10000')
    }
  }

  close(): void {
    this.trim()
    this.db.close()
  }

  transaction<T>(mode: 'DEFERRED' | 'IMMEDIATE', work: () => T): T {
    this.db.exec(`BEGIN ${mode}`)
    try {
      const result = mode === 'IMMEDIATE' ? this.#change(work) : work()
      this.db.exec('COMMIT')
      return result
    } finally {
      if (this.db.isTransaction) this.db.exec('ROLLBACK')
    }
  }

  #change<T>(work: () => T): T {
    const before = this.usage().totalBytes
    this.#growth.tryToHold(before)
    const result = work()
    this.version += 2
    const after = this.usage().totalBytes
    // One that takes no more room may be the way out of a full disk.
    if (after > before) this.#growth.secure(after)
    return result
  }

  query<Columns>(sql: string, ...parameters: Array<string | number>): Columns[] {
    return this.#statement(sql).all(...parameters) as Columns[]
  }

  /** For a statement that writes. Unlike that of `query`, its error tells a quota from other faults of the disk. */
  run(sql: string, ...parameters: Array<string | number>): void {
    this.#statement(sql).run(...parameters)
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

/** Damage can change even the types of the columns. */
export function toCheckpoint(crc: unknown, data: unknown): Checkpoint {
  if (!(data instanceof Uint8Array) || crc32(data) !== crc) throw damaged('The checkpoint')
  return decode(checkpoint, data)
}

function checksum(id: CellId, data: Uint8Array): number {
  return crc32(data, crc32(id))
}

import { setImmediate as nextTurn } from 'node:timers/promises'
import type { CellId } from '#crdt/cell-id'
import type { Want } from '#crdt/diff'
import { Refusal } from '#crdt/errors'
import { EMPTY, type Row } from '#crdt/rows'
import { decode, encode, encodeBriefly, list } from '#overlay/shape'
import { type Checkpoint, checkpoint } from '../replica/formats/checkpoint.ts'
import { diffSummary, want } from '../replica/formats/diff-format.ts'
import { type Rewrite, rewrite } from '../replica/formats/rewrite.ts'
import type { Mark } from '../replica/formats/row-format.ts'
import type { UnsavedRows } from '../replica/formats/unsaved-rows.ts'
import type { CellStorage, Spool, Stage } from '../replica/ports/storage.ts'
import { notePassing } from '../system/memory.ts'
import { CellTable, type StoredRow, storedRow, toStored } from './cell-table.ts'
import type { CellReport } from './inspect.ts'
import { JobRunner } from './job-runner.ts'
import { Shrinker } from './shrinker.ts'
import { Transfers } from './transfers.ts'
import { upgrade } from './upgrade.ts'

/** Rows are encoded up to either size at a time, with requests served in between. */
const SLICE = { rows: 1024, bytes: 2 ** 20 }
/** Repacking reads the whole table, so it waits until a row has been deleted for each so many of its bytes. */
const REPACK_BYTES = 64 * 1024
/** As many as diffs are made at a time. */
const SPARE_READERS = 2

/** The cells in SQLite. The event loop only reads them; all writing, and all long reading, is done by threads. */
export class SqliteCells implements CellStorage {
  onDamage: (id: CellId) => void = () => {}
  shortages = 0
  readonly #table: CellTable
  readonly #writer: JobRunner
  /** Each with the promise of its end. */
  readonly #readers = new Map<JobRunner, Promise<unknown>>()
  /** A thread takes longer to start than a device's diff takes to make, so some are used again. */
  readonly #spareReaders: JobRunner[] = []
  readonly #shrinker: Shrinker
  /** Since the last repacking. Those of earlier runs are not known. */
  #deletedRows = Number.POSITIVE_INFINITY
  #rewriting: Promise<unknown> | undefined
  readonly #transfers: Transfers
  /** While a merge runs, reads stay in one transaction, so that they do not see it commit. */
  #pinned = false
  #isClosing = false

  constructor(
    readonly path: string,
    transferDirectory: string,
    /** Removes any other files that may hold keys of a bucket that has been erased. */
    private readonly onErase: () => void = () => {},
  ) {
    this.#transfers = new Transfers(transferDirectory, {
      merge: async (...diff) => {
        this.#checkOpen()
        this.#pin()
        await this.mergeFile(...diff).catch((error) => this.#fail(error))
      },
      merged: () => this.#unpin(),
      fail: (error) => this.#fail(error),
    })
    this.#table = new CellTable(path, (id) => this.onDamage(id))
    this.#writer = new JobRunner(path)
    this.#shrinker = new Shrinker({
      // During a merge, SQLite's log cannot be emptied.
      usage: () => (this.#pinned || this.#isClosing ? undefined : this.#table.usage()),
      shrink: async (pages) => {
        await this.#openWriter().run('shrink', [pages])
        this.#endReading()
      },
    })
    // Copying SQLite's log into the database now could take the room that a start needs.
    this.#table.db.exec('PRAGMA wal_autocheckpoint = 0')
    upgrade(this.#table)
  }

  get isAhead(): boolean {
    return this.#table.isAhead
  }

  get(id: CellId): Row {
    this.#beginReading()
    return this.#table.get(id)
  }

  scan(prefix: string, after?: CellId): Iterable<readonly [CellId, Row]> {
    this.#beginReading()
    return this.#table.scan(prefix, after)
  }

  scanBack(prefix: string, before?: CellId): Iterable<readonly [CellId, Row]> {
    this.#beginReading()
    return this.#table.scanBack(prefix, before)
  }

  marked(mark: Mark, fromMs: number, untilMs: number): Iterable<CellId[]> {
    return this.#table.marked(mark, fromMs, untilMs)
  }

  seats(): CellId[] {
    this.#beginReading()
    return this.#table.seats()
  }

  checkpoint(): Checkpoint {
    return this.#table.checkpoint()
  }

  async flush(changes: UnsavedRows, next: Checkpoint, timeMs: number): Promise<void> {
    const { packed, others } = changes.split()
    const slices: Uint8Array[] = []
    for (const rows of inSlices(others, timeMs)) {
      slices.push(own(encodeBriefly(list(storedRow), rows)))
      await nextTurn()
    }
    for (const row of others.values()) if (row === EMPTY) this.#deletedRows++
    const bytes = own(packed.bytes)
    await this.#openWriter().run('flush', [{ ...packed, bytes }, slices, own(encode(checkpoint, next))], undefined, [
      bytes,
      ...slices,
    ])
    this.#endReading()
    this.#shrinker.changed()
  }

  spool(wanted: Want): Promise<Spool> {
    return this.#transfers.spool(async (path) =>
      decode(diffSummary, await this.#read((runner) => runner.run('spool', [path, own(encode(want, wanted))]))),
    )
  }

  stage(label: Uint8Array): Stage {
    return this.#transfers.stage(label)
  }

  staged(): Stage[] {
    return this.#transfers.staged
  }

  async rewrite(change: Rewrite, timeMs: number): Promise<void> {
    // A reader's snapshot would keep the old rows on the disk.
    const done = Promise.all(this.#readers.values()).then(() =>
      this.#openWriter().run('rewrite', [own(encode(rewrite, change)), timeMs]),
    )
    this.#rewriting = done.catch(() => {})
    await done.catch((error) => this.#fail(error))
    this.#endReading()
    this.#shrinker.changed()
    this.#transfers.clear(change.kind === 'narrow')
    if (change.kind === 'narrow') this.onErase()
  }

  shrink(): Promise<void> {
    return this.#shrinker.shrink()
  }

  async repack(): Promise<void> {
    if (this.#pinned || this.#isClosing || this.#deletedRows < this.#table.usage().totalBytes / REPACK_BYTES) return
    const deletedRows = this.#deletedRows
    this.#deletedRows = 0
    const isDone = await this.#writer.run('repack', []).catch((error) => {
      if (!(error instanceof Refusal)) throw error
      return false
    })
    // A reader or a lack of room cut it short, so it is still due.
    if (!isDone) this.#deletedRows += deletedRows
    this.#endReading()
    await this.shrink()
  }

  /** Merges the diff that starts at `offset` in a file. */
  async mergeFile(path: string, offset: number, timeMs: number, onProgress?: (bytes: number) => void): Promise<void> {
    return this.#openWriter().run('merge', [path, offset, timeMs], onProgress)
  }

  inspect(): Promise<CellReport> {
    return this.#read((runner) => runner.run('inspect', []))
  }

  async close(): Promise<void> {
    this.#isClosing = true
    this.#pinned = false
    this.#endReading()
    await Promise.all([this.#writer, ...this.#spareReaders, ...this.#readers.keys()].map((runner) => runner.close()))
    this.#endReading()
    this.#table.close()
  }

  #fail(error: unknown): never {
    if (error instanceof Refusal && error.code === 'disk_full') this.shortages++
    throw error
  }

  /** No thread may start once `close` has begun to wait for them. */
  #checkOpen(): void {
    if (this.#isClosing) throw new Refusal('draining', 'This node is shutting down.')
  }

  #openWriter(): JobRunner {
    this.#checkOpen()
    return this.#writer
  }

  /** A transaction costs more than a lookup, so the lookups of one turn of the event loop share one. */
  #beginReading(): void {
    if (this.#table.db.isTransaction) return
    this.#table.db.exec('BEGIN')
    setImmediate(() => this.#endReading())
  }

  #endReading(): void {
    if (!this.#pinned && this.#table.db.isOpen && this.#table.db.isTransaction) this.#table.db.exec('ROLLBACK')
  }

  #pin(): void {
    this.#beginReading()
    this.#table.checkpoint()
    this.#pinned = true
  }

  #unpin(): void {
    this.#pinned = false
    this.#endReading()
    // A merge leaves SQLite's log as large as the diff.
    void this.shrink()
    this.#shrinker.changed()
  }

  async #read<T>(job: (runner: JobRunner) => Promise<T>): Promise<T> {
    await this.#rewriting
    this.#checkOpen()
    const runner = this.#spareReaders.pop() ?? new JobRunner(this.path)
    const done = job(runner).finally(async () => {
      if (this.#spareReaders.length >= SPARE_READERS) await runner.close()
      else this.#spareReaders.push(runner)
    })
    this.#readers.set(
      runner,
      done.catch(() => {}),
    )
    return done.finally(() => this.#readers.delete(runner))
  }
}

/** In order of id, so that neighbours in the index share their page writes. */
function* inSlices(rows: ReadonlyMap<CellId, Row>, timeMs: number): Iterable<StoredRow[]> {
  let slice: StoredRow[] = []
  let bytes = 0
  for (const id of [...rows.keys()].sort()) {
    const stored = toStored(id, rows.get(id) as Row, timeMs)
    bytes += stored.data?.length ?? 0
    if (slice.push(stored) < SLICE.rows && bytes < SLICE.bytes) continue
    notePassing(bytes)
    yield slice
    slice = []
    bytes = 0
  }
  if (slice.length > 0) yield slice
}

/** The encoder's output is a view of a larger buffer, all of which a thread would be sent. */
function own(bytes: Uint8Array): Uint8Array {
  return new Uint8Array(bytes)
}

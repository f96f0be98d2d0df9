import { existsSync, mkdirSync, readFileSync, rmdirSync, rmSync, statfsSync, statSync } from 'node:fs'
import { rename, writeFile } from 'node:fs/promises'
import { dirname, resolve } from 'node:path'
import * as z from 'zod/mini'
import { messageOf } from '#crdt/errors'
import type { Contact } from '#overlay/messages'
import { type Database, openDatabase } from '../compat.ts'
import { errorCode, Failure } from '../failure.ts'
import { SqliteCells } from './cells.ts'
import { explain, isLocked, replaceFile, syncPath } from './disk.ts'
import { layoutOf, type Running, readRunning } from './layout.ts'
import { type Manifest, readManifest } from './manifest.ts'
import { SegmentFiles } from './segments.ts'

const contactsSchema = z.array(
  z.object({
    id: z.string(),
    addresses: z.array(z.string()),
    scope: z.optional(z.array(z.string())),
    api: z.optional(z.string()),
  }),
)

export interface DiskStorage {
  readonly log: SegmentFiles
  readonly cells: SqliteCells
}

/** A data directory, locked for as long as this object is open. */
export class DataDirectory {
  readonly path: string
  readonly files: ReturnType<typeof layoutOf>
  /** Absent in a directory that no node has used. */
  manifest: Manifest | undefined
  readonly #lock: Database
  readonly #created: boolean
  /** Whether a node's database was gone when we came. */
  readonly lostCells: boolean
  #isWritten = false
  #storage: DiskStorage | undefined
  #savingContacts = Promise.resolve()

  constructor(path: string) {
    this.path = resolve(path)
    this.files = layoutOf(this.path)
    try {
      // Before the lock, so that a directory in a newer format is left untouched.
      if (!readManifest(this.files.manifest) && existsSync(this.files.cells)) {
        throw new Failure(
          'other',
          `${this.path} has data but no coppice.json. Put that file back, or use another --dir.`,
        )
      }
      this.#created = mkdirSync(this.path, { recursive: true, mode: 0o700 }) !== undefined
      this.#lock = this.#takeLock()
      this.manifest = readManifest(this.files.manifest)
      this.lostCells = this.manifest !== undefined && !existsSync(this.files.cells)
    } catch (error) {
      if (error instanceof Failure || !errorCode(error)) throw error
      throw new Failure(
        'other',
        `Cannot use ${this.path} as a data directory (${messageOf(error)}). Choose another --dir.`,
      )
    }
  }

  /** Whether the node has ever had a neighbour. */
  get hasMetPeers(): boolean {
    return existsSync(this.files.peers)
  }

  space(): { freeBytes: number; totalBytes: number } {
    const { bavail, blocks, bsize } = statfsSync(this.path)
    return { freeBytes: bavail * bsize, totalBytes: blocks * bsize }
  }

  saveManifest(manifest: Manifest): void {
    if (JSON.stringify(manifest) === JSON.stringify(this.manifest)) return
    replaceFile(this.files.manifest, `${JSON.stringify(manifest, null, 2)}\n`)
    if (!this.manifest) syncPath(dirname(this.path))
    this.manifest = manifest
  }

  openStorage(): DiskStorage {
    try {
      this.#isWritten = true
      const log = new SegmentFiles(this.files.log)
      this.#storage = { log, cells: new SqliteCells(this.files.cells, this.files.transfers) }
      syncPath(this.path)
      return this.#storage
    } catch (error) {
      throw explain(error)
    }
  }

  /** A list that cannot be read costs only time: the seeds and the peers' own dials are left. */
  readContacts(): Contact[] {
    try {
      return contactsSchema.parse(JSON.parse(readFileSync(this.files.peers, 'utf8')))
    } catch {
      return []
    }
  }

  /** Not on the event loop, since the list changes often and a sync can be slow. */
  saveContacts(contacts: readonly Contact[]): Promise<void> {
    const draft = `${this.files.peers}.new`
    const save = async (): Promise<void> => {
      await writeFile(draft, `${JSON.stringify(contacts)}\n`, { mode: 0o600, flush: true })
      await rename(draft, this.files.peers)
    }
    this.#savingContacts = this.#savingContacts.then(save, save)
    return this.#savingContacts
  }

  saveRunning(running: Omit<Running, 'inode'>): void {
    replaceFile(this.files.running, `${JSON.stringify({ ...running, inode: statSync(this.path).ino })}\n`)
  }

  /** Releases the lock. A directory that never became a node's is left as it was found. */
  async close(): Promise<void> {
    await this.#savingContacts.catch(() => {})
    await this.#storage?.cells.close()
    this.#storage?.log.close()
    rmSync(this.files.running, { force: true })
    if (!this.manifest) {
      const { lock, cells, log, transfers, peers } = this.files
      const ours = this.#isWritten ? [cells, `${cells}-journal`, `${cells}-wal`, `${cells}-shm`, transfers, peers] : []
      for (const path of [...ours, lock]) rmSync(path, { recursive: true, force: true })
      if (this.#isWritten && existsSync(log)) removeIfEmpty(log)
      if (this.#created) removeIfEmpty(this.path)
    }
    this.#lock.close()
  }

  /** SQLite's lock is the kernel's, so it ends with the process and can never go stale. */
  #takeLock(): Database {
    const lock = openDatabase(this.files.lock)
    try {
      lock.exec('PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE')
      return lock
    } catch (error) {
      lock.close()
      if (!isLocked(error)) throw error
      const pid = readRunning(this.path)?.pid
      throw new Failure(
        'other',
        `${this.path} is locked: another Coppice${pid ? ` (process ${pid})` : ''} is using it. Stop that one, or use another --dir.`,
      )
    }
  }
}

function removeIfEmpty(directory: string): void {
  try {
    rmdirSync(directory)
  } catch (error) {
    if (errorCode(error) !== 'ENOTEMPTY') throw error
  }
}

import { existsSync, mkdirSync, readFileSync, rmdirSync, rmSync, statSync } from 'node:fs'
import { rename, writeFile } from 'node:fs/promises'
import { dirname, resolve } from 'node:path'
import * as z from 'zod/mini'
import { isSameScope, type Scope } from '#crdt/scope'
import type { Contact } from '#overlay/contact'
import { list } from '#overlay/shape'
import { type Sighting, sighting } from '#overlay/sighting'
import type { Database } from '../system/compat.ts'
import { errorCode } from '../system/failure.ts'
import { SqliteCells } from './cells.ts'
import { explain, isFull, replaceFile, spaceAt, syncName, syncPath } from './disk.ts'
import { layoutOf, type Running } from './layout.ts'
import { takeLock } from './lock.ts'
import { leftoversIn, manifestIn, NEW_DIRECTORY, type Survey, setCellsAside, survey } from './losses.ts'
import type { Manifest } from './manifest.ts'
import { type MonthlyTraffic, months } from './months.ts'
import { checkUsable, explainUnusable, filesIn, handOver, ownerOf } from './permissions.ts'
import { type StoredToken, storedTokens } from './scoped-tokens.ts'
import { SegmentFiles } from './segments.ts'
import { DiskSpace } from './space.ts'

const contactsSchema = z.array(
  z.object({
    id: z.string(),
    addresses: z.array(z.string()),
    scope: z.optional(z.array(z.string())),
    api: z.optional(z.string()),
    metered: z.optional(z.boolean()),
    gateway: z.optional(z.boolean()),
  }),
)

export interface DiskStorage {
  readonly log: SegmentFiles
  readonly cells: SqliteCells
  readonly space: DiskSpace
}

/** A data directory, locked for as long as this object is open. */
export class DataDirectory {
  readonly path: string
  readonly files: ReturnType<typeof layoutOf>
  /** Absent in a directory that no node has used. */
  manifest: Manifest | undefined
  readonly #lock: Database | undefined
  /** The directories that we made, innermost first. */
  readonly #created: string[] = []
  readonly #isNew: boolean
  /** The state that it was in when we came. */
  readonly found: Survey
  #isWritten = false
  #amendments: Partial<Manifest> = {}
  #storage: DiskStorage | undefined
  #saving = Promise.resolve()

  constructor(path: string) {
    this.path = resolve(path)
    this.files = layoutOf(this.path)
    try {
      checkUsable(this.path, 'write')
      // Before the lock, so that a directory in a newer format is left untouched.
      manifestIn(this.path)
      for (let above = this.path; !existsSync(above); above = dirname(above)) this.#created.push(above)
      // One by one, since a recursive call can report the wrong cause.
      for (const each of this.#created.toReversed()) mkdirSync(each, { mode: 0o700 })
      this.#lock = takeLock(this.path, 'write')
      this.manifest = manifestIn(this.path)
      this.#isNew = !this.manifest
      this.found = this.manifest ? survey(this.path) : NEW_DIRECTORY
    } catch (error) {
      throw explainUnusable(error, this.path, this.path)
    }
  }

  /** Whether the node has ever had a neighbour. */
  get hasMetPeers(): boolean {
    return existsSync(this.files.peers)
  }

  space(): { freeBytes: number; totalBytes: number } {
    return spaceAt(this.path)
  }

  saveManifest(manifest: Manifest): void {
    if (JSON.stringify(manifest) === JSON.stringify(this.manifest)) return
    replaceFile(this.files.manifest, `${JSON.stringify(manifest, null, 2)}\n`)
    if (!this.manifest) for (const each of new Set([this.path, ...this.#created])) syncName(each)
    this.manifest = manifest
  }

  /** Notes a cloudlet's present scope, for the day that its database is lost. */
  noteScope(scope: Scope): void {
    this.#amend({ laterBuckets: scope && !isSameScope(scope, this.manifest?.buckets) ? [...scope] : undefined })
  }

  noteHolderSalt(holderSalt: string): void {
    this.#amend({ holderSalt })
  }

  openStorage(): DiskStorage {
    try {
      this.#isWritten = true
      const log = new SegmentFiles(this.files.log)
      if (this.found.lostCells) this.#giveUpCells(log)
      const cells = new SqliteCells(this.files.cells, this.files.transfers, () => {
        for (const path of [...log.listSetAside(), ...leftoversIn(this.path)]) rmSync(path, { force: true })
      })
      this.#storage = { log, cells, space: new DiskSpace(log, cells) }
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

  saveContacts(contacts: readonly Contact[]): Promise<void> {
    return this.#saveLater(this.files.peers, contacts, () => this.#amend({ isJoining: undefined }))
  }

  /** A list that cannot be read comes back from the other full nodes, and from the devices themselves. */
  readSightings(): readonly Sighting[] {
    try {
      return list(sighting).unpack(JSON.parse(readFileSync(this.files.devices, 'utf8')))
    } catch {
      return []
    }
  }

  saveSightings(sightings: readonly Sighting[]): Promise<void> {
    return this.#saveLater(this.files.devices, list(sighting).pack(sightings))
  }

  /** Without a file that can be read, no scoped token is valid. */
  readTokens(): StoredToken[] {
    try {
      return storedTokens.parse(JSON.parse(readFileSync(this.files.tokens, 'utf8')))
    } catch {
      return []
    }
  }

  saveTokens(tokens: readonly StoredToken[]): void {
    try {
      replaceFile(this.files.tokens, `${JSON.stringify(tokens, null, 2)}\n`)
    } catch (error) {
      throw explain(error)
    }
  }

  /** A count that cannot be read starts again. */
  readMonths(): MonthlyTraffic[] {
    try {
      return months.parse(JSON.parse(readFileSync(this.files.traffic, 'utf8')))
    } catch {
      return []
    }
  }

  saveMonths(counts: readonly MonthlyTraffic[]): Promise<void> {
    return this.#saveLater(this.files.traffic, counts)
  }

  saveRunning(running: Omit<Running, 'inode'>): void {
    replaceFile(this.files.running, `${JSON.stringify({ ...running, inode: statSync(this.path).ino })}\n`)
  }

  /**
   * Releases the lock. A directory that never became a node's is left as it was found, and what
   * root has written into another user's is left to that user.
   */
  async close(): Promise<void> {
    await this.#saving.catch(() => {})
    await this.#storage?.cells.close()
    this.#storage?.log.close()
    if (this.#amendments.holderSalt) this.#amend({})
    rmSync(this.files.running, { force: true })
    if (!this.manifest || (this.#isNew && !this.#storage)) {
      const { manifest, lock, cells, log, transfers, peers } = this.files
      const ours = this.#isWritten ? [cells, `${cells}-journal`, `${cells}-wal`, `${cells}-shm`, transfers, peers] : []
      for (const path of [...ours, manifest, lock]) rmSync(path, { recursive: true, force: true })
      if (this.#isWritten && existsSync(log)) removeIfEmpty(log)
      for (const each of this.#created) removeIfEmpty(each)
    }
    handOver(filesIn(this.path), ownerOf(this.path))
    this.#lock?.close()
  }

  /** Gives the directories that root has just made to the owner of the one that they were made in. */
  adoptOwner(): void {
    const outermost = this.#created.at(-1)
    if (outermost) handOver(this.#created, ownerOf(dirname(outermost)))
  }

  /** Not on the event loop, for what changes often, since a sync can be slow. */
  #saveLater(path: string, content: unknown, before = (): void => {}): Promise<void> {
    const save = async (): Promise<void> => {
      before()
      await writeFile(`${path}.new`, `${JSON.stringify(content)}\n`, { mode: 0o600, flush: true })
      await rename(`${path}.new`, path)
    }
    this.#saving = this.#saving.then(save, save)
    return this.#saving
  }

  #giveUpCells(log: SegmentFiles): void {
    const laterBuckets = this.manifest?.laterBuckets
    // A log that began under other buckets would claim operations that it has only in part. So may a gap of format 1:
    // it stands for all before it, even if that came by a diff and was never logged.
    const isUnsafe = (start: number): boolean => {
      const { base, entries } = log.read(start)
      return laterBuckets !== undefined || (!base && entries.some(({ kind }) => kind === 'gap'))
    }
    for (const start of log.list().filter(isUnsafe)) {
      log.setAside(start, 'unapplied')
      log.remove(start)
    }
    syncPath(this.files.log)
    setCellsAside(this.path)
    if (this.manifest && laterBuckets)
      this.saveManifest({ ...this.manifest, buckets: laterBuckets, laterBuckets: undefined })
  }

  /** For what must not keep a node from starting. A full disk puts it off until the next call. */
  #amend(change: Partial<Manifest>): void {
    Object.assign(this.#amendments, change)
    try {
      if (this.manifest) this.saveManifest({ ...this.manifest, ...this.#amendments })
      this.#amendments = {}
    } catch (error) {
      if (!isFull(error)) throw error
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

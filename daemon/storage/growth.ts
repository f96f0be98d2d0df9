import { appendFileSync, rmSync, statSync } from 'node:fs'
import { isFull, spaceAt } from './disk.ts'

/** More than SQLite's cache, which a commit has yet to write to its log. */
const UNWRITTEN_BYTES = 8 * 2 ** 20
const STEP_BYTES = 2 ** 20

/**
 * Holds the room by which the database must grow to take in SQLite's log. Without it, that log can fill the disk, and
 * then can never be emptied. It is a file of its own, since to open and close the database would drop SQLite's locks.
 */
export class Growth {
  readonly #path: string

  constructor(private readonly databasePath: string) {
    this.#path = `${databasePath}-room`
  }

  /** For work that may fill the disk. It holds what it can get. */
  tryToHold(totalBytes: number): void {
    try {
      this.#hold(this.#beyondFile(totalBytes))
    } catch (error) {
      if (!isFull(error)) throw error
    }
  }

  /** For a commit that takes the database to `totalBytes`. It throws if the disk has no room for that. */
  secure(totalBytes: number): void {
    const bytes = this.#beyondFile(totalBytes)
    if (spaceAt(this.databasePath).freeBytes > bytes + UNWRITTEN_BYTES) this.release()
    else this.#hold(bytes)
  }

  release(): void {
    rmSync(this.#path, { force: true })
  }

  #beyondFile(totalBytes: number): number {
    return totalBytes - statSync(this.databasePath).size
  }

  #hold(bytes: number): void {
    let held = statSync(this.#path, { throwIfNoEntry: false })?.size ?? 0
    if (held > Math.max(0, bytes)) {
      this.release()
      held = 0
    }
    for (; held < bytes; held += STEP_BYTES) {
      appendFileSync(this.#path, Buffer.alloc(Math.min(STEP_BYTES, bytes - held)), { mode: 0o600 })
    }
  }
}

import { closeSync, createReadStream, mkdirSync, openSync, readdirSync, readSync, rmSync, statSync } from 'node:fs'
import { appendFile } from 'node:fs/promises'
import { join } from 'node:path'
import { Malformed } from '#overlay/shape'
import type { Spool, Stage } from '../replica/ports/storage.ts'
import { errorCode } from '../system/failure.ts'
import { explain } from './disk.ts'
import { readRecords, recordBytes, toRecord } from './records.ts'

const STAGED = /^(\d+)\.in$/

/** What a staged diff needs of the database. */
export interface Merger {
  /** Readers see the old state from now until `merged`. */
  merge(path: string, offset: number, timeMs: number, onProgress: (bytes: number) => void): Promise<void>
  merged(): void
  /** Takes note of an error, and throws it. */
  fail(error: unknown): never
}

/** The files of what is on its way in or out. Those on their way in start with a record, their label, and outlast a run. */
export class Transfers {
  readonly #staged = new Set<Stage>()
  #count = 0

  constructor(
    private readonly directory: string,
    private readonly merger: Merger,
  ) {
    mkdirSync(directory, { recursive: true, mode: 0o700 })
    for (const name of readdirSync(directory)) {
      const path = join(directory, name)
      const label = STAGED.test(name) ? labelIn(path) : undefined
      if (label) this.#open(path, label, statSync(path).size - recordBytes(label))
      else rmSync(path, { recursive: true, force: true })
      this.#count = Math.max(this.#count, label ? Number.parseInt(name, 10) : 0)
    }
  }

  get staged(): Stage[] {
    return [...this.#staged]
  }

  stage(label: Uint8Array): Stage {
    return this.#open(join(this.directory, `${++this.#count}.in`), Buffer.from(label), undefined)
  }

  /** `write` fills the file, and tells the rest. */
  async spool(write: (path: string) => Promise<Pick<Spool, 'vector' | 'inherited'>>): Promise<Spool> {
    const path = join(this.directory, `${++this.#count}.diff`)
    const discard = (): void => tryToRemove(path)
    try {
      const { vector, inherited } = await write(path)
      const chunks = (start: number): AsyncIterable<Uint8Array> =>
        createReadStream(path, { start, highWaterMark: 240 * 1024 })
      return { size: statSync(path).size, vector, inherited, chunks, discard }
    } catch (error) {
      discard()
      return this.merger.fail(error)
    }
  }

  /** With `everything`, also what is on its way out. */
  clear(everything: boolean): void {
    for (const stage of this.#staged) stage.discard()
    for (const name of everything ? readdirSync(this.directory) : [])
      rmSync(join(this.directory, name), { force: true })
  }

  /** Without a `storedBytes`, the file is made with its first chunk. */
  #open(path: string, label: Uint8Array, storedBytes: number | undefined): Stage {
    const offset = recordBytes(label)
    let head = storedBytes === undefined ? [toRecord(label)] : []
    let appended = Promise.resolve()
    let isMerging = false
    const stage = {
      label,
      size: storedBytes ?? 0,
      append: (chunk: Uint8Array) => {
        const bytes = head.length > 0 ? Buffer.concat([...head, chunk]) : chunk
        head = []
        stage.size += chunk.length
        appended = appended.then(() =>
          appendFile(path, bytes, { mode: 0o600 }).catch((error) => this.merger.fail(explain(error))),
        )
        return appended
      },
      read: (bytes: number) => readPart(path, offset, bytes),
      blocks: () => appended.then(() => [...readRecords(path, offset)]),
      merge: async (timeMs: number, onProgress: (bytes: number) => void) => {
        await appended
        isMerging = true
        await this.merger.merge(path, offset, timeMs, (at) => onProgress(at - offset))
      },
      discard: () => {
        if (!this.#staged.delete(stage)) return
        const remove = (): void => tryToRemove(path)
        appended.then(remove, remove)
        if (isMerging) this.merger.merged()
      },
    }
    this.#staged.add(stage)
    return stage
  }
}

/** As on a card that has turned read-only, it may fail. The next start tries again. */
function tryToRemove(path: string): void {
  try {
    rmSync(path, { force: true })
  } catch (error) {
    if (errorCode(error) === undefined) throw error
  }
}

/** Nothing for a file that a power cut has spoilt, or that another user has left. */
function labelIn(path: string): Uint8Array | undefined {
  try {
    const [label] = readRecords(path)
    closeSync(openSync(path, 'a'))
    return label
  } catch (error) {
    if (error instanceof Malformed || errorCode(error) !== undefined) return undefined
    throw error
  }
}

function readPart(path: string, offset: number, length: number): Uint8Array {
  let fd: number | undefined
  try {
    fd = openSync(path, 'r')
    const buffer = Buffer.allocUnsafe(length)
    return buffer.subarray(0, readSync(fd, buffer, 0, length, offset))
  } catch (error) {
    if (errorCode(error) === undefined) throw error
    return new Uint8Array()
  } finally {
    if (fd !== undefined) closeSync(fd)
  }
}

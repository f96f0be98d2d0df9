import { type CellId, FIELD, fieldPrefix } from '#crdt/cell-id'
import { changeIn, checksumOf } from '#crdt/document'
import { intact, type Rows } from '#crdt/rows'
import { firstIndex } from '#crdt/search'
import type { Json } from '#crdt/value'
import { applyChanges, type Backend, discard, newBackend } from './automerge.ts'
import { measure } from './change.ts'
import { renderDocument } from './render.ts'

/** How many recent states can be read without loading the document again. */
const MAX_STATES = 64
/** Measured, for text. */
const OVERHEAD_BYTES = { op: 140, change: 100 }

type Found = Array<readonly [CellId, Uint8Array]>

/**
 * A document in Automerge, and which cells it was made from. A write edits it before the write is durable,
 * so it remembers its recent states, and a reader is shown the one that matches the rows which it reads.
 */
export class OpenDocument {
  backend: Backend
  /** The sum of the checksums of its changes. */
  digest = 0
  /** Of the names and values in its history. */
  contentBytes = 0
  #changes = 0
  #ops = 0
  /** For each actor, by its cells' prefix, its last cell that we have. */
  readonly #last = new Map<string, CellId>()
  readonly #heads = new Map<number, string[]>()
  #rendered: { readonly digest: number; readonly value: Json; readonly conflicts: Json[] } | undefined

  constructor(
    private readonly key: string,
    private readonly actor: string | undefined,
    found: Found,
  ) {
    this.backend = this.#load(found.map(([, change]) => change))
    this.noted(found)
  }

  static changesIn(rows: Rows, key: string): Found {
    return Array.from(rows.scan(fieldPrefix(key, FIELD.change))).flatMap(([id, row]) => {
      const change = changeIn(intact(id, row).cell)
      return change ? [[id, change] as const] : []
    })
  }

  /** About how much memory it takes. */
  get bytes(): number {
    return 2 * this.contentBytes + OVERHEAD_BYTES.op * this.#ops + OVERHEAD_BYTES.change * this.#changes
  }

  remembers(digest: number): boolean {
    return this.#heads.has(digest)
  }

  /** Applies the changes that `rows` have gained. Says no if that is not all that sets them apart from us. */
  catchUp(rows: Rows, digest: number): boolean {
    const found: Found = []
    for (let after: CellId | undefined = ''; after !== undefined; ) {
      const from: CellId = after
      after = undefined
      for (const [id, row] of rows.scan(fieldPrefix(this.key, FIELD.change), from)) {
        const last = this.#last.get(actorPrefix(id))
        if (last !== undefined && id <= last) {
          // Leap over what we have of this actor.
          after = last
          break
        }
        const change = changeIn(intact(id, row).cell)
        if (change) found.push([id, change])
      }
    }
    if (found.reduce((sum, [, change]) => sum + checksumOf(change), this.digest) !== digest) return false
    try {
      applyChanges(
        this.backend,
        found.map(([, change]) => change),
      )
    } catch {
      return false
    }
    this.noted(found)
    return true
  }

  /** The backend now has these changes too. */
  noted(found: Found): void {
    for (const [id, change] of found) {
      if (id > (this.#last.get(actorPrefix(id)) ?? '')) this.#last.set(actorPrefix(id), id)
      this.digest += checksumOf(change)
      this.contentBytes += contentBytesOf(change)
      this.#changes++
    }
    this.#ops = this.backend.stats().numOps
    this.#heads.set(this.digest, this.backend.getHeads())
    const [oldest = this.digest] = this.#heads.keys()
    if (this.#heads.size > MAX_STATES) this.#heads.delete(oldest)
  }

  view(digest: number): { value: Json; conflicts: Json[] } {
    if (this.#rendered?.digest !== digest) {
      this.#rendered = { digest, ...renderDocument(this.backend, this.#headsAt(digest)) }
    }
    return this.#rendered
  }

  save(digest: number): Uint8Array {
    if (digest === this.digest && this.backend.getMissingDeps([]).length === 0) return this.backend.save()
    // A fork leaves out the changes that still wait for dependencies, which have been deleted.
    const fork = this.backend.fork(undefined, this.#heads.get(digest))
    try {
      return fork.save()
    } finally {
      fork.free()
    }
  }

  #headsAt(digest: number): string[] | undefined {
    return digest === this.digest ? undefined : this.#heads.get(digest)
  }

  /** Each change was good where it entered. If some still do not go together, every node leaves out the same. */
  #load(changes: readonly Uint8Array[]): Backend {
    const attempt = (some: Uint8Array[]): Backend | undefined => {
      const backend = newBackend(this.actor)
      try {
        applyChanges(backend, some)
        return backend
      } catch {
        discard(backend)
        return undefined
      }
    }
    for (const rest = [...changes]; ; ) {
      const backend = attempt(rest)
      if (backend) return backend
      const culprit = firstIndex([...rest.keys()], (last) => {
        const partial = attempt(rest.slice(0, last + 1))
        partial?.free()
        return !partial
      })
      rest.splice(Math.min(culprit, rest.length - 1), 1)
    }
  }
}

/** A change that cannot be read is left out of the document too. */
function contentBytesOf(change: Uint8Array): number {
  try {
    return measure(change).contentBytes
  } catch {
    return 0
  }
}

function actorPrefix(id: CellId): string {
  return id.slice(0, id.lastIndexOf('.'))
}

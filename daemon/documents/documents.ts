import { createHash } from 'node:crypto'
import { LRUCache } from 'lru-cache'
import { type CellId, headId } from '#crdt/cell-id'
import { changeId, type DocumentEngine, type DocumentWrite, isRootChange } from '#crdt/document'
import type { Origin } from '#crdt/dot'
import { messageOf, quote, Refusal } from '#crdt/errors'
import { intact, type Rows } from '#crdt/rows'
import type { Json } from '#crdt/value'
import type { Batch } from '#crdt/write'
import { parseJson } from '../json.ts'
import { accept } from './accept.ts'
import { type Backend, discard, newBackend } from './automerge.ts'
import { type Change, parseChange, sumOf } from './change.ts'
import { applyPatch, applySplice } from './edit.ts'
import { Allowance, checkDocument, noteSize } from './limits.ts'
import { OpenDocument } from './open-document.ts'
import { renderDocument } from './render.ts'

/** The one in use stays, whatever its size. */
const CACHE = { documents: 64, bytes: 48 * 2 ** 20 }

/** Documents on Automerge, with a bounded cache of the open ones. */
export class Documents implements DocumentEngine {
  readonly #open = new LRUCache<string, OpenDocument>({
    max: CACHE.documents,
    maxSize: CACHE.bytes,
    sizeCalculation: ({ bytes }) => Math.min(CACHE.bytes, bytes + 1),
    dispose: ({ backend }) => discard(backend),
  })

  readonly #allowances = new WeakMap<Batch, Allowance>()

  constructor(private readonly origin: Origin | undefined) {}

  get openCount(): number {
    return this.#open.size
  }

  view(rows: Rows, key: string): { value: Json; conflicts: Json[] } {
    return this.#read(key, () => this.#get(rows, key, false).view(digestOf(rows, key)))
  }

  /** The bytes that `Automerge.load` takes. */
  save(rows: Rows, key: string): Uint8Array {
    return this.#read(key, () => this.#get(rows, key, false).save(digestOf(rows, key)))
  }

  write(batch: Batch, write: DocumentWrite): void {
    const { key } = write
    const exists = (batch.rows.get(headId(key)).summary?.roots ?? 0) > 0
    if (write.op === 'doc.splice' && !exists) {
      throw new Refusal('not_found', `There is no document ${quote(key)}. Create it with doc.patch.`)
    }
    const allowance = this.#allowances.get(batch) ?? new Allowance()
    this.#allowances.set(batch, allowance)
    // Changes that outlived a delete would come back to life under an equal first change.
    if (!exists) batch.add({ op: 'delete', key })
    if (write.op === 'doc.patch' && !exists) {
      this.#closeOversized()
      const change = creatingChange(write.patch)
      allowance.spend(change)
      store(batch, key, [change])
      return
    }

    const document = this.#get(batch.rows, key, true)
    const { backend } = document
    try {
      noteSize(backend)
      const changes =
        write.op === 'doc.apply'
          ? accept(batch.rows, key, document, write.changes, allowance)
          : edit(document, write, batch.operation.timeMs, allowance)
      document.noted(store(batch, key, changes))
      this.#open.set(key, document, { noDisposeOnSet: true, size: Math.min(CACHE.bytes, document.bytes + 1) })
    } catch (error) {
      if (error instanceof Refusal && error.code === 'invalid') throw error
      this.#open.delete(key)
      if (error instanceof Refusal) throw error
      throw new Refusal(
        'invalid',
        `Automerge refuses this change to ${quote(key)}: ${messageOf(error).slice(0, 200)}. The document was not changed.`,
      )
    }
  }

  close(): void {
    this.#open.clear()
  }

  /** Whatever Automerge makes of a document, it fails one read and not the node. */
  #read<T>(key: string, look: () => T): T {
    try {
      return look()
    } catch (error) {
      if (error instanceof Refusal) throw error
      this.#open.delete(key)
      throw new Refusal(
        'damaged',
        `Automerge cannot read ${quote(key)}: ${messageOf(error).slice(0, 200)}. Delete the key.`,
      )
    }
  }

  /** To be written to, the document must be exactly as `rows` have it. */
  #get(rows: Rows, key: string, forWriting: boolean): OpenDocument {
    const digest = digestOf(rows, key)
    const open = this.#open.get(key)
    if (open && (open.digest === digest || (open.remembers(digest) ? !forWriting : open.catchUp(rows, digest)))) {
      return open
    }

    this.#closeOversized()
    const found = OpenDocument.changesIn(rows, key)
    const fresh = new OpenDocument(
      key,
      this.#actorFor(
        rows,
        found.map(([id]) => id),
      ),
      found,
    )
    this.#open.set(key, fresh)
    return fresh
  }

  /** Before another is opened, since Automerge's memory never shrinks from its peak. */
  #closeOversized(): void {
    if (this.#open.calculatedSize >= CACHE.bytes) this.#open.pop()
  }

  /** One actor for each origin and each life of the document, so that no sequence number is ever used twice. */
  #actorFor(rows: Rows, ids: readonly CellId[]): string {
    const life = ids
      .filter((id) => isRootChange(id) || rows.get(id).cell.length > 1)
      .flatMap((id) => rows.get(id).cell.map(({ origin, seq }) => [origin, seq]))
    return actorOf(JSON.stringify([this.origin, life]))
  }
}

function actorOf(content: string): string {
  return createHash('sha256').update(content).digest('hex').slice(0, 32)
}

function digestOf(rows: Rows, key: string): number {
  return intact(headId(key), rows.get(headId(key))).summary?.digest ?? 0
}

function store(batch: Batch, key: string, changes: readonly Change[]): Array<[CellId, Uint8Array]> {
  return changes.map(({ actor, seq, deps, bytes }) => {
    const id = changeId(key, actor, seq, deps.length === 0)
    batch.write(id, bytes)
    return [id, bytes]
  })
}

function commit(backend: Backend, timeMs: number): Change[] {
  const hash = backend.commit(undefined, Math.floor(timeMs / 1000))
  const bytes = hash && backend.getChangeByHash(hash)
  return bytes ? [parseChange(bytes)] : []
}

function edit(
  { backend, contentBytes }: OpenDocument,
  write: Exclude<DocumentWrite, { op: 'doc.apply' }>,
  timeMs: number,
  allowance: Allowance,
): Change[] {
  try {
    if (write.op === 'doc.patch') applyPatch(backend, write.patch)
    else applySplice(backend, write)
  } catch (error) {
    backend.rollback()
    throw error
  }
  const changes = commit(backend, timeMs)
  const added = sumOf(changes)
  checkDocument({ contentBytes: contentBytes + added.contentBytes })
  allowance.spend(added)
  return changes
}

/** Made from its content alone, so that two nodes which create the same skeleton share it, and their edits merge. */
function creatingChange(patch: readonly unknown[]): Change {
  const within = <T>(actor: string | undefined, work: (backend: Backend) => T): T => {
    const backend = newBackend(actor)
    try {
      return work(backend)
    } finally {
      discard(backend)
    }
  }
  const content = within(undefined, (backend) => {
    applyPatch(backend, patch)
    return renderDocument(backend, undefined).value.text
  })
  return within(actorOf(content), (backend) => {
    applyPatch(backend, [{ op: 'add', path: '', value: parseJson(content) }])
    return (
      commit(backend, 0)[0] ??
      parseChange(backend.getChangeByHash(backend.emptyChange(undefined, 0)) ?? new Uint8Array())
    )
  })
}

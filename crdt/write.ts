import { attemptFor, settle } from './attempts.ts'
import { type Cell, isLive, type Payload } from './cell.ts'
import { type CellId, FIELD, fieldId, headId, kindOf, nameOf, receiptId } from './cell-id.ts'
import { isRepeated, tallyOf } from './counter.ts'
import type { Dot } from './dot.ts'
import { invariant, quote, Refusal } from './errors.ts'
import { clearKey, type Edit, type Operation, rowsOfKey, writeCell } from './operation.ts'
import { type KeyType, typesOf } from './read.ts'
import { type Attempt, earlierAttempt, receiptFor } from './receipt.ts'
import { intact, type Row, type WritableRows } from './rows.ts'
import { bucketOf } from './scope.ts'
import { Tally } from './tally.ts'
import { type Value, valueBytes } from './value.ts'
import { Vector } from './vector.ts'

/** Every node expands a delete into tombstones in one step, in memory. These bound all the deletes of a batch. */
const MAX_DELETED = { fields: 250_000, idBytes: 24 * 2 ** 20 }

export type DocumentWrite =
  | { readonly op: 'doc.patch'; readonly key: string; readonly patch: readonly unknown[] }
  | {
      readonly op: 'doc.splice'
      readonly key: string
      readonly path: string
      readonly index: number
      readonly delete: number
      readonly insert: string
    }
  | { readonly op: 'doc.apply'; readonly key: string; readonly changes: readonly Uint8Array[] }

export interface DocumentWriter {
  write(batch: Batch, write: DocumentWrite): void
}

/** One step of a batch, as a user asks for it. */
export type Write =
  | DocumentWrite
  | {
      readonly op: 'put'
      readonly key: string
      readonly value: Value
      readonly ttlMs?: number | undefined
      readonly expiresAtMs?: number | undefined
    }
  | { readonly op: 'delete'; readonly key: string }
  | { readonly op: 'incr'; readonly key: string; readonly by: bigint }
  | { readonly op: 'set.add' | 'set.remove'; readonly key: string; readonly member: string }
  | { readonly op: 'map.put'; readonly key: string; readonly field: string; readonly value: Value }
  | { readonly op: 'map.delete'; readonly key: string; readonly field: string }

/** What the holder of a share does with it, asking nobody: it sells from it, or gives it back. */
export interface ShareWrite {
  readonly op: 'take' | 'share.return'
  readonly key: string
  readonly amount: bigint
}

export type PlainWrite = Write | ShareWrite

/** About what `writes` add to the store. */
export function bytesOf(writes: readonly PlainWrite[]): number {
  return writes.reduce((sum, write) => sum + 64 + write.key.length + contentBytes(write), 0)
}

function contentBytes(write: PlainWrite): number {
  const name = 'member' in write ? write.member : 'field' in write ? write.field : ''
  return name.length + ('value' in write ? valueBytes(write.value) : 0)
}

/**
 * Turns a user's writes into one operation, applying each to `rows` so that the next sees it.
 * After a refusal the rows hold half a batch, so give it a layer that can be dropped.
 */
export class Batch {
  readonly operation: Operation
  readonly #seen = new Vector()
  readonly #edits: Edit[] = []
  /** Names the cells in which this batch's increments meet those of its other attempts. */
  #attemptName: string | undefined
  /** What this batch has added to each counter, since any delete of it. */
  #added: Map<string, bigint> | undefined
  readonly #deleted = { fields: 0, idBytes: 0 }

  constructor(
    readonly rows: WritableRows,
    dot: Dot,
    timeMs: number,
    private readonly documents?: DocumentWriter,
  ) {
    this.operation = { origin: dot.origin, seq: dot.seq, timeMs, seen: this.#seen, edits: this.#edits }
  }

  /** Has `add` make `writes`, unless an operation has carried out `attempt` already. Then it returns that one. */
  once(writes: readonly PlainWrite[], attempt: Attempt | undefined, add: () => void): Dot | undefined {
    if (attempt) {
      const id = receiptId(attempt.id)
      const row = this.#get(id)
      const earlier = earlierAttempt(row.cell, attempt)
      if (earlier) return earlier
      this.write(
        id,
        receiptFor(
          attempt,
          writes.map(({ key }) => key),
        ),
        row,
      )
      this.#attemptName = attempt.id + Buffer.from(attempt.requestHash.subarray(0, 6)).toString('base64url')
    }
    add()
    if (attempt && this.#edits.length === 1) {
      Object.assign(this.operation, { buckets: [...new Set(writes.map(({ key }) => bucketOf(key)))] })
    }
    return undefined
  }

  add(write: Write): void {
    const { key } = write
    switch (write.op) {
      case 'put': {
        const expiresAtMs = write.ttlMs === undefined ? write.expiresAtMs : this.operation.timeMs + write.ttlMs
        this.write(headId(key), write.value, this.#expect(write, 'register'), expiresAtMs)
        break
      }
      case 'delete':
        this.#delete(key)
        break
      case 'incr': {
        const count = this.count(write, write.by)
        if (this.#attemptName !== undefined) this.#noteAttempt(key, this.#attemptName, write.by, count)
        break
      }
      case 'set.add':
        this.#expect(write, 'set')
        this.write(fieldId(key, FIELD.member, write.member), '')
        break
      case 'set.remove':
        this.#expect(write, 'set')
        this.remove(fieldId(key, FIELD.member, write.member))
        break
      case 'map.put':
        this.#expect(write, 'map')
        this.write(fieldId(key, FIELD.mapField, write.field), write.value)
        break
      case 'map.delete':
        this.#expect(write, 'map')
        this.remove(fieldId(key, FIELD.mapField, write.field))
        break
      case 'doc.patch':
      case 'doc.splice':
      case 'doc.apply':
        this.#expect(write, 'document')
        invariant(this.documents, 'an engine for documents')
        this.documents.write(this, write)
        break
      default:
        write satisfies never
    }
  }

  /** Adds to a counter, and leaves no attempt. Returns the number of this increment in its tally. */
  count(write: PlainWrite, by: bigint): number {
    this.#expect(write, 'counter')
    const id = fieldId(write.key, FIELD.tally, this.operation.origin)
    const row = this.#get(id)
    const tally = tallyOf(row.cell)
    const next = (tally && !tally.spent ? tally : new Tally(this.operation.seq)).plus(by)
    this.write(id, next, row)
    return next.total.count
  }

  /** Replaces all that the cell `id` holds. */
  write(id: CellId, payload: Payload, row = this.#get(id), expiresAtMs?: number, replaced = row.cell): void {
    const edit: Edit = { kind: 'write', id, payload, expiresAtMs }
    this.#see(replaced)
    this.#edits.push(edit)
    writeCell(this.rows, this.operation, id, row, edit)
  }

  /** Leaves a tombstone in the cell `id`, unless it holds nothing to remove. */
  remove(id: CellId): void {
    const row = this.#get(id)
    if (row.cell.some(isLive)) this.write(id, null, row)
  }

  /**
   * Removes `losers` from the cell `id`, and no other sibling. The batch must hold nothing else, since all its edits
   * replace what any of them has seen. It always replaces its own origin's sibling, so that must be among `losers`.
   */
  removeOnly(id: CellId, losers: Cell): void {
    this.write(id, null, this.#get(id), undefined, losers)
  }

  #get(id: CellId): Row {
    return intact(id, this.rows.get(id))
  }

  #see(cell: Cell): void {
    for (const sibling of cell) if (sibling.origin !== this.operation.origin) this.#seen.add(sibling)
  }

  /** Returns the key's head, unless the key shows another type. */
  #expect({ op, key }: PlainWrite, type: KeyType): Row {
    const head = this.#get(headId(key))
    const [visible = type] = typesOf(head, this.operation.timeMs)
    if (visible === type) return head
    throw new Refusal(
      'wrong_type',
      `${quote(key)} is a ${visible}, and ${op} needs a ${type}. Delete the key first, or use another one.`,
    )
  }

  #noteAttempt(key: string, name: string, by: bigint, count: number): void {
    const { origin, seq } = this.operation
    const id = fieldId(key, FIELD.attempt, name)
    const row = this.#get(id)
    // The key is in use again after its window. Replacing the old attempts would make them all count.
    if (isRepeated(id, row.cell)) return
    this.#added ??= new Map()
    const amount = (this.#added.get(key) ?? 0n) + by
    this.#added.set(key, amount)
    this.write(id, attemptFor({ origin, seq, count }, amount), row)
  }

  #delete(key: string): void {
    const { members = 0, mapFields = 0, tallies = 0 } = this.#get(headId(key)).summary ?? {}
    this.#countDeleted(key, members + mapFields, 0)
    this.#added?.delete(key)
    // Nodes of format 1 need a clear for a counter too, since they void its attempts by that.
    let anyLive = tallies > 0
    for (const [id, row] of rowsOfKey(this.rows, key)) {
      if (!intact(id, row).cell.some(isLive)) continue
      if (kindOf(id) === FIELD.member || kindOf(id) === FIELD.mapField) this.#countDeleted(key, 0, id.length)
      if (kindOf(id) === FIELD.tally) {
        this.#deleteTally(id, row)
      } else {
        this.#see(row.cell)
        anyLive = true
      }
    }
    if (!anyLive) return
    this.#edits.push({ kind: 'clear', key })
    clearKey(this.rows, this.operation, key)
    if (tallies > 0) settle(this.rows, headId(key))
  }

  #countDeleted(key: string, fields: number, idBytes: number): void {
    this.#deleted.fields += fields
    this.#deleted.idBytes += idBytes
    if (this.#deleted.fields <= MAX_DELETED.fields && this.#deleted.idBytes <= MAX_DELETED.idBytes) return
    throw new Refusal(
      'too_large',
      `With ${quote(key)}, this write would delete more than ${MAX_DELETED.fields} members or fields, or ${MAX_DELETED.idBytes / 2 ** 20} MiB of their names, each counted with its key. Delete one key at a time, or remove some members first.`,
    )
  }

  /** Only its own origin knows that nobody is adding to a tally, and so may drop it. */
  #deleteTally(id: CellId, row: Row): void {
    const tally = tallyOf(row.cell)
    if (nameOf(id) === this.operation.origin) this.write(id, null, row)
    else if (tally && !tally.spent) this.write(id, tally.deleted(), row)
  }
}

import { crc32 } from 'node:zlib'
import { Refusal } from '#crdt/errors'
import { type Entry, MAX_BODY_BYTES, type OperationEntry, type PatchEntry } from '#overlay/entry'
import type { MessageOf } from '#overlay/messages'
import { expect } from '#overlay/shape'
import type { Clock } from '../ports/environment.ts'
import type { Inbox } from './inbox.ts'

/** An entry that is here sooner than this is not worth writing twice. */
const SAVE_AFTER_MS = 250

/** The same on every node, so that any neighbour can send the rest. It is also the checksum of what was kept. */
export function nameOf(entry: OperationEntry | PatchEntry): string {
  const dot = entry.kind === 'operation' ? `${entry.origin}.${entry.seq}` : ''
  return `${dot}.${entry.body.length}.${crc32(entry.body).toString(36)}`
}

/** Puts a large entry together from its parts. If they are slow to come, it also keeps them in the inbox. */
export class Parts {
  #parts: Uint8Array[] = []
  #bytes = 0
  #start: { readonly id: string; readonly offset: number; readonly at: number } | undefined
  #isRefused = false

  constructor(
    private readonly inbox: Inbox,
    private readonly clock: Clock,
  ) {}

  /** Says whether we still have all before the offset. */
  start({ id, offset }: MessageOf<'partsStart'>): boolean {
    expect(!this.#start && this.#bytes === 0 && offset <= MAX_BODY_BYTES, 'one large entry at a time')
    const parcel = this.inbox.find(id)
    const kept = offset > 0 && parcel && !parcel.diff ? parcel.stage.read(offset) : new Uint8Array()
    if (kept.length < offset) return false
    this.#start = { id, offset, at: this.clock.now() }
    this.#isRefused = false
    this.#parts = [kept]
    this.#bytes = offset
    return true
  }

  add(bytes: Uint8Array): void {
    this.#bytes += bytes.length
    expect(this.#bytes <= MAX_BODY_BYTES, 'a smaller operation')
    this.#parts.push(bytes)
    if (this.#start && this.clock.now() - this.#start.at > SAVE_AFTER_MS) this.save()
  }

  /** Two links may bring the same entry. Each adds only what the inbox lacks. */
  save(): void {
    if (!this.#start || this.#bytes === 0 || this.#isRefused) return
    const parcel = this.inbox.find(this.#start.id) ?? this.inbox.open({ id: this.#start.id })
    const lacking = this.#bytes - parcel.stage.size
    if (lacking <= 0 || parcel.diff) return
    let from = this.#parts.length
    for (let bytes = 0; bytes < lacking; bytes += this.#parts[from]?.length ?? 0) from--
    parcel.activeAt = this.clock.now()
    parcel.stage.append(Buffer.concat(this.#parts.slice(from)).subarray(-lacking)).catch((error) => {
      if (!(error instanceof Refusal)) throw error
      this.#isRefused = true
      this.inbox.discard(parcel)
    })
  }

  /** Completes the first of `entries`. Gives nothing if what was kept of it proves to be spoilt. */
  join(entries: readonly Entry[]): readonly Entry[] | undefined {
    const [first, ...rest] = entries
    if (this.#parts.length === 0 || !first) return entries
    expect(first.kind !== 'gap', 'a body after its parts')
    const whole = { ...first, body: Buffer.concat([...this.#parts, first.body]) }
    const start = this.#start
    this.#parts = []
    this.#bytes = 0
    this.#start = undefined
    const parcel = start && this.inbox.find(start.id)
    if (!parcel?.diff) this.inbox.discard(parcel)
    return start?.offset && start.id !== nameOf(whole) ? undefined : [whole, ...rest]
  }
}

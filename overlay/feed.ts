import { type ReadonlyVector, Vector } from '#crdt/vector'
import { type Entry, entryBytes } from './entry.ts'
import type { Message } from './messages.ts'
import type { Progress } from './progress.ts'
import { expect } from './shape.ts'
import type { Window } from './window.ts'

/** A feed looks at no more entries than this before it lets other work run. */
const ENTRIES_PER_TURN = 4096

/** A node's durable operations, in the order that it applied them. */
export interface LogView {
  /** The position of the next entry to come. */
  readonly end: number
  /** What the node has applied but cannot send from its log. Each change is a new object. */
  readonly floor: ReadonlyVector
  /** A position before which `vector` covers every entry. */
  seek(vector: ReadonlyVector): number
  /** Nothing if the entry is gone, in which case the floor has risen. */
  at(position: number): Entry | undefined
}

type State =
  | 'closed'
  | 'streaming'
  /** The peer does not cover the floor. It has been offered a diff, and will pull it when it is free. */
  | 'offered'
  | 'diffing'

/**
 * The sending half of a link: a cursor on the log. It sends every entry that the peer does not cover, then
 * keeps following. Catch-up and gossip are one mechanism, and a slow peer costs a position, not a queue.
 *
 * The log is in causal order and the link is FIFO, so whatever precedes an entry reaches the peer before it.
 */
export class Feed {
  /** Whether `pump` stopped only to let other work run. */
  hasMore = false
  operationsSent = 0
  /** What the peer will have once all that we sent arrives. */
  readonly #sent = new Vector()
  #state: State = 'closed'
  #wanted = false
  #position = 0
  #checkedFloor: ReadonlyVector | undefined
  /** The peer hears `synced` when the cursor reaches this. */
  #syncedAt: number | undefined
  /** An operation that is going out in parts. */
  #large: Entry | undefined
  #out: Message[] = []

  constructor(
    private readonly log: LogView,
    private readonly progress: Progress,
    private readonly window: Window,
  ) {}

  /** The position from which the log is still needed, if it is. */
  get position(): number | undefined {
    return this.#state === 'streaming' || this.#state === 'diffing' ? this.#position : undefined
  }

  get isWanted(): boolean {
    return this.#wanted
  }

  graft(): void {
    this.#wanted = true
    this.#syncedAt = this.log.end
  }

  prune(): void {
    this.#wanted = false
  }

  /** The peer pulled the diff on offer. Returns the vector to make it for, unless it is no longer needed. */
  pull(): ReadonlyVector | undefined {
    expect(this.#state === 'offered', 'an offer before a pull')
    const vector = this.#peerVector()
    const needed = this.#wanted && !vector.coversAll(this.log.floor)
    this.#state = needed ? 'diffing' : 'closed'
    this.#position = this.log.seek(vector)
    return needed ? vector : undefined
  }

  /** The diff has gone out, and brings the peer up to `vector`. */
  diffSent(vector: ReadonlyVector): void {
    this.#sent.join(vector)
    this.#state = 'closed'
  }

  /** All that can be sent now. */
  pump(now: number): Message[] {
    this.hasMore = false
    if (this.#state === 'closed' && this.#wanted && this.progress.known) {
      this.#state = 'streaming'
      this.#checkedFloor = undefined
      this.#position = this.log.seek(this.#peerVector())
    }
    if (this.#state === 'streaming') this.#stream(now)
    return this.#out.length > 0 ? this.#out.splice(0) : []
  }

  #stream(now: number): void {
    const stopAt = this.#position + ENTRIES_PER_TURN
    while (this.window.isOpen) {
      if (this.#large) this.#sendPart(this.#large, now)
      else if (!this.#wanted || !this.#clearsFloor() || this.#position >= this.log.end) break
      else if (this.#position < stopAt) this.#sendFrame(stopAt, now)
      else {
        this.hasMore = true
        break
      }
    }
    if (this.#large || this.#state !== 'streaming') return
    if (!this.#wanted) {
      this.#state = 'closed'
    } else if (this.#syncedAt !== undefined && this.#position >= this.#syncedAt && this.#clearsFloor()) {
      this.#syncedAt = undefined
      this.#out.push({ kind: 'synced' })
    }
  }

  /** Entries may depend on anything below the floor, so they only flow to a peer that covers it. */
  #clearsFloor(): boolean {
    if (this.#checkedFloor === this.log.floor) return true
    const vector = this.#peerVector()
    if (!vector.coversAll(this.log.floor)) {
      this.#state = 'offered'
      this.#out.push({ kind: 'offer' })
      return false
    }
    this.#checkedFloor = this.log.floor
    this.#position = Math.max(this.#position, this.log.seek(vector))
    return true
  }

  #sendFrame(stopAt: number, now: number): void {
    const entries: Entry[] = []
    let bytes = 0
    while (this.#position < stopAt && bytes < this.window.frameBytes && !this.#large) {
      const entry = this.log.at(this.#position)
      if (!entry) break
      this.#position++
      if (this.#sent.covers(entry) || this.progress.confirmed.covers(entry)) continue
      if (entryBytes(entry) > this.window.frameBytes) {
        this.#large = entry
      } else {
        entries.push(entry)
        bytes += entryBytes(entry)
      }
    }
    if (entries.length > 0) this.#sendEntries(entries, bytes, now)
  }

  #sendPart(entry: Entry, now: number): void {
    const size = Math.floor(this.window.frameBytes)
    if (entry.body.length > size) {
      this.#large = { ...entry, body: entry.body.subarray(size) }
      this.#send({ kind: 'part', bytes: entry.body.subarray(0, size) }, size, now)
    } else {
      this.#large = undefined
      this.#sendEntries([entry], entryBytes(entry), now)
    }
  }

  #sendEntries(entries: Entry[], bytes: number, now: number): void {
    for (const entry of entries) {
      this.#sent.add(entry)
      this.progress.sent(entry)
    }
    this.operationsSent += entries.length
    this.#send({ kind: 'entries', entries }, bytes, now)
  }

  #send(message: Message, bytes: number, now: number): void {
    this.#out.push(message)
    if (this.window.spend(bytes, now)) this.#out.push({ kind: 'mark' })
  }

  #peerVector(): Vector {
    return this.#sent.clone().join(this.progress.confirmed)
  }
}

import { type ReadonlyVector, Vector } from '#crdt/vector'
import { type Crossing, trimEntry } from './crossing.ts'
import {
  addEntry,
  coversEntry,
  type Entry,
  entryBytes,
  isPartial,
  type OperationEntry,
  type PatchEntry,
} from './entry.ts'
import type { Message, MessageOf } from './messages.ts'
import type { Progress } from './progress.ts'
import { expect } from './shape.ts'
import type { Window } from './window.ts'

/** A feed looks at no more entries than this before it lets other work run. */
const ENTRIES_PER_TURN = 4096
/** How long a gap gathers operations, unless something behind it must go or a session asks for it. */
const GAP_MS = 1000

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

/** What the link to a peer can take. */
export interface Carrier {
  /** Whether every byte costs money, so that gaps wait until they are needed, and stamps go as gaps. */
  readonly isQuiet: boolean
  /** False for a peer of format 1, which takes no patches and resumes nothing. */
  readonly isCurrent: boolean
  /** Names a large entry's body, alike on every node. */
  nameOf(entry: OperationEntry | PatchEntry): string
}

type State =
  | 'closed'
  | 'streaming'
  /**
   * The peer lacks operations that our log no longer has. It has been offered a diff, and pulls that when it is free.
   */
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
  /** When the cursor reaches this, the gap goes, and after a graft the peer hears `synced`. */
  #flushAt: number | undefined
  #owesSynced = false
  /** What is left of an entry that is going out in parts. */
  #large: OperationEntry | PatchEntry | undefined
  /** How much the peer has of some large entries. */
  #held = new Map<string, number>()
  /** What the patches cover that we could not send. To this peer, they are as good as gone from the log. */
  readonly #unsendable = new Vector()
  /** The operations passed over since the last entry that was sent. */
  #gap = new Vector()
  #gapDueAt = 0
  #hurriedUntil = 0
  /** What a full node must have before we can offer it a diff. */
  #diffNeeds: ReadonlyVector | undefined
  #out: Message[] = []

  constructor(
    private readonly log: LogView,
    private readonly progress: Progress,
    private readonly window: Window,
    private readonly crossing: Crossing,
    private readonly carrier: Carrier,
  ) {}

  /** The position from which the log is still needed, if it is. After a diff the peer needs all that we have now. */
  get position(): number | undefined {
    return this.#state === 'closed' || (this.#state === 'offered' && !this.#wanted) ? undefined : this.#position
  }

  get isWanted(): boolean {
    return this.#wanted
  }

  graft(): void {
    this.#wanted = true
    this.#owesSynced = true
    this.#flushAt = this.log.end
  }

  prune(): void {
    this.#wanted = false
  }

  holding({ parcels }: MessageOf<'holding'>): void {
    this.#held = new Map(parcels.map(({ id, bytes }) => [id, bytes]))
  }

  /** Has the peer hear of all that we have now, even if it is only a gap. */
  flush(): void {
    this.#flushAt = this.log.end
  }

  hurry(now: number): void {
    this.#hurriedUntil = now + GAP_MS
  }

  /** The peer pulled the diff on offer. Returns the vector to make it for, unless it is no longer needed. */
  pull(): ReadonlyVector | undefined {
    expect(this.#state === 'offered', 'an offer before a pull')
    const vector = this.#peerVector()
    const needed = this.#wanted && !this.#canFollow(vector)
    this.#state = needed ? 'diffing' : 'closed'
    this.#position = this.log.seek(vector)
    return needed ? vector : undefined
  }

  /** The diff has gone out, and brings the peer up to `vector`. */
  diffSent(vector: ReadonlyVector): void {
    if (this.#state !== 'diffing') return
    this.#sent.join(vector)
    this.#state = 'closed'
  }

  /** All that can be sent now. */
  pump(now: number): Message[] {
    this.hasMore = false
    if (this.#state === 'closed' && this.#wanted && this.progress.known) {
      this.#state = 'streaming'
      this.#checkedFloor = undefined
      this.#gap = new Vector()
      this.#position = this.log.seek(this.#peerVector())
    }
    if (this.#state === 'streaming') this.#stream(now)
    return this.#out.length > 0 ? this.#out.splice(0) : []
  }

  #stream(now: number): void {
    const stopAt = this.#position + ENTRIES_PER_TURN
    for (let moving = true; moving && this.window.isOpen; ) {
      if (this.#large) this.#sendPart(this.#large, now)
      else moving = this.#wanted && this.#clearsFloor() && this.#sendFrame(stopAt, now)
    }
    this.hasMore = this.#position >= stopAt
    if (this.#large || this.#state !== 'streaming') return
    if (!this.#wanted) {
      this.#state = 'closed'
    } else if (this.#isFlushing && this.#gap.size === 0 && this.#clearsFloor()) {
      if (this.#owesSynced) this.#out.push({ kind: 'synced' })
      this.#flushAt = undefined
      this.#owesSynced = false
    }
  }

  get #isFlushing(): boolean {
    return this.#flushAt !== undefined && this.#position >= this.#flushAt
  }

  /** An entry may depend on any operation that the log has dropped, so it goes only to a peer that has all of those. */
  #clearsFloor(): boolean {
    if (this.#checkedFloor === this.log.floor) return true
    const vector = this.#peerVector().join(this.#gap)
    if (this.#canFollow(vector)) {
      this.#checkedFloor = this.log.floor
      this.#diffNeeds = undefined
      this.#position = Math.max(this.#position, this.log.seek(vector))
      return true
    }
    if (this.crossing.kind === 'uplink') this.#diffNeeds ??= this.crossing.gapFloor.clone()
    if (this.#diffNeeds && !vector.coversAll(this.#diffNeeds)) return false
    this.#diffNeeds = undefined
    this.#state = 'offered'
    this.#out.push({ kind: 'offer' })
    return false
  }

  #canFollow(vector: ReadonlyVector): boolean {
    return vector.coversAll(this.log.floor) && vector.coversAll(this.#unsendable)
  }

  /** Says whether it is worth trying for another frame. */
  #sendFrame(stopAt: number, now: number): boolean {
    const frame: Entry[] = []
    let bytes = 0
    // A cloudlet hears of skipped operations only once a second full node has them. Skipping more meanwhile would
    // never end.
    let moving = !this.#isGapDue(now) || this.#closeGap(frame)
    while (moving && bytes < this.window.frameBytes && !this.#large) {
      const logged = this.#position < stopAt ? this.log.at(this.#position) : undefined
      const entry = logged && this.#prepare(logged, frame, now)
      moving = entry !== undefined
      if (entry) this.#position++
      if (!entry || entry === 'skip') continue
      if (entry.kind !== 'gap' && entry.body.length > this.window.frameBytes) this.#large = entry
      else frame.push(entry)
      if (!this.#large) bytes += entryBytes(entry)
    }
    if (!moving && this.#isGapDue(now)) this.#closeGap(frame)
    if (frame.length > 0) this.#sendEntries(frame, now)
    if (this.#large && this.carrier.isCurrent) this.#startParts(this.#large)
    return moving || this.#checkedFloor !== this.log.floor
  }

  /** What to send for an entry of our log. Nothing, if the cursor has to wait at it. */
  #prepare(logged: Entry, frame: Entry[], now: number): Entry | 'skip' | undefined {
    if (coversEntry(this.#sent, logged) || coversEntry(this.progress.confirmed, logged)) return 'skip'
    if (logged.kind === 'patch' && coversEntry(this.#peerVector().join(this.#gap), logged)) return 'skip'
    const entry = this.#cross(logged, frame, now)
    if (entry === 'skip' || entry?.kind !== 'patch' || this.carrier.isCurrent) return entry
    this.#unsendable.join(entry.covers)
    this.#checkedFloor = undefined
    return undefined
  }

  #cross(logged: Entry, frame: Entry[], now: number): Entry | 'skip' | undefined {
    const { crossing } = this
    if (crossing.kind === 'uplink' && isPartial(logged)) {
      return logged.kind === 'patch' && this.progress.confirmed.coversAll(logged.gaps) ? logged : undefined
    }
    if (crossing.kind !== 'downlink' || logged.kind === 'gap') return logged

    const entry = trimEntry(logged, crossing.scope, !this.carrier.isQuiet)
    if (!entry) {
      if (this.#gap.size === 0) this.#gapDueAt = this.carrier.isQuiet ? Number.POSITIVE_INFINITY : now + GAP_MS
      addEntry(this.#gap, logged)
      return 'skip'
    }
    // To have an operation is to have all before it, so the news of those that were skipped goes first.
    if (!this.#closeGap(frame)) return undefined
    if (!isPartial(entry)) return entry
    return crossing.released(entry.kind === 'patch' ? entry.covers : Vector.of([entry])) ? entry : undefined
  }

  #isGapDue(now: number): boolean {
    return this.#gap.size > 0 && (now >= this.#gapDueAt || now < this.#hurriedUntil || this.#isFlushing)
  }

  /** Adds the gap to `frame`, unless that is not released yet. */
  #closeGap(frame: Entry[]): boolean {
    if (this.#gap.size === 0) return true
    if (this.crossing.kind === 'downlink' && !this.crossing.released(this.#gap)) return false
    frame.push({ kind: 'gap', covers: this.#gap })
    this.#gap = new Vector()
    return true
  }

  #startParts(entry: OperationEntry | PatchEntry): void {
    const id = this.carrier.nameOf(entry)
    const offset = Math.min(this.#held.get(id) ?? 0, entry.body.length)
    this.#held.delete(id)
    this.#large = { ...entry, body: entry.body.subarray(offset) }
    this.#out.push({ kind: 'partsStart', id, offset })
  }

  #sendPart(entry: OperationEntry | PatchEntry, now: number): void {
    const size = this.window.frameBytes
    if (entry.body.length > size) {
      this.#large = { ...entry, body: entry.body.subarray(size) }
      this.#send({ kind: 'part', bytes: entry.body.subarray(0, size) }, size, now)
    } else {
      this.#large = undefined
      this.#sendEntries([entry], now)
    }
  }

  #sendEntries(entries: Entry[], now: number): void {
    let bytes = 0
    for (const entry of entries) {
      addEntry(this.#sent, entry)
      this.progress.sent(entry)
      bytes += entryBytes(entry)
      if (entry.kind === 'operation') this.operationsSent++
    }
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

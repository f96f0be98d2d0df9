import type { Dot } from '#crdt/dot'
import { type ReadonlyVector, Vector } from '#crdt/vector'
import { type Crossing, type Projection, trimEntry } from './crossing.ts'
import {
  addEntry,
  coversEntry,
  type Entry,
  entryBytes,
  isInherited,
  type OperationEntry,
  type PatchEntry,
} from './entry.ts'
import type { Message, MessageOf } from './messages.ts'
import type { Progress } from './progress.ts'
import { expect } from './shape.ts'
import type { Window } from './window.ts'

/** A feed looks at no more entries than this before it lets other work run. */
const ENTRIES_PER_TURN = 4096
/** How long a gap for a cloudlet of format 1 gathers operations, unless one behind it must go or a session asks. */
const GAP_MS = 1000

/** A node's durable operations, in the order that it applied them. */
export interface LogView {
  /** The positions of the first entry, and of the next to come. */
  readonly start: number
  readonly end: number
  /** Changes when the floor rises for another cause than collection. */
  readonly jumps: number
  /** What the node has applied but cannot send from its log. Each change is a new object. */
  readonly floor: ReadonlyVector
  /** A position before which `vector` covers every entry. */
  seek(vector: ReadonlyVector): number
  /** A position before which lies none of `dots`, nor a later one of their origins. */
  seekAny(dots: readonly Dot[]): number
  /** Nothing if the entry is gone, in which case the floor has risen. */
  at(position: number): Entry | undefined
}

/** What the link to a peer can take. */
export interface Carrier {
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
 *
 * A feed to a cloudlet passes over other buckets in silence. At the end of the log it rests until it is woken, so a
 * commit costs nothing for the cloudlets that it does not concern.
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
  #isResting = false
  #checked: Pick<LogView, 'floor' | 'jumps'> | undefined
  /** When the cursor reaches this, the gap goes, and the peer hears `synced`. */
  #flushAt: number | undefined
  /** What is left of an entry that is going out in parts. */
  #large: OperationEntry | PatchEntry | undefined
  /** How much the peer has of some large entries. */
  #held = new Map<string, number>()
  /** What the patches cover that we could not send. To this peer, they are as good as gone from the log. */
  readonly #unsendable = new Vector()
  /** What we are about to vouch for, and what we will once the cursor reaches the end of the log. */
  #gap = new Vector()
  #owed = new Vector()
  /** How far the cursor has passed over the operations of a cloudlet's writers. */
  #passed = new Vector()
  #gapDueAt = 0
  #hurriedUntil = 0
  /** What an uplink must have before we can offer it a diff. */
  #diffNeeds: ReadonlyVector | undefined
  #out: Message[] = []
  readonly #projection: Projection | undefined

  constructor(
    private readonly log: LogView,
    private readonly progress: Progress,
    private readonly window: Window,
    private readonly crossing: Crossing,
    private readonly carrier: Carrier,
  ) {
    this.#projection = crossing.kind === 'downlink' ? crossing.projection : undefined
  }

  /** The position from which the log is still needed, if it is. After a diff the peer needs all that we have now. */
  get position(): number | undefined {
    const isIdle = this.#state === 'closed' || this.#isResting || (this.#state === 'offered' && !this.#wanted)
    return isIdle ? undefined : this.#position
  }

  /** Whether any commit may give it more to send. */
  get isAwake(): boolean {
    return this.#state === 'streaming' && !this.#isResting
  }

  /** Whether the peer is in the middle of catching up from us. */
  get isBehind(): boolean {
    return this.#wanted && this.#flushAt !== undefined
  }

  get isWanted(): boolean {
    return this.#wanted
  }

  graft(): void {
    this.#wanted = true
    this.#flushAt = this.log.end
  }

  prune(): void {
    this.#wanted = false
  }

  holding({ parcels }: MessageOf<'holding'>): void {
    this.#held = new Map(parcels.map(({ id, bytes }) => [id, bytes]))
  }

  /** From `position` on, the log has something for the cloudlet. */
  wake(position: number): void {
    if (this.#isResting) this.#position = position
    this.#isResting = false
  }

  /** We must have all of `dots`. */
  vouch(dots: ReadonlyVector): void {
    this.#owed.join(dots)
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
    this.#position = this.#seek(vector)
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
      this.#checked = undefined
      this.#gap = new Vector()
      this.#passed = new Vector()
      this.#position = this.#seek(this.#peerVector())
    }
    this.wake(this.log.end)
    if (this.#state === 'streaming') this.#stream(now)
    return this.#out.length > 0 ? this.#out.splice(0) : []
  }

  #stream(now: number): void {
    // A cloudlet that is far behind may have all that concerns it long before the end.
    if (this.#projection && this.log.end - this.#position > ENTRIES_PER_TURN && !this.#large && this.#clearsFloor()) {
      this.#position = Math.max(this.#position, this.#seek(this.#peerVector().join(this.#passed)))
    }
    const stopAt = this.#position + ENTRIES_PER_TURN
    for (let moving = true; moving && this.window.isOpen; ) {
      if (this.#large) this.#sendPart(this.#large, now)
      else moving = this.#wanted && this.#clearsFloor() && this.#sendFrame(stopAt, now)
    }
    this.hasMore = this.#position >= stopAt
    if (this.#large || this.#state !== 'streaming') return
    if (!this.#wanted) {
      this.#state = 'closed'
      return
    }
    const isSettled = this.#gap.size === 0 && this.#clearsFloor()
    if (isSettled && this.#isFlushing) {
      this.#out.push({ kind: 'synced' })
      this.#flushAt = undefined
    }
    this.#isResting =
      isSettled && this.#projection !== undefined && this.#owed.size === 0 && this.#position === this.log.end
  }

  get #isFlushing(): boolean {
    return this.#flushAt !== undefined && this.#position >= this.#flushAt
  }

  /** An entry may depend on any operation that the log has dropped, so it goes only to a peer that has all of those. */
  #clearsFloor(): boolean {
    const { floor, jumps, start } = this.log
    if (this.#checked?.floor === floor) return true
    // What has been collected behind the cursor was sent, or is no concern of the cloudlet's.
    if (this.#projection && this.#checked?.jumps === jumps && this.#position >= start) {
      this.#checked = { floor, jumps }
      return true
    }
    const vector = this.#peerVector().join(this.#gap)
    if (this.#canFollow(vector)) {
      this.#checked = { floor, jumps }
      this.#diffNeeds = undefined
      this.#position = Math.max(this.#position, this.#seek(vector))
      // The record of writers may name too many, and the cloudlet would wait for those.
      if (this.#projection) this.vouch(this.#projection.writers.beyond(vector))
      return true
    }
    if (this.crossing.kind === 'uplink') this.#diffNeeds ??= this.crossing.inherited.clone()
    if (this.#diffNeeds && !vector.coversAll(this.#diffNeeds)) return false
    this.#diffNeeds = undefined
    this.#state = 'offered'
    this.#out.push({ kind: 'offer' })
    return false
  }

  #canFollow(vector: ReadonlyVector): boolean {
    return vector.coversAll(this.#projection?.floor() ?? this.log.floor) && vector.coversAll(this.#unsendable)
  }

  #seek(vector: ReadonlyVector): number {
    return this.#projection ? this.log.seekAny(this.#projection.lacking(vector)) : this.log.seek(vector)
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
    if (this.#owed.size > 0 && this.#position === this.log.end && !this.#large) moving = this.#takeOwed() || moving
    if (this.#large && this.carrier.isCurrent) this.#startParts(this.#large)
    return moving || this.#checked?.floor !== this.log.floor
  }

  /** All that we have in the cloudlet's buckets has gone, so it has the past of any dot of ours. */
  #takeOwed(): boolean {
    const owed = this.#owed.beyond(this.#peerVector())
    this.#owed = new Vector()
    this.#gap.join(owed)
    return owed.size > 0
  }

  /** What to send for an entry of our log. Nothing, if the cursor has to wait at it. */
  #prepare(logged: Entry, frame: Entry[], now: number): Entry | 'skip' | undefined {
    if (coversEntry(this.#sent, logged) || coversEntry(this.progress.confirmed, logged)) return 'skip'
    if (logged.kind === 'patch' && coversEntry(this.#peerVector().join(this.#gap), logged)) return 'skip'
    const entry = this.#cross(logged, frame, now)
    if (entry === 'skip' || !entry || entry.kind === 'gap' || this.carrier.isCurrent) return entry
    if (entry.kind === 'operation') {
      // A peer of format 1 takes a jump in an origin's numbers for a fault.
      const before = { origin: entry.origin, seq: entry.seq - 1 }
      if (entry.inherited && this.crossing.kind === 'peer' && !this.#sent.covers(before)) {
        frame.push({ kind: 'gap', covers: Vector.of([before]) })
      }
      return entry
    }
    this.#unsendable.join((logged as PatchEntry).covers)
    this.#checked = undefined
    return undefined
  }

  #cross(logged: Entry, frame: Entry[], now: number): Entry | 'skip' | undefined {
    const { crossing } = this
    if (crossing.kind === 'uplink' && isInherited(logged)) {
      return logged.kind === 'patch' && this.progress.confirmed.coversAll(logged.inherited) ? logged : undefined
    }
    if (crossing.kind !== 'downlink') return logged

    const has = (): Vector => {
      const vector = this.#peerVector()
      for (const each of frame) addEntry(vector, each)
      return vector
    }
    const entry = logged.kind === 'gap' ? undefined : trimEntry(logged, crossing, has)
    if (!entry) {
      this.#passOver(logged, now)
      return 'skip'
    }
    // To a cloudlet of format 1, the news of those that were skipped must go first.
    if (!this.#closeGap(frame)) return undefined
    return crossing.released(entry.kind === 'patch' ? entry.covers : Vector.of([entry])) ? entry : undefined
  }

  #passOver(logged: Entry, now: number): void {
    if (!this.#projection) {
      if (this.#gap.size === 0) this.#gapDueAt = now + GAP_MS
      addEntry(this.#gap, logged)
    } else if (logged.kind === 'operation' && this.#projection.writers.get(logged.origin) > 0) {
      this.#passed.add(logged)
    }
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

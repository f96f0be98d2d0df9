import { crc32 } from 'node:zlib'
import type { Dot } from '#crdt/dot'
import { hashText } from '#crdt/hash'
import { firstIndex } from '#crdt/search'
import { type ReadonlyVector, Vector } from '#crdt/vector'
import { addEntry, type Entry, entryBytes, operationOf } from '#overlay/entry'
import type { LogView } from '#overlay/feed'
import type { Checkpoint, SegmentInfo } from '../formats/checkpoint.ts'
import type { LogStorage, LogTrouble } from '../ports/storage.ts'

/** A segment is the unit of reading and of collection. */
const SEGMENT_BYTES = 2 ** 20
/** Checkpointed segments kept in memory: about one for each feed that catches a peer up. The last stays at any size. */
const CACHE = { segments: 3, bytes: 8 * 2 ** 20 }

interface Segment {
  readonly start: number
  count: number
  bytes: number
  timeMs: number
  readonly covers: Vector
  readonly fingerprint: number
  /** Always there until a checkpoint has passed the segment. */
  entries?: Entry[] | undefined
}

export interface LogLimits {
  readonly logRetentionMs: number
  readonly logMaxBytes: number
}

/** The first position that a peer still needs, and how far the log may outgrow its limit for that. */
export interface Needed {
  readonly position: number
  readonly extraBytes: number
}

/** Told before the segment is set aside. `isLoss` if the cells did not reflect it yet. */
export type OnLogTrouble = (trouble: LogTrouble, isLoss: boolean) => void

/** The operations that a node has applied, in order, in segments that are collected oldest first. */
export class Log implements LogView {
  floor: ReadonlyVector
  end: number
  /** A hash of every entry so far. It tells a position in this log from the same one in a restored copy. */
  fingerprint: number
  /** Of the state that new entries are applied to. */
  jumps: number
  /** The cells on disk reflect every entry before this position. */
  #checkpointed: number
  #segments: Segment[] = []
  #open: Segment | undefined
  readonly #cached = new Set<Segment>()

  /** Recovers the log: the segments that `checkpoint` lists, and all that were written after it. */
  constructor(
    private readonly storage: LogStorage,
    checkpoint: Checkpoint,
    timeMs: number,
    private readonly onTrouble: OnLogTrouble,
  ) {
    this.floor = checkpoint.logFloor
    this.end = this.#checkpointed = checkpoint.position
    this.fingerprint = checkpoint.fingerprint
    this.jumps = checkpoint.jumps
    const stored = new Set(storage.list())
    this.#segments = checkpoint.segments.map((info) => ({ ...info, covers: info.covers.clone() }))
    // Collection does not wait for a checkpoint, so that it can free a full disk.
    this.#drop(this.#segments.findLastIndex(({ start }) => !stored.has(start)) + 1)

    const reached = checkpoint.vector.clone()
    let trouble: LogTrouble | undefined
    for (const start of stored) {
      if (start < checkpoint.position) {
        if (!this.#segments.some((segment) => segment.start === start)) storage.remove(start)
        continue
      }
      // What follows damage may depend on what was lost. To be without it is no worse than to be restored.
      const { entries, damaged, base } = storage.read(start)
      const follows =
        start === this.end &&
        (base
          ? base.fingerprint === this.fingerprint && [checkpoint.jumps, checkpoint.jumpsBefore].includes(base.jumps)
          : seemsToFollow(entries, reached))
      if (damaged || (!follows && entries.length > 0)) {
        trouble ??= damaged ? 'damaged' : 'unapplied'
        this.#setAside(start, trouble)
      }
      if (!follows || entries.length === 0) {
        storage.remove(start)
        continue
      }
      storage.sync(start)
      this.publish(entries, timeMs)
      this.#open = undefined
    }
  }

  get start(): number {
    return this.#segments[0]?.start ?? this.end
  }

  get size(): { entries: number; bytes: number } {
    return { entries: this.end - this.start, bytes: this.#segments.reduce((sum, { bytes }) => sum + bytes, 0) }
  }

  /** The entries that the cells on disk do not reflect yet. */
  tail(): Entry[] {
    return this.#segments.flatMap(({ start, entries = [] }) => (start >= this.#checkpointed ? entries : []))
  }

  /** Makes entries durable. They stay unseen until `publish`. */
  write(entries: readonly Entry[], essential: boolean): Promise<void> {
    if (this.#open && this.#open.bytes >= SEGMENT_BYTES) this.#open = undefined
    const base = { fingerprint: this.#open?.fingerprint ?? this.fingerprint, jumps: this.jumps }
    return this.storage.append({ start: this.#open?.start ?? this.end, ...base }, entries, essential)
  }

  publish(entries: readonly Entry[], timeMs: number): void {
    if (!this.#open) {
      this.#open = {
        start: this.end,
        count: 0,
        bytes: 0,
        timeMs,
        covers: new Vector(),
        fingerprint: this.fingerprint,
        entries: [],
      }
      this.#segments.push(this.#open)
    }
    for (const entry of entries) {
      this.#open.entries?.push(entry)
      addEntry(this.#open.covers, entry)
      this.fingerprint = fingerprintAfter(this.fingerprint, entry)
      this.#open.bytes += entryBytes(entry)
    }
    this.#open.count += entries.length
    this.#open.timeMs = timeMs
    this.end += entries.length
  }

  /** Ends the open segment, so that a checkpoint falls between two, and describes them all. */
  seal(): SegmentInfo[] {
    this.#open = undefined
    return this.#segments.map(({ entries: _, ...info }) => info)
  }

  checkpointedUpTo(position: number): void {
    for (const segment of this.#segments) {
      if (segment.start >= this.#checkpointed && segment.start < position) this.#cache(segment)
    }
    this.#checkpointed = position
  }

  /** The cells have been merged with a diff. What is logged from now on needs that, and so starts a new segment. */
  jumped({ jumps, logFloor }: Checkpoint): void {
    this.jumps = jumps
    this.#open = undefined
    this.raiseFloor(logFloor)
  }

  raiseFloor(vector: ReadonlyVector): void {
    this.floor = this.floor.clone().join(vector)
  }

  seek(vector: ReadonlyVector): number {
    return this.#segments.find(({ covers }) => !vector.coversAll(covers))?.start ?? this.end
  }

  seekAny(dots: readonly Dot[]): number {
    return this.#segments.find(({ covers }) => dots.some((dot) => covers.covers(dot)))?.start ?? this.end
  }

  at(position: number): Entry | undefined {
    const index = firstIndex(this.#segments, ({ start }) => start > position) - 1
    const segment = this.#segments[index]
    if (segment && !segment.entries) {
      const entries = this.storage.read(segment.start).entries.slice(0, segment.count)
      // The file may also be from another time, when the same positions held other entries.
      const next = this.#segments[index + 1] ?? this
      if (entries.reduce(fingerprintAfter, segment.fingerprint) !== next.fingerprint) {
        this.#setAside(segment.start, 'damaged')
        this.#drop(index + 1)
        return undefined
      }
      segment.entries = entries
      this.#cache(segment)
    }
    return segment?.entries?.[position - segment.start]
  }

  /** Nothing for a position that is gone, or yet to come. */
  fingerprintAt(position: number): number | undefined {
    if (position === this.end) return this.fingerprint
    const segment = this.at(position) && this.#segments.findLast(({ start }) => start <= position)
    return segment?.entries?.slice(0, position - segment.start).reduce(fingerprintAfter, segment.fingerprint)
  }

  /** Drops what is too old or too much. Age spares what is `needed`; size does so only for its extra bytes. */
  collect({ logRetentionMs, logMaxBytes }: LogLimits, needed: Needed, timeMs: number): void {
    let excess = this.size.bytes - logMaxBytes
    let count = 0
    for (const segment of this.#segments) {
      const end = segment.start + segment.count
      // A segment from the future is as stale as an old one: the clock has been set back.
      const stale = Math.abs(timeMs - segment.timeMs) >= logRetentionMs
      const stays = end > needed.position ? excess <= needed.extraBytes : excess <= 0 && !stale
      if (end > this.#checkpointed || stays) break
      excess -= segment.bytes
      count++
    }
    this.#drop(count)
  }

  /**
   * Drops `bytes` for a full disk's sake. It spares the entries from `needed` on that are among the last `spareBytes`.
   */
  giveWay(bytes: number, needed: number, spareBytes: number): void {
    const all = this.size.bytes
    let dropped = 0
    let count = 0
    for (const segment of this.#segments) {
      const end = segment.start + segment.count
      if (end > this.#checkpointed || dropped >= bytes || (end > needed && all - dropped <= spareBytes)) break
      dropped += segment.bytes
      count++
    }
    this.#drop(count)
  }

  #drop(count: number): void {
    if (count === 0) return
    const covers = new Vector()
    for (const segment of this.#segments.splice(0, count)) {
      covers.join(segment.covers)
      this.#cached.delete(segment)
      this.storage.remove(segment.start)
    }
    this.raiseFloor(covers)
  }

  #cache(segment: Segment): void {
    this.#cached.add(segment)
    for (const oldest of this.#cached) {
      const bytes = [...this.#cached].reduce((sum, cached) => sum + cached.bytes, 0)
      if (oldest === segment || (this.#cached.size <= CACHE.segments && bytes <= CACHE.bytes)) break
      oldest.entries = undefined
      this.#cached.delete(oldest)
    }
  }

  #setAside(start: number, trouble: LogTrouble): void {
    this.onTrouble(trouble, start >= this.#checkpointed)
    this.storage.setAside(start, trouble)
  }
}

/** A segment of format 1 does not say what it was written on. It shows only if it skips or replaces what we lack. */
function seemsToFollow(entries: readonly Entry[], reached: Vector): boolean {
  return entries.every((entry) => {
    const follows =
      entry.kind !== 'operation' ||
      (entry.seq <= reached.get(entry.origin) + 1 && reached.coversAll(operationOf(entry).seen))
    addEntry(reached, entry)
    return follows
  })
}

export function fingerprintAfter(fingerprint: number, entry: Entry): number {
  if (entry.kind === 'operation') return hashText(entry.origin, fingerprint ^ entry.seq)
  return hashText(entry.kind, fingerprint ^ (entry.kind === 'gap' ? 0 : crc32(entry.body)))
}

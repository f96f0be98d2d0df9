import { type Dot, formatDot } from '#crdt/dot'
import { Refusal } from '#crdt/errors'
import type { NewReader, Reader } from '#crdt/read'
import type { Rows } from '#crdt/rows'
import { bucketNamedBy } from '#crdt/scope'
import { shorten } from '#crdt/stamps'
import { MAX_TOKENS, TOKEN_DOTS } from '#crdt/token'
import { NOTHING, type ReadonlyVector, Vector } from '#crdt/vector'
import type { Clock } from '../ports/environment.ts'
import { Waiters } from '../ports/waiters.ts'
import type { Store } from '../state/store.ts'
import type { Stamper } from './stamper.ts'

const MAX_FLOORS = 16_384
/** A bucket with more writers than this is not worth a floor of its own. */
const FEW_WRITERS = 32

/**
 * Gesto's attach, and the tokens that go with it. A node keeps no state for a session: it serves a request
 * once its vector covers the token, and answers with a token that covers what the request saw as well.
 */
export class Sessions {
  readonly waiters: Waiters
  /** Told that a session is waiting for `dots`. */
  onWait: (dots: ReadonlyVector, forMs: number) => void = () => {}
  /** Whether a session may well move on to a cloudlet below. */
  hasCloudlets: () => boolean = () => false
  /** The forgotten deletes of some buckets, as of one version of the floor. Absent where they are too many. */
  #floors = { version: -1, byBucket: new Map<string, readonly Dot[] | undefined>() }
  /**
   * The deletes that this node has forgotten, in the few dots that a token needs for them. Kept until either changes.
   */
  #floor = { dots: [] as readonly Dot[], covers: NOTHING, version: -1, stamps: [] as unknown, made: 0 }

  constructor(
    private readonly clock: Clock,
    private readonly store: Store,
    private readonly stamper: Stamper,
    private readonly newReader: NewReader,
  ) {
    this.waiters = new Waiters(clock)
  }

  /** Waits until this node has the session's past, and returns how long that took. */
  async attach(past: readonly Dot[], timeoutMs: number, signal?: AbortSignal): Promise<number> {
    const { vector } = this.store
    const isHere = (): boolean => past.every((dot) => vector.covers(dot))
    if (isHere()) return 0
    const startedAt = this.clock.now()
    this.onWait(Vector.of(past), timeoutMs)
    if (await this.waiters.until(isHere, timeoutMs, signal)) return this.clock.now() - startedAt

    const missing = past
      .filter((dot) => !vector.covers(dot))
      .map(({ origin, seq }) => ({ origin, needs: seq, has: vector.get(origin) }))
    const list = missing
      .slice(0, TOKEN_DOTS)
      .map(({ origin, needs, has }) => `${formatDot({ origin, seq: needs })} (it has up to ${has})`)
    throw new Refusal(
      'session_behind',
      `This node is missing what the session has seen: ${list.join(', ')}. Retry once it has caught up, or use another ` +
        'node. If no node has it any more, as after a rejoin, "coppice session reset" (a request without the token) gives it up.',
      { missing },
    )
  }

  /**
   * A reader that adds what it looks at to `seen`. Within one turn, all that it reads is one causal cut. If it stays
   * within the buckets of `keys`, say so: the token then names no delete in any other.
   */
  reader(seen: Vector, timeMs = this.clock.timeMs(), keys: readonly string[] = [], rows: Rows = this.store): Reader {
    // What is absent may be so because of a tombstone that has been collected.
    for (const dot of this.#floorDotsOf(keys) ?? this.#floorDots()) seen.add(dot)
    return this.newReader(rows, timeMs, seen)
  }

  /** Dots whose past holds every write under `prefix`. What a query leaves out depends on keys that it never looks at. */
  pastOf(prefix: string): ReadonlyVector {
    const bucket = bucketNamedBy(prefix)
    const { writers } = this.store
    return bucket !== undefined && writers.areFew(bucket, FEW_WRITERS) ? writers.of([bucket]) : this.store.frontier()
  }

  /** At most four dots whose past holds all of `seen`, which must be visible here. */
  async tokenFor(seen: Vector): Promise<readonly Dot[]> {
    const dots = this.stamper.shorten(seen.dots(), TOKEN_DOTS)
    if (dots.length <= TOKEN_DOTS) return dots
    try {
      return [await this.stamper.stampLocally()]
    } catch (error) {
      // With even the reserve of a full disk used up, a list of tokens is better than no answer.
      if (error instanceof Refusal && dots.length <= TOKEN_DOTS * MAX_TOKENS) return dots
      throw error
    }
  }

  #floorDotsOf(keys: readonly string[]): readonly Dot[] | undefined {
    const { floorVersion: version, tombstoneFloor, writers } = this.store
    if (tombstoneFloor.size === 0 || !this.hasCloudlets()) return undefined
    const bucket = bucketNamedBy(keys[0] ?? '')
    if (bucket === undefined || keys.some((key) => bucketNamedBy(key) !== bucket)) return undefined
    if (this.#floors.version !== version || this.#floors.byBucket.size >= MAX_FLOORS)
      this.#floors = { version, byBucket: new Map() }
    if (!this.#floors.byBucket.has(bucket)) {
      this.#floors.byBucket.set(
        bucket,
        writers.areFew(bucket, FEW_WRITERS) ? writers.within([bucket], tombstoneFloor).dots() : undefined,
      )
    }
    return this.#floors.byBucket.get(bucket)
  }

  #floorDots(): readonly Dot[] {
    const { floorVersion: version, stamps, tombstoneFloor } = this.store
    const { made } = this.stamper
    const old = this.#floor
    if (old.version === version && (old.dots.length <= 1 || (old.stamps === stamps && old.made === made)))
      return old.dots
    // The floor only rises, so only what it has gained is new work.
    const all = tombstoneFloor.beyond(old.covers).join(Vector.of(old.dots))
    const dots = this.stamper.shorten(shorten(stamps, all.dots(), 1), TOKEN_DOTS * MAX_TOKENS)
    this.#floor = { dots, covers: tombstoneFloor.clone(), version, stamps, made }
    return dots
  }
}

import { type CellId, headId, keyOf } from '#crdt/cell-id'
import type { Dot } from '#crdt/dot'
import { Refusal } from '#crdt/errors'
import type { Reader } from '#crdt/read'
import { DAMAGED } from '#crdt/rows'
import type { Scope } from '#crdt/scope'
import { knownPast } from '#crdt/stamps'
import { type ReadonlyVector, Vector } from '#crdt/vector'
import type { Entry } from '#overlay/entry'
import { editsOf } from '#overlay/patch'
import { type Clock, nextTurn } from '../ports/environment.ts'
import type { Sessions } from '../sessions/sessions.ts'
import type { Stamper } from '../sessions/stamper.ts'
import type { Store } from '../state/store.ts'
import { DirtyKeys } from './dirty-keys.ts'
import type { Bookmark } from './id.ts'
import type { Outlet, View, WatchEvent, WatchRequest } from './request.ts'
import { ChangeData, type Step, stepOf } from './step.ts'

const PAGE = { rows: 1000, bytes: 2 ** 20 }
/** The keys that changed during a catch-up go in one event up to this size, so that no batch is split. */
const LAST_PAGE = { keys: 10_000, bytes: 16 * 2 ** 20 }
/** A watcher is dropped beyond this, or with too many dirty keys. It can resume from the last event that it got. */
const BEHIND_BYTES = 8 * 2 ** 20

/** The parts of a replica that watchers read. */
export interface Watched {
  readonly clock: Clock
  readonly store: Store
  readonly sessions: Sessions
  readonly stamper: Stamper
  readonly scope: Scope
}

/** What a watcher needs of the others. */
export interface Crowd {
  readonly watched: Watched
  /** What the dirty keys of all watchers take. */
  readonly dirtyTotal: { bytes: number }
  /** Watchers see expiry by this time, which moves only when they are told of it. */
  readonly timeMs: number
  bookmark(view: View): Bookmark
  /** The id for an event, and `seen` as it has been shortened for that. */
  identify(seen: Vector, bookmark: Bookmark | undefined): { id: string; seen: Vector }
  /** `watcher` has been told all up to now. */
  join(watcher: Watcher): void
  drop(watcher: Watcher): void
}

/**
 * Brings one watcher up to date, at its own pace. No snapshot is pinned: it walks the live store, notes the
 * keys that change meanwhile, and sends those last, in one step with `ready`.
 */
export class Watcher {
  seen: Vector
  /** Where to resume from until the next `ready`. */
  #bookmark: Bookmark | undefined
  /** While it is catching up: the keys still to be sent, beside those that the walk finds. */
  #dirty: DirtyKeys | undefined
  /** While it is catching up: what it has been told all of. Without it, the walk sends everything. */
  #covered: ReadonlyVector | undefined
  /** The size of a page that had no room, and will be read again when it has. */
  #neededBytes = 0
  /** Rises to abandon the catch-up in progress. */
  #generation = 0

  constructor(
    private readonly watches: Crowd,
    readonly request: WatchRequest,
    private readonly outlet: Outlet,
  ) {
    this.seen = Vector.of(request.past)
  }

  start(): void {
    const { store } = this.watches.watched
    const here = this.watches.bookmark(this.request)
    const startsHere = this.request.fromNow && !this.request.bookmark
    const bookmark = startsHere ? here : this.request.bookmark
    const dirty = new DirtyKeys(this.watches.dirtyTotal)
    this.#dirty = dirty
    const expired = bookmark ? store.expiringBetween(bookmark.timeMs, this.watches.timeMs) : []
    this.#note(expired.map(keyOf))
    if (bookmark?.view !== here.view || dirty.fullness > 0.5) {
      dirty.clear()
      this.#begin(undefined, undefined)
      return
    }
    this.#bookmark = bookmark
    this.#covered = startsHere ? store.vector.clone() : knownPast(store.stamps, bookmark.covered)
    const exact = bookmark.jumps === store.jumps && store.log.fingerprintAt(bookmark.position) === bookmark.fingerprint
    this.#begin(this.#covered, exact ? bookmark.position : undefined)
  }

  /** A diff has been merged. Before it, the node had `covered`, at `bookmark`. */
  jumped(covered: ReadonlyVector, bookmark: Bookmark): void {
    if (!this.#dirty) {
      this.#dirty = new DirtyKeys(this.watches.dirtyTotal)
      this.#covered = covered
      this.#bookmark = bookmark
    }
    this.#begin(this.#covered, undefined)
  }

  changed(step: Step): void {
    if (!this.#dirty) return
    this.#note(step.keys())
    if (this.#dirty.fullness > 1) this.watches.drop(this)
  }

  send(event: WatchEvent): void {
    if (this.outlet.unsentBytes > BEHIND_BYTES) this.watches.drop(this)
    else this.outlet.send(event)
  }

  /** A catch-up may have to wait, and its client must not take that for a dead node. */
  keepAlive(): void {
    if (this.#dirty) this.#emit('idle')
  }

  end(): void {
    this.#generation++
    this.#dirty?.clear()
    this.outlet.end()
  }

  #note(keys: Iterable<string>): void {
    for (const key of keys) if (key.startsWith(this.request.prefix)) this.#dirty?.add(key)
  }

  #begin(covered: ReadonlyVector | undefined, position: number | undefined): void {
    this.#covered = covered
    void this.#run(this.#catchUp(position), ++this.#generation)
  }

  /** Each step of `steps` sees one state of the store. */
  async #run(steps: Iterator<void>, generation: number): Promise<void> {
    try {
      do {
        await nextTurn(this.watches.watched.clock)
        await this.outlet.drained(this.#neededBytes)
      } while (generation === this.#generation && !steps.next().done)
    } catch (error) {
      if (!(error instanceof Refusal)) throw error
      this.watches.drop(this)
    }
  }

  *#catchUp(position: number | undefined): Generator<void> {
    const { store } = this.watches.watched
    if (position === undefined || !(yield* this.#readLog(position))) {
      // A delete whose tombstone has been collected can only be told by starting over.
      const isTellable = (): boolean => this.#covered?.coversAll(store.tombstoneFloor) ?? false
      if (isTellable()) yield* this.#walk()
      if (!isTellable()) {
        this.#covered = this.#bookmark = undefined
        this.#dirty?.clear()
        this.#emit('reset')
        yield* this.#walk()
      }
    }

    while (this.#sendDirty()) yield
    this.#dirty = undefined
    this.#bookmark = this.watches.bookmark(this.request)
    this.#emit('ready')
    this.watches.join(this)
  }

  /** Notes the keys that the log has changed since `from`. Says no if it has gone, or holds too many. */
  *#readLog(from: number): Generator<void, boolean> {
    const { log } = this.watches.watched.store
    for (let position = from, end = log.end; position < end; position++) {
      if (!this.#noteEntry(log.at(position))) return false
      if (position % PAGE.rows === PAGE.rows - 1) yield
    }
    return true
  }

  #noteEntry(entry: Entry | undefined): boolean {
    if (!entry || (this.#dirty?.fullness ?? 0) > 0.5) return false
    this.#note(stepOf([{ edits: editsOf(entry) }], this.watches.watched.store.seats.hides).keys())
    return true
  }

  /** Sends each key that has been written beyond what the watcher has been told of. */
  *#walk(): Generator<void> {
    for (let after = this.#sendPage(''); after !== undefined; after = this.#sendPage(after)) yield
  }

  /** Returns where the walk goes on, if it does. It is no generator, which would keep its page while it waits. */
  #sendPage(after: CellId): CellId | undefined {
    const covered = this.#covered
    const isNews = (dot: Dot): boolean => !covered?.covers(dot)
    const reader = this.#reader()
    const change = new ChangeData(reader, this.request.filter)
    const mostBytes = Math.min(PAGE.bytes, this.outlet.roomBytes / 2)
    const keys: string[] = []
    let [last, rows, more] = [after, 0, false]
    for (const [id, row] of reader.rows.scan(headId(this.request.prefix), after)) {
      const isDue = row === DAMAGED || row.cell.some(isNews) || row.summary?.frontier.some(isNews)
      more = rows++ >= PAGE.rows || change.bytes > mostBytes || reader.isSpent
      more ||= isDue === true && !change.add(keyOf(id), undefined, covered !== undefined)
      if (more) break
      last = id
      if (isDue) keys.push(keyOf(id))
    }
    if (!this.#claim(change, keys)) return after
    if (change.size > 0) this.#emit('change', change)
    return more ? last : undefined
  }

  /** Sends as many of the dirty keys as one event takes, and says whether more are left. */
  #sendDirty(): boolean {
    const dirty = this.#dirty ?? new Set<string>()
    const reader = this.#reader()
    const change = new ChangeData(reader, this.request.filter)
    const keys: string[] = []
    for (const key of dirty) {
      const isFull = keys.length >= LAST_PAGE.keys || change.bytes + reader.searched > LAST_PAGE.bytes
      if (isFull || !change.add(key)) break
      keys.push(key)
    }
    if (!this.#claim(change, keys)) return true
    if (dirty.size === 0 && this.#bookmark) this.#bookmark = this.watches.bookmark(this.request)
    if (change.size > 0) this.#emit('change', change)
    return dirty.size > 0
  }

  /** Says whether there is room for a page. If so, its keys count as sent. */
  #claim({ bytes }: ChangeData, keys: readonly string[]): boolean {
    const fits = this.outlet.fits(bytes)
    this.#neededBytes = fits ? 0 : bytes
    if (fits) for (const key of keys) this.#dirty?.delete(key)
    return fits
  }

  #reader(): Reader {
    return this.watches.watched.sessions.reader(this.seen, this.watches.timeMs)
  }

  #emit(type: WatchEvent['type'], change?: ChangeData): void {
    const { id, seen } = this.watches.identify(this.seen, this.#bookmark)
    this.seen = seen
    this.outlet.send({ type, id, change })
  }
}

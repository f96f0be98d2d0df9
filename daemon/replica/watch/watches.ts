import { type CellId, isHead, isReceipt, keyOf } from '#crdt/cell-id'
import type { Dot } from '#crdt/dot'
import { Refusal } from '#crdt/errors'
import { hashText } from '#crdt/hash'
import { bucketNamedBy } from '#crdt/scope'
import { coverOf } from '#crdt/stamps'
import { MAX_TOKENS, TOKEN_DOTS } from '#crdt/token'
import { type ReadonlyVector, Vector } from '#crdt/vector'
import type { Draft } from '../state/draft.ts'
import { fingerprintAfter } from '../state/log.ts'
import { type Bookmark, formatWatchId } from './id.ts'
import type { Outlet, View, WatchRequest } from './request.ts'
import { sift } from './sift.ts'
import { ChangeData, type Step, stepOf } from './step.ts'
import { type Crowd, type Watched, Watcher } from './watcher.ts'

const MAX_WATCHERS = 2048
const EXPIRY_MS = 100
const KEEP_ALIVE_MS = 5000
/**
 * A bookmark names the latest writes of this many writers, beside a stamp for the older ones. Fewer only cause
 * repeats.
 */
const BOOKMARK_DOTS = 7

/** The watchers of one view that are up to date. They share each event, and so its cost. */
interface Topic extends View {
  readonly deltas: boolean
  readonly watchers: Set<Watcher>
  seen: Vector
  /** With a filter: which of the keys that are changing have matched until now. */
  matched?: ReadonlySet<string> | undefined
}

/** Tells watchers of each commit. It never waits for one: a watcher that falls behind is dropped. */
export class Watches implements Crowd {
  readonly dirtyTotal = { bytes: 0 }
  readonly #all = new Set<Watcher>()
  readonly #topics = new Map<string, Topic>()
  /** Where the node stood when the watchers were last told. Kept only while there are any. */
  #vector = new Vector()
  #here: Omit<Bookmark, 'view'> = { position: 0, fingerprint: 0, jumps: 0, covered: [], timeMs: 0 }
  #stampCover: { readonly stamps: unknown; readonly cover: ReadonlyVector } | undefined
  #keepAliveAt = 0
  #cancelTick = (): void => {}

  constructor(
    readonly watched: Watched,
    private readonly cluster: string,
  ) {}

  get size(): number {
    return this.#all.size
  }

  /** The node must cover `request.past`. Returns a function that ends the watch. */
  open(request: WatchRequest, outlet: Outlet): () => void {
    if (this.size >= MAX_WATCHERS) {
      throw new Refusal('overloaded', `This node has ${MAX_WATCHERS} watchers already. Use another node.`)
    }
    if (this.size === 0) {
      this.#vector = this.watched.store.vector.clone()
      this.#mark(this.watched.clock.timeMs())
      this.#cancelTick = this.watched.clock.after(EXPIRY_MS, () => this.#tick())
    }
    const watcher = new Watcher(this, request, outlet)
    this.#all.add(watcher)
    watcher.start()
    return () => this.drop(watcher)
  }

  close(): void {
    for (const watcher of this.#all) this.drop(watcher)
  }

  drop(watcher: Watcher): void {
    if (!this.#all.delete(watcher)) return
    this.#leave(watcher)
    watcher.end()
    if (this.size === 0) this.#cancelTick()
  }

  join(watcher: Watcher): void {
    const { prefix, filter, deltas } = watcher.request
    const name = nameOf(watcher.request)
    const topic = this.#topics.get(name) ?? { prefix, filter, deltas, watchers: new Set(), seen: new Vector() }
    this.#topics.set(name, topic)
    topic.watchers.add(watcher)
    topic.seen.join(watcher.seen)
  }

  get timeMs(): number {
    return this.#here.timeMs
  }

  bookmark({ prefix, filter }: View): Bookmark {
    const scope = bucketNamedBy(prefix) === undefined ? this.watched.scope : undefined
    return { ...this.#here, view: hashText(JSON.stringify([prefix, scope]) + (filter?.text ?? '')) }
  }

  identify(seen: Vector, bookmark: Bookmark | undefined): { id: string; seen: Vector } {
    const { stamper } = this.watched
    const dots: readonly Dot[] = stamper.shorten(seen.dots(), TOKEN_DOTS)
    // An event cannot wait for a stamp, so it carries a list of tokens, and the stamp shortens the next.
    if (dots.length > 4 * TOKEN_DOTS) stamper.stampLocally().catch(() => {})
    const fits = dots.length <= TOKEN_DOTS * MAX_TOKENS
    const id = formatWatchId({
      token: { cluster: this.cluster, dots: fits ? dots : [] },
      bookmark: fits ? bookmark : undefined,
    })
    return { id, seen: Vector.of(dots) }
  }

  #leave(watcher: Watcher): void {
    const name = nameOf(watcher.request)
    const topic = this.#topics.get(name)
    if (!topic?.watchers.delete(watcher)) return
    watcher.seen.join(topic.seen)
    if (topic.watchers.size === 0) this.#topics.delete(name)
  }

  committing(draft: Draft): void {
    if (this.size > 0) this.#noteMatches(() => [...draft.rows.changes].flatMap(([id]) => (isHead(id) ? keyOf(id) : [])))
  }

  /** So that a live query is told of the end of a match, and not of each change to a key that it never had. */
  #noteMatches(changing: () => readonly string[]): void {
    for (const [topic, keys] of this.#matching(changing)) topic.matched = keys
  }

  #matching(keys: () => Iterable<string>): ReadonlyMap<Topic, ReadonlySet<string>> {
    const live = [...this.#topics.values()].filter(({ filter }) => filter)
    return live.length === 0 ? new Map() : sift(this.watched.sessions.reader(new Vector(), this.timeMs), keys(), live)
  }

  /** A group of operations has become visible, or, without a draft, a diff has. */
  committed(draft: Draft | undefined): void {
    if (this.size === 0) return
    const { store } = this.watched
    const before = this.#here
    if (!draft) {
      // A diff does not say what it changed, so each watcher looks.
      const covered = this.#vector.clone()
      for (const watcher of this.#all) {
        const bookmark = this.bookmark(watcher.request)
        this.#leave(watcher)
        watcher.jumped(covered, bookmark)
      }
    }
    this.#vector.join(draft?.gained ?? store.vector)
    this.#mark(before.timeMs)
    if (!draft) return

    // Only the state after the whole group can be read. That is each operation's own, unless two share a key.
    const steps = draft.operations.map((operation) => stepOf([operation], store.seats.hides))
    const whole = stepOf(draft.operations, store.seats.hides)
    for (const { id } of draft.patches.flatMap(({ cells }) => cells))
      if (!isReceipt(id)) whole.set(keyOf(id), undefined)
    const apart =
      draft.entries.length === steps.length && whole.size === steps.reduce((sum, step) => sum + step.size, 0)
    let { position, fingerprint } = before
    for (const [index, step] of (apart ? steps : [whole]).entries()) {
      const entry = draft.entries[index]
      position++
      if (entry) fingerprint = fingerprintAfter(fingerprint, entry)
      this.#publish(step, apart && index < steps.length - 1 ? { ...before, position, fingerprint } : this.#here)
    }
    // A patch is a diff too, and watchers are promised this after each.
    if (draft.patches.length > 0) this.#tellAll('ready')
  }

  #tellAll(type: 'ready' | 'idle'): void {
    for (const topic of this.#topics.values()) {
      const event = { type, id: this.identify(topic.seen, this.bookmark(topic)).id }
      for (const watcher of topic.watchers) watcher.send(event)
    }
  }

  #publish(step: Step, at: Omit<Bookmark, 'view'>): void {
    if (step.size === 0) return
    for (const watcher of this.#all) watcher.changed(step)
    const matching = this.#matching(() => step.keys())
    const changes = [...step]
    for (const topic of this.#topics.values()) {
      const [before, after] = [topic.matched, matching.get(topic)]
      const keys =
        before && after
          ? changes.filter(([key]) => before.has(key) || after.has(key))
          : changes.filter(([key]) => key.startsWith(topic.prefix))
      if (keys.length === 0) continue
      try {
        const change = new ChangeData(this.watched.sessions.reader(topic.seen, this.timeMs), topic.filter)
        const add = (key: string, cells: Set<CellId> | undefined): boolean => {
          const wasShown = before?.has(key) ?? true
          return change.add(key, topic.deltas && wasShown ? cells : undefined, wasShown)
        }
        if (!keys.every(([key, cells]) => add(key, cells))) {
          throw new Refusal('too_large', 'These changes are too large for one event.')
        }
        if (change.size === 0) continue
        const { id, seen } = this.identify(topic.seen, { ...this.bookmark(topic), ...at })
        topic.seen = seen
        const event = { type: 'change', id, change } as const
        for (const watcher of topic.watchers) watcher.send(event)
      } catch (error) {
        // A damaged cell, or more than one event can hold. The watchers resume: at another node, or page by page.
        if (!(error instanceof Refusal)) throw error
        for (const watcher of topic.watchers) this.drop(watcher)
      }
    }
  }

  #mark(timeMs: number): void {
    const { stamps, log, vector, jumps } = this.watched.store
    const [chain = []] = stamps
    if (this.#stampCover?.stamps !== stamps) this.#stampCover = { stamps, cover: coverOf(chain) }
    const covered = [...chain.slice(-1), ...vector.beyond(this.#stampCover.cover).dots().slice(-BOOKMARK_DOTS)]
    this.#here = { position: log.end, fingerprint: log.fingerprint, jumps, covered, timeMs }
  }

  #tick(): void {
    const { clock, store } = this.watched
    const [fromMs, untilMs] = [this.timeMs, clock.timeMs()]
    this.#cancelTick = clock.after(EXPIRY_MS, () => this.#tick())
    const expiring = store.expiringBetween(fromMs, untilMs).map(keyOf)
    if (expiring.length > 0) this.#noteMatches(() => expiring)
    this.#here = { ...this.#here, timeMs: untilMs }
    this.#publish(new Map(expiring.map((key) => [key, undefined])), this.#here)

    if (clock.now() < this.#keepAliveAt) return
    this.#keepAliveAt = clock.now() + KEEP_ALIVE_MS
    for (const watcher of this.#all) watcher.keepAlive()
    // A fresh id, so that the watcher of a quiet prefix does not fall behind the log's retention.
    this.#tellAll('idle')
  }
}

function nameOf({ prefix, filter, deltas }: WatchRequest): string {
  return JSON.stringify([prefix, filter?.text, deltas])
}

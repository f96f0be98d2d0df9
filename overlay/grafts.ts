import type { Dot } from '#crdt/dot'
import type { ReadonlyVector } from '#crdt/vector'
import type { PeerId } from './contact.ts'
import type { Liveness } from './liveness.ts'
import { type Send, send } from './messages.ts'
import type { Progress } from './progress.ts'

/** A peer that is no further ahead than this many operations needs no turn to catch us up. */
const SMALL_LAG = 256
/** Each cloudlet brings something else, but the windows of all that catch up at once must fit in memory. */
const CLOUDLET_TURNS = 32
/** A catch-up that brings nothing for this long gives up its turn. */
const STALL_MS = 5000
/** A feed that the tree no longer needs stays until its successor flows, within these bounds. */
const LINGER_MS = { least: 300, most: 5000 }
/** How long an announced operation may stay away before we fetch it from the announcer. ECO SYNC's 3 s. */
const MISSING_MS = 3000

export type LinkState = 'eager' | 'lazy' | 'syncing'

type Pace = Pick<Liveness, 'slackMs'>

interface Source {
  readonly peer: PeerId
  readonly progress: Progress
  readonly pace: Pace
  readonly isBelow: boolean
  state: LinkState
  /** When the tree last needed this feed. */
  neededAt: number
  /** When the feed last brought something. */
  activeAt: number
  /** The next operation of some origin that the peer has and we lack, and since when. */
  missing?: { readonly dot: Dot; readonly since: number } | undefined
  rescuing: boolean
}

/**
 * The receiving half of the links: decides which neighbours feed us. Each direction opens on its own.
 *
 * Those are the tree's branches, and for a moment any neighbour that has announced an operation which the
 * tree fails to bring. Only one neighbour at a time catches us up, since the others would send the same.
 */
export class Grafts {
  /** How many feeds have caught us up. */
  syncs = 0
  readonly #sources = new Map<PeerId, Source>()
  /** Those that may need a graft or a prune. A hub has thousands of cloudlets, which are here only for a moment. */
  readonly #unsettled = new Set<Source>()

  constructor(
    private readonly ours: ReadonlyVector,
    private readonly isNeeded: (peer: PeerId) => boolean,
    private readonly isAllowed: (peer: PeerId) => boolean,
  ) {}

  add(peer: PeerId, progress: Progress, pace: Pace, isBelow = false): void {
    this.#sources.set(peer, { peer, progress, pace, isBelow, state: 'lazy', neededAt: 0, activeAt: 0, rescuing: false })
    this.stir(peer, 0)
  }

  remove(peer: PeerId): void {
    this.#unsettled.delete(this.#sources.get(peer) as Source)
    this.#sources.delete(peer)
  }

  /** Whether we need the feed from `peer` may have changed. */
  stir(peer: PeerId, now: number): void {
    const source = this.#sources.get(peer)
    if (!source || this.#unsettled.has(source)) return
    source.neededAt = now
    this.#unsettled.add(source)
  }

  stateOf(peer: PeerId): LinkState {
    const state = this.#sources.get(peer)?.state ?? 'lazy'
    return state === 'lazy' && this.isNeeded(peer) ? 'syncing' : state
  }

  /** The feed from `peer` brought something. */
  active(peer: PeerId, now: number): void {
    const source = this.#sources.get(peer)
    if (source) source.activeAt = now
  }

  /** The feed from `peer` can only offer a diff, so another may have the turn. */
  offered(peer: PeerId): void {
    this.active(peer, Number.NEGATIVE_INFINITY)
  }

  synced(peer: PeerId): void {
    const source = this.#sources.get(peer)
    if (source?.state !== 'syncing') return
    this.syncs++
    source.state = 'eager'
    source.rescuing = false
  }

  /** Looks for announced operations that do not come. While we are `busy`, they may simply be queued. */
  checkMissing(busy: boolean, now: number): void {
    const feeding = [...this.#unsettled].filter(({ state }) => state !== 'lazy')
    const waitMs = MISSING_MS + Math.max(0, ...feeding.map(({ pace }) => pace.slackMs))
    for (const source of this.#sources.values()) {
      if (source.state !== 'lazy' || busy) {
        source.missing = undefined
      } else if (source.missing && !this.ours.covers(source.missing.dot)) {
        source.rescuing = now - source.missing.since >= waitMs
        if (source.rescuing) this.stir(source.peer, now)
      } else {
        const [ahead] = source.progress.confirmed.beyond(this.ours).dots()
        source.missing = ahead && { dot: { origin: ahead.origin, seq: this.ours.get(ahead.origin) + 1 }, since: now }
        source.rescuing = false
      }
    }
  }

  /** Grafts and prunes so that the open feeds become the needed ones. */
  reconcile(now: number): Send[] {
    const sends: Send[] = []
    const sources = [...this.#unsettled]
    const turns = { near: 1, below: CLOUDLET_TURNS }
    for (const { state, activeAt, pace, isBelow } of sources) {
      if (state === 'syncing' && now - activeAt < STALL_MS + pace.slackMs) turns[isBelow ? 'below' : 'near']--
    }
    for (const source of sources) {
      const { peer, progress, isBelow } = source
      const isWanted = this.isNeeded(peer) || source.rescuing
      const isAllowed = isWanted && this.isAllowed(peer)
      if (
        isBelow &&
        (isWanted ? source.state === 'eager' && isAllowed && this.isNeeded(peer) : source.state === 'lazy')
      ) {
        this.#unsettled.delete(source)
      }
      if (!isAllowed) continue
      source.neededAt = now
      if (source.state !== 'lazy' || !progress.known) continue
      if (turns[isBelow ? 'below' : 'near'] <= 0 && progress.confirmed.countBeyond(this.ours) > SMALL_LAG) continue
      source.state = 'syncing'
      source.activeAt = now
      turns[isBelow ? 'below' : 'near']--
      sends.push(send(peer, { kind: 'graft' }))
    }

    const opening = sources.some(({ state, neededAt }) => state !== 'eager' && neededAt === now)
    for (const source of sources) {
      if (source.state === 'lazy' || now - source.neededAt < LINGER_MS[opening ? 'most' : 'least']) continue
      source.state = 'lazy'
      sends.push(send(source.peer, { kind: 'prune' }))
    }
    return sends
  }
}

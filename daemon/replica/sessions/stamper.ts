import type { Dot } from '#crdt/dot'
import { Refusal } from '#crdt/errors'
import { coverOf, type Stamp, type StampHistory, shorten, unstamped, withStamp } from '#crdt/stamps'
import { NOTHING, type ReadonlyVector, Vector } from '#crdt/vector'
import type { Writer } from '../commit/writer.ts'
import type { Draft } from '../state/draft.ts'
import type { Store } from '../state/store.ts'

const STAMP_GAP_MS = 250
/**
 * A token has room to name this many writers beside a stamp. While there are no more, a stamp is only for the sake of
 * tombstones, which must have one before they go. It then waits this long, or this share of their retention.
 */
const FEW = { writers: 2, waitMs: 600_000, share: 1 / 4 }
/**
 * Stamps list only what is new. For nodes that missed some, all is listed again once they add up to this many times
 * that.
 */
const RELIST_FACTOR = 32

/** Makes the stamps that keep tokens short: a broker's, for everybody, and failing those, local ones. */
export class Stamper {
  made = 0
  /** What our broker stamps have covered so far. */
  #listed: ReadonlyVector | undefined
  #entriesSinceWhole = 0
  /** The writes since our last stamp as broker. Undefined where only the history can tell. */
  #news: Vector | undefined
  #newsSince: number | undefined
  #nextAt = 0
  #stamping = false
  /** Local stamps list nothing on the wire, so only we know what they cover. */
  #local: StampHistory = []
  #localCover: ReadonlyVector = NOTHING
  #nextLocal: Promise<Dot> | undefined

  constructor(
    private readonly store: Store,
    private readonly writer: Writer,
    private readonly settings: { readonly tombstoneRetentionMs: number },
  ) {}

  committed(draft: Draft | undefined): void {
    // Stamps never trigger stamps, so an idle cluster sends none.
    if (!draft || draft.patches.length > 0) this.#news = undefined
    for (const operation of draft?.operations ?? []) if (operation.edits.length > 0) this.#news?.add(operation)
  }

  tick(isBroker: boolean, now: number): void {
    if (!isBroker) this.#news = this.#newsSince = this.#listed = undefined
    if (!isBroker || this.#stamping || now < this.#nextAt) return
    this.#news ??= unstamped(this.store.stamps, this.store.vector)
    // A cloudlet's stamps go up to every full node, so a fleet must make few. Local ones serve its sessions meanwhile.
    const [isMany, isCloudlet] = [this.#news.size > FEW.writers, this.store.scope !== undefined]
    this.#newsSince = (isCloudlet ? isMany : this.#news.size > 0) ? (this.#newsSince ?? now) : undefined
    const isUrgent = isMany && !isCloudlet
    const waitMs = isUrgent ? 0 : Math.min(FEW.waitMs, this.settings.tombstoneRetentionMs * FEW.share)
    if (this.#newsSince === undefined || now - this.#newsSince < waitMs) return
    this.#nextAt = now + STAMP_GAP_MS
    void this.#stampAsBroker()
  }

  /** Shortens with the stamps that there are. A local one is the last resort, as it may never leave this node. */
  shorten(dots: readonly Dot[], limit: number): readonly Dot[] {
    const shared = shorten(this.store.stamps, dots, limit)
    return shorten(this.#local, shared, limit)
  }

  /** A dot that covers all that is visible now. Callers that come before it is staged share one. */
  stampLocally(): Promise<Dot> {
    if (this.#nextLocal) return this.#nextLocal
    const cover = this.store.vector.clone()
    const stamped = this.writer.commit({ bytes: 0, essential: true }, () => {
      if (this.#nextLocal === next) this.#nextLocal = undefined
      cover.join(this.store.vector)
    })
    const next = stamped.then((dot) => {
      this.#local = withStamp(this.#local, dot, stampOf(cover, this.#localCover))
      this.#localCover = cover
      this.made++
      return dot
    })
    next.catch(() => {
      if (this.#nextLocal === next) this.#nextLocal = undefined
    })
    this.#nextLocal = next
    return next
  }

  async #stampAsBroker(): Promise<void> {
    this.#stamping = true
    this.#news = new Vector()
    this.#newsSince = undefined
    const cover = this.store.vector.clone()
    const whole = this.#entriesSinceWhole > RELIST_FACTOR * cover.size
    const [inherited = []] = this.#listed ? [] : this.store.stamps
    const stamp = { ...stampOf(cover, whole ? NOTHING : (this.#listed ?? coverOf(inherited))), after: inherited.at(-1) }
    try {
      await this.writer.commit({ bytes: 0, stamp }, () => {})
      this.#listed = cover
      this.#entriesSinceWhole = whole ? 0 : this.#entriesSinceWhole + stamp.covers.size
      this.made++
    } catch (error) {
      if (!(error instanceof Refusal)) throw error
      this.#news = undefined
    }
    this.#stamping = false
  }
}

function stampOf(cover: ReadonlyVector, previous: ReadonlyVector): Stamp {
  return { covers: cover.beyond(previous), weight: cover.countBeyond(NOTHING) }
}

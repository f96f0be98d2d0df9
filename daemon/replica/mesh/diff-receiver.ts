import { Refusal } from '#crdt/errors'
import { isSameScope, type Scope } from '#crdt/scope'
import { NOTHING } from '#crdt/vector'
import { type Contact, toContact } from '#overlay/contact'
import type { Grafts } from '#overlay/grafts'
import type { MessageOf } from '#overlay/messages'
import { expect } from '#overlay/shape'
import { toPatch } from '../formats/diff-format.ts'
import { type Handlers, handling } from '../links/handlers.ts'
import type { Parcel } from '../links/inbox.ts'
import type { Link, LinkContext } from '../links/link.ts'
import { Detour } from './detour.ts'
import type { Leases } from './leases.ts'

/** A diff that brings nothing for this long, beyond what its link may need, gives up its turn to another. */
const STALL_MS = 50_000
/** After our disk refused a diff. Fetching it again at once would only burn a metered link. */
const RETRY_MS = { least: 2000, most: 300_000 }
/**
 * How long to look for the node that we have part of a diff from, before we start again with another: long enough for a
 * dial from before the outage to fail, but not many times what that part took.
 */
const SEEK = { ms: 15_000, factor: 8, gapMs: 1000, tries: 8 }

export interface DiffProgress {
  readonly from: string
  readonly phase: 'waiting' | 'receiving' | 'merging'
  /** Of the present phase. */
  readonly bytes: number
  readonly totalBytes: number
}

/** What the receiver needs of the rest of the mesh. */
export interface DiffPolicy {
  /** If set, the node takes nothing but the state of this wider scope. */
  readonly forkTo: Scope
  /** A diff up to this size goes into the log as a patch. */
  readonly patchBytes: number
  readonly grafts: Pick<Grafts, 'active' | 'offered'>
  readonly leases: Leases
  /** The links that it may take a diff from. */
  sources(): Link[]
  seek(contact: Contact): void
  refused(refusal: Refusal): void
}

type DiffKind = 'offer' | 'diffStart' | 'diffChunk' | 'diffEnd'

interface Search {
  readonly beside: Link
  readonly since: number
  readonly tries: number
  callAt: number
}

interface Transfer {
  readonly link: Link
  phase: DiffProgress['phase']
  mergedBytes: number
  activeAt: number
  parcel: Parcel | undefined
  /** Resolves when the chunks so far are staged. */
  staged: Promise<void>
}

/**
 * Takes one diff at a time: pulls it, stages it on disk, and has it merged. Until then, nothing changes. One that breaks
 * off stays in the inbox, and goes on when its sender is back.
 */
export class DiffReceiver {
  merged = 0
  readonly #offers = new Set<Link>()
  #transfer: Transfer | undefined
  #detour: Detour | undefined
  /** Our search for each parcel's sender. It starts again with each link that shows the network to be up. */
  readonly #sought = new WeakMap<Parcel, Search>()
  #retryAt = 0
  #retryMs = RETRY_MS.least

  constructor(
    private readonly context: LinkContext,
    private readonly policy: DiffPolicy,
  ) {
    for (const parcel of this.#parcels) {
      if (!isSameScope(parcel.diff?.forkTo, policy.forkTo)) context.inbox.discard(parcel)
    }
  }

  readonly handlers: Handlers<DiffKind | 'mark'> = {
    ...handling(['offer', 'diffStart', 'diffChunk', 'diffEnd'], (link, message, now) => {
      this.policy.grafts.active(link.member.peer, now)
      this.#receive(link, message, now)
    }),
    mark: (link, _message, now) =>
      this.#afterwards(link, () => link.send({ kind: 'ack', heldMs: Math.round(this.#now - now) || undefined })),
  }

  /** Between two links, a diff that has broken off is still `waiting`, with what has come of it. */
  get progress(): DiffProgress | undefined {
    const broken = this.#parcels[0] && this.policy.sources().length === 0 ? this.#parcels[0] : undefined
    const { link, phase = 'waiting', mergedBytes = 0, parcel = broken }: Partial<Transfer> = this.#transfer ?? {}
    const from = link?.member.id ?? parcel?.diff?.from.id
    if (from === undefined) return undefined
    const bytes = phase === 'merging' ? mergedBytes : (parcel?.stage.size ?? 0)
    return { from, phase, bytes, totalBytes: parcel?.diff?.size ?? 0 }
  }

  get isBusy(): boolean {
    return this.#transfer !== undefined
  }

  isFrom(link: Link): boolean {
    return this.#transfer?.link === link
  }

  /** When a diff last brought something. */
  get activeAt(): number {
    return this.#transfer?.phase === 'merging' ? this.#now : Math.max(...this.#parcels.map(({ activeAt }) => activeAt))
  }

  borrows(link: Link): boolean {
    return this.#detour?.borrows(link) === true
  }

  /** Asks an uplink for a diff that widens our scope, unless a diff is under way. */
  fork(link: Link, request: MessageOf<'fork'>, now: number): void {
    if (!this.#transfer && now >= this.#retryAt && !this.#resume(now) && !this.#isSeeking(link, now)) {
      this.#request(link, request, undefined)
    }
  }

  closed(link: Link): void {
    this.#offers.delete(link)
    const transfer = this.#transfer
    if (transfer?.link !== link || transfer.phase === 'merging') return
    this.#transfer = undefined
    if (!transfer.parcel) return
    transfer.parcel.isInUse = false
    if (!link.isCurrent) this.#discard(transfer)
  }

  tick(now: number): void {
    const [link] = this.#offers
    if (this.#detour?.offering !== link) this.#detour = undefined
    if (now < this.#retryAt) return
    if (this.#transfer) {
      const { phase, activeAt, link: current } = this.#transfer
      const hasStalled = phase !== 'merging' && now - activeAt > STALL_MS + current.liveness.patienceMs
      if (hasStalled && [...this.#offers].some((other) => other !== current)) current.channel.close('stalled in a diff')
      return
    }
    if (this.#resume(now) || !link || this.#isSeeking(link, now) || !this.context.inbox.hasRoomForDiff(now)) return
    const others = (): Link[] => this.policy.sources().filter((other) => this.#mayHelp(other))
    this.#detour ??= new Detour(link, others(), this.context.store.vector, now)
    if (!this.#detour.isOver(this.#offers, now)) return
    this.#detour = undefined
    this.#offers.delete(link)
    this.#request(link, { kind: 'pull' }, undefined)
  }

  get #now(): number {
    return this.context.env.clock.now()
  }

  get #parcels(): Parcel[] {
    return this.context.inbox.parcels.filter(({ diff }) => diff)
  }

  #mayHelp(link: Link): boolean {
    return link.relation === 'peer' && !this.#offers.has(link)
  }

  /** Says whether it has asked for the rest of a diff. */
  #resume(now: number): boolean {
    for (const parcel of this.#parcels) {
      const link = this.policy.sources().findLast(({ member }) => member.id === parcel.diff?.from.id)
      if (!link?.isCurrent) continue
      const inherited = this.policy.forkTo ? this.context.store.inherited : NOTHING
      Object.assign(parcel, { isInUse: true, activeAt: now })
      this.#sought.delete(parcel)
      this.#request(link, { kind: 'resume', id: parcel.id, offset: parcel.stage.size, inherited }, parcel)
      return true
    }
    return false
  }

  /** Another node could give us a diff, so the network is up. It is worth calling the node that we have begun with. */
  #isSeeking(offering: Link, now: number): boolean {
    // A full node may hold a part from each of many cloudlets, and those do not stand in for each other.
    const parcel = this.#parcels.find(
      ({ diff }) => diff?.from.addresses[0] && isSameScope(diff.from.scope, offering.member.scope),
    )
    if (!parcel?.diff || offering.relation === 'downlink') return false
    let search = this.#sought.get(parcel)
    if (!search?.beside.channel.isOpen) {
      search = { beside: offering, since: now, tries: (search?.tries ?? 0) + 1, callAt: now }
      this.#sought.set(parcel, search)
    }
    if (now >= search.callAt) {
      search.callAt = now + SEEK.gapMs
      this.policy.seek(parcel.diff.from)
    }
    const worthMs = Math.min(SEEK.ms, SEEK.factor * (parcel.activeAt - parcel.openedAt))
    const hasTime = now - search.since < worthMs + 2 * offering.channel.connection.handshakeMs
    if (hasTime && search.tries <= SEEK.tries) return true
    this.context.inbox.discard(parcel)
    return false
  }

  #request(link: Link, request: MessageOf<'pull' | 'fork' | 'resume'>, parcel: Parcel | undefined): void {
    this.#transfer = { link, phase: 'waiting', mergedBytes: 0, activeAt: this.#now, parcel, staged: Promise.resolve() }
    link.send(link.progress.announce())
    link.send(request)
  }

  #receive(link: Link, message: MessageOf<DiffKind>, now: number): void {
    if (message.kind === 'offer') {
      // The diff will build on all that the peer sent before.
      link.intake.afterwards(() => {
        if (link.channel.isOpen) this.#offers.add(link)
        if (this.#transfer?.link !== link) this.policy.grafts.offered(link.member.peer)
        this.tick(this.#now)
      })
      return
    }
    const transfer = this.#transfer
    expect(transfer?.link === link && transfer.phase !== 'merging', 'a pull before a diff')
    transfer.activeAt = now
    if (message.kind === 'diffStart') {
      this.#start(transfer, message, now)
      return
    }
    const { parcel, phase } = transfer
    if (message.kind === 'diffEnd' && phase === 'waiting') {
      this.#finish(transfer)
      return
    }
    expect(parcel?.diff && phase === 'receiving', 'the start of a diff')
    if (message.kind === 'diffEnd') {
      expect(parcel.stage.size > 0 && parcel.stage.size === parcel.diff.size, 'a whole diff')
      void this.#merge(transfer, parcel)
      return
    }
    expect(parcel.stage.size + message.bytes.length <= parcel.diff.size, 'a chunk within its diff')
    parcel.activeAt = now
    this.policy.leases.renew(parcel, now)
    transfer.staged = parcel.stage.append(message.bytes).catch((error) => {
      this.#fail(link, error)
      if (this.#transfer?.parcel === parcel) this.#transfer.link.channel.close('could not store a diff')
      if (!parcel.isInUse) this.context.inbox.discard(parcel)
    })
  }

  #start(transfer: Transfer, { id, size }: MessageOf<'diffStart'>, now: number): void {
    const { link, parcel, phase } = transfer
    const { env, inbox } = this.context
    expect(phase === 'waiting' && (!parcel || (parcel.id === id && parcel.diff?.size === size)), 'one diff at a time')
    const diff = { size, from: toContact(link.member), forkTo: this.policy.forkTo }
    // The name is our own where the sender's is absent or taken.
    transfer.parcel ??= inbox.open({ id: id === undefined || inbox.find(id) ? env.newId() : id, diff })
    transfer.parcel.isInUse = true
    transfer.phase = 'receiving'
    // What we write meanwhile must not be collected before the sender has it, or it would need a diff in turn.
    this.policy.leases.grant(transfer.parcel, link, link.progress.confirmed, 0, now)
  }

  /** Runs `action` once all that `link` has sent so far is on disk. */
  #afterwards(link: Link, action: () => void): void {
    if (this.#transfer?.link === link && this.#transfer.phase === 'receiving') void this.#transfer.staged.then(action)
    else link.intake.afterwards(action)
  }

  async #merge(transfer: Transfer, { stage }: Parcel): Promise<void> {
    const { link } = transfer
    transfer.phase = 'merging'
    let failed = false
    await this.context.committer.merge(stage, {
      asTask: async () => {
        const patch = stage.size <= this.policy.patchBytes && toPatch(await stage.blocks(), this.context.store.scope)
        return patch ? link.intake.prepare([patch]) : undefined
      },
      onProgress: (bytes) => {
        transfer.mergedBytes = bytes
      },
      onFailure: (error) => {
        failed = true
        this.#fail(link, error)
      },
    })
    if (!failed) {
      this.merged++
      this.#retryMs = RETRY_MS.least
      this.context.env.logger.info({ peer: link.member.name, bytes: stage.size }, 'merged a diff')
      link.send(link.progress.announce())
    }
    this.#finish(transfer)
  }

  #finish(transfer: Transfer): void {
    this.#discard(transfer)
    this.#transfer = undefined
    this.tick(this.#now)
  }

  #discard({ parcel }: Transfer): void {
    this.context.inbox.discard(parcel)
    if (parcel) this.policy.leases.runOut(parcel)
  }

  #fail(link: Link, error: unknown): void {
    link.intake.cancel()
    if (!(error instanceof Refusal)) {
      link.channel.reject(error)
    } else if (link.channel.isOpen) {
      this.#retryAt = this.#now + this.#retryMs
      this.#retryMs = Math.min(RETRY_MS.most, this.#retryMs * 2)
      this.policy.refused(error)
      link.channel.close('could not store a diff')
    }
  }
}

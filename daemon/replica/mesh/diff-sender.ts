import type { Want } from '#crdt/diff'
import { Refusal } from '#crdt/errors'
import { holdsAll, type Scope } from '#crdt/scope'
import type { ReadonlyVector } from '#crdt/vector'
import type { MessageOf } from '#overlay/messages'
import { expect } from '#overlay/shape'
import type { Handlers } from '../links/handlers.ts'
import type { Link, LinkContext } from '../links/link.ts'
import type { Waiters } from '../ports/waiters.ts'
import type { Outbox, Outgoing } from './outbox.ts'

/** Each diff costs a scan of the store, so a fleet that reconnects takes turns. */
const MAX_MAKING = 2
/** A peer that takes nothing for this long, beyond what its link may need, loses its turn and its link. */
const STALL_MS = 50_000
/** After a diff could not be made, the next attempt waits this long. */
const RETRY_MS = 5000

/** A diff to or from a cloudlet leaves out other buckets. It waits this long for full nodes to have those safely. */
const RELEASE_MS = 15_000

type Request = { readonly want: Want } | { readonly resume: MessageOf<'resume'> }

/** Makes and streams the diffs that peers pull. */
export class DiffSender {
  sent = 0
  readonly #waiting = new Map<Link, Request>()
  /** The links being served, each with what wakes its loop. */
  readonly #serving = new Map<Link, () => void>()
  #making = 0
  #retryAt = 0
  #isStopped = false

  constructor(
    private readonly context: LinkContext,
    private readonly sendOnly: Scope,
    private readonly waiters: Waiters,
    private readonly outbox: Outbox,
    private readonly want: (dots: ReadonlyVector, forMs: number) => void,
    private readonly onRefusal: (refusal: Refusal) => void,
  ) {}

  readonly handlers: Handlers<'pull' | 'fork' | 'resume' | 'ack'> = {
    pull: (link, _message, now) => {
      const base = link.feed.pull()
      if (base) this.#waiting.set(link, { want: { base, scope: link.member.scope } })
      else link.send({ kind: 'diffEnd' })
      this.tick(now)
      link.pump()
    },
    fork: (link, { scope, inherited }) => {
      expect(link.relation === 'downlink' && scope && link.progress.known, 'a fork from a cloudlet')
      expect(
        !holdsAll(scope, this.context.store.scope) && holdsAll(this.context.store.scope, scope),
        'a fork of fewer buckets than ours',
      )
      void this.#prepareFork(
        link,
        { base: link.progress.confirmed.clone(), scope, forkFrom: link.member.scope },
        inherited,
      )
    },
    resume: (link, resume, now) => {
      this.#waiting.set(link, { resume })
      this.tick(now)
    },
    ack: (link, { heldMs = 0 }, now) => {
      link.window.acknowledge(link.liveness.likelyRttMs, heldMs, now)
      link.liveness.queueMs = link.window.queueMs
      this.wake(link)
      link.pump()
    },
  }

  get load(): { serving: number; waiting: number } {
    return { serving: this.#serving.size, waiting: this.#waiting.size }
  }

  isFor(link: Link): boolean {
    return this.#serving.has(link) || this.#waiting.has(link)
  }

  /** A cloudlet has asked for the state of more buckets. That must hold all that it has been told of and not sent. */
  async #prepareFork(link: Link, want: Want, inherited: ReadonlyVector): Promise<void> {
    const { store, committer } = this.context
    this.want(inherited, RELEASE_MS)
    try {
      if (await this.waiters.until(() => store.vector.coversAll(inherited), RELEASE_MS)) {
        await committer.checkpointer.save()
      } else {
        link.channel.close('cannot fill its gaps')
      }
      if (link.channel.isOpen) this.#waiting.set(link, { want })
    } catch (error) {
      this.#fail(link, error)
    }
  }

  /** The link's window may have opened, or the link has closed. */
  wake(link: Link): void {
    if (!link.channel.isOpen) this.#waiting.delete(link)
    this.#serving.get(link)?.()
  }

  tick(now: number): void {
    for (const { window, liveness, channel } of this.#serving.keys()) {
      if (now - (window.waitingSince ?? now) > STALL_MS + liveness.patienceMs) channel.close('stalled in a diff')
    }
    for (const [link, request] of this.#waiting) {
      if (!link.progress.known || this.#serving.has(link)) continue
      const mayMake = (): boolean =>
        this.#making < MAX_MAKING && now >= this.#retryAt && this.outbox.makeRoom(link, this.#making, now)
      if ('want' in request && !mayMake()) continue
      this.#waiting.delete(link)
      void this.#serve(link, request)
    }
  }

  stop(): void {
    this.#isStopped = true
    this.outbox.stop()
  }

  async #serve(link: Link, request: Request): Promise<void> {
    this.#serving.set(link, () => {})
    try {
      const offset = 'resume' in request ? request.resume.offset : 0
      const outgoing = 'resume' in request ? this.#find(link, request.resume) : await this.#make(link, request.want)
      this.#next()
      if (outgoing) await this.#use(outgoing, link, offset)
      else link.send({ kind: 'diffEnd' })
    } catch (error) {
      this.#fail(link, error)
    }
    this.#serving.delete(link)
    this.#next()
  }

  /** A fleet's diffs are small, and a tick between each two would take most of the time. */
  #next(): void {
    const { clock } = this.context.env
    if (this.#waiting.size > 0) clock.soon(() => void (this.#isStopped || this.tick(clock.now())))
  }

  #find(link: Link, { id, offset, inherited }: MessageOf<'resume'>): Outgoing | undefined {
    const found = this.outbox.find(id, link)
    return found && offset <= found.spool.size && found.spool.vector.coversAll(inherited) ? found : undefined
  }

  async #make(link: Link, want: Want): Promise<Outgoing> {
    const { env, committer } = this.context
    this.#making++
    try {
      // Such a peer may need a diff in place of a patch that no checkpoint has saved yet.
      if (!link.isCurrent) await committer.checkpointer.save()
      const spool = await env.storage.cells.spool({
        ...want,
        sendOnly: this.sendOnly,
        byBucket: link.isCurrent || undefined,
      })
      return this.outbox.add(link, want, spool)
    } finally {
      this.#making--
    }
  }

  async #use(outgoing: Outgoing, link: Link, offset: number): Promise<void> {
    outgoing.users++
    let hasStarted = offset > 0
    try {
      hasStarted = (await this.#start(outgoing, link, offset)) || hasStarted
      if (link.channel.isOpen) await this.#stream(outgoing, link, offset)
    } finally {
      outgoing.users--
      const mayResume = hasStarted && link.isCurrent && !this.#isStopped
      if (!mayResume && outgoing.users === 0) this.outbox.discard(outgoing)
    }
  }

  /** Says whether the peer has been told of the diff. */
  async #start({ id, spool }: Outgoing, link: Link, offset: number): Promise<boolean> {
    const { crossing, progress, channel, liveness } = link
    const mayCross = (): boolean =>
      crossing.kind === 'downlink'
        ? crossing.released(spool.vector)
        : crossing.kind === 'peer' || progress.confirmed.coversAll(spool.inherited)
    if (!(await this.waiters.until(() => !channel.isOpen || mayCross(), RELEASE_MS + liveness.slackMs))) {
      channel.close('could not release a diff')
    }
    if (!channel.isOpen) return false
    const fields = { peer: link.member.name, bytes: spool.size }
    if (offset > 0) this.context.env.logger.info({ ...fields, offset }, 'resuming a diff')
    else this.context.env.logger.info(fields, 'sending a diff')
    link.send({ kind: 'diffStart', size: spool.size, id })
    return true
  }

  /** It takes a frame only when the peer has room for it, so the file is read at the peer's pace. */
  async #stream(outgoing: Outgoing, link: Link, offset: number): Promise<void> {
    const { window, channel } = link
    for await (const chunk of outgoing.spool.chunks(offset)) {
      for (let rest = chunk; rest.length > 0; ) {
        while (channel.isOpen && !window.isOpen) await new Promise<void>((wake) => this.#serving.set(link, wake))
        if (!channel.isOpen) return
        const bytes = rest.subarray(0, window.frameBytes)
        rest = rest.subarray(bytes.length)
        link.send({ kind: 'diffChunk', bytes })
        if (window.spend(bytes.length, this.context.env.clock.now())) link.send({ kind: 'mark' })
        this.outbox.touch(outgoing)
      }
    }
    link.send({ kind: 'diffEnd' })
    link.feed.diffSent(outgoing.spool.vector)
    link.pump()
    this.sent++
  }

  /** Closing the link sends the peer to another node for its diff. */
  #fail(link: Link, error: unknown): void {
    if (!(error instanceof Refusal)) throw error
    this.#retryAt = this.context.env.clock.now() + RETRY_MS
    this.onRefusal(error)
    link.channel.close('could not make a diff')
  }
}

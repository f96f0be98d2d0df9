import type { Target } from '#overlay/address-book'
import { Membership, type MembershipEffect, type TreeView } from '#overlay/membership'
import type { Contact, Intent, Member, Message, MessageOf, PeerId } from '#overlay/messages'
import { type Greeted, Handshakes } from './handshake.ts'
import { Link, type LinkContext } from './link.ts'
import type { Warnings } from './warnings.ts'

/** Two dials that cross within this time are one attempt to meet, and the lower peer's wins. */
const CROSSING_MS = 3000
/** A restarted node's old link is dead. One that still speaks after this long belongs to a second copy. */
const TWIN_PROOF_MS = 1000
const TWIN_WARNING_MS = 6000

export interface LinkListener {
  opened(link: Link): void
  closed(link: Link): void
  received(link: Link, message: Message): void
}

/** Carries out what HyParView decides: dials, greets, and keeps one link for each neighbour. */
export class Neighbourhood {
  readonly links = new Map<PeerId, Link>()
  readonly membership: Membership
  readonly handshakes: Handshakes
  /** Why the last dial failed, for a node that finds nobody. */
  lastFailure: string | undefined

  constructor(
    private readonly context: LinkContext,
    private readonly self: Member,
    private readonly tree: TreeView,
    private readonly warnings: Warnings,
    private readonly listener: LinkListener,
  ) {
    this.membership = new Membership(self, tree, context.env.random)
    this.handshakes = new Handshakes(context.env)
  }

  start(seeds: readonly string[], saved: readonly Contact[]): void {
    this.handshakes.accept((hello) => this.#onHello(hello))
    this.run(this.membership.start(seeds, saved, this.#now))
  }

  stop(): void {
    this.handshakes.stop()
    this.run(this.membership.leave())
  }

  tick(now: number): void {
    for (const link of this.links.values()) link.tick(this.links.size, now)
    this.run(this.membership.tick(now))
  }

  run(effects: readonly MembershipEffect[]): void {
    for (const effect of effects) {
      if (effect.kind === 'dial') this.#dial(effect.target, effect.intent)
      else if (effect.kind === 'send') this.links.get(effect.peer)?.send(effect.message)
      else this.links.get(effect.peer)?.channel.close('parted')
    }
  }

  /** At each heartbeat of `link`: is it a copy of ourselves, or of another neighbour? */
  checkTwins(link: Link, now: number): void {
    if (link.member.id === this.self.id) this.warnOfTwin(link.member)
    for (const other of this.links.values()) {
      if (other.member.id !== link.member.id || other.openedAt < link.openedAt || other === link) continue
      if (now - other.openedAt < TWIN_PROOF_MS) continue
      link.send({ kind: 'twin', other: other.member })
      other.send({ kind: 'twin', other: link.member })
    }
  }

  warnOfTwin({ addresses }: Contact): void {
    this.warnings.raise(
      'shared_identity',
      `Another running node${addresses[0] ? `, at ${addresses[0]},` : ''} has this node's identity: one data directory ` +
        'is a clone of the other. No write is lost, but the two count as one copy. Restart one of them with ' +
        '"coppice start --new-identity".',
      TWIN_WARNING_MS,
    )
  }

  get #now(): number {
    return this.context.env.clock.now()
  }

  #greeting(): Pick<MessageOf<'hello'>, 'member' | 'degree' | 'root'> {
    return { member: this.self, degree: this.links.size, root: this.tree.settledRoot(this.#now) }
  }

  #dial(target: Target, intent: Intent): void {
    this.handshakes.dial(
      target.addresses,
      () => ({ kind: 'hello', intent, ...this.#greeting() }),
      (welcome) => this.#onWelcome(target, welcome),
      (reason) => {
        this.lastFailure = `${target.addresses[0]}: ${reason}`
        this.context.env.logger.debug({ addresses: target.addresses, reason }, 'dial failed')
        this.run(this.membership.dialled(target, undefined, this.#now))
      },
    )
  }

  #onHello({ channel, greeting }: Greeted<'hello'>): void {
    const { member, degree, intent } = greeting
    const old = this.links.get(member.peer)
    // A peer that calls although we have a link has lost that link, unless our dials crossed.
    const crossed = old?.weDialled && this.self.peer < member.peer && this.#now - old.openedAt < CROSSING_MS
    const wanted = old ? !crossed : this.membership.accepts(greeting, this.#now)
    const accepted = wanted && member.peer !== this.self.peer
    channel.send({ kind: 'welcome', accepted, contacts: this.membership.introductions(), ...this.#greeting() })
    if (accepted) this.#open(new Link(this.context, channel, member, undefined), degree, intent)
    else channel.close('refused')
  }

  #onWelcome(target: Target, { channel, greeting, waitedMs }: Greeted<'welcome'>): void {
    const { member, degree, accepted } = greeting
    const old = this.links.get(member.peer)
    if (accepted && (!old || old.weDialled || this.self.peer < member.peer)) {
      this.#open(new Link(this.context, channel, member, waitedMs), degree, undefined)
    } else {
      channel.close('refused')
    }
    // A name that resolves to ourselves now may resolve to somebody else later.
    this.run(this.membership.dialled(target, member.peer === this.self.peer ? undefined : greeting, this.#now))
  }

  #open(link: Link, degree: number, intent: Intent | undefined): void {
    const { peer, id, name } = link.member
    const { logger } = this.context.env
    const old = this.links.get(peer)
    if (old) {
      old.channel.onClose = () => {}
      old.channel.close('replaced')
      this.links.delete(peer)
      this.listener.closed(old)
    }

    // Unless it is a clone, another run of the same node has died without closing its socket.
    for (const other of this.links.values()) if (other.member.id === id) other.send(other.liveness.challenge(this.#now))
    this.links.set(peer, link)
    link.channel.onMessage = (message) => this.listener.received(link, message)
    link.channel.onClose = (reason) => {
      logger.info({ peer: name, id, reason }, 'neighbour left')
      this.links.delete(peer)
      this.listener.closed(link)
      this.run(this.membership.failed(peer, this.#now))
    }
    logger.info({ peer: name, id }, 'neighbour joined')
    this.lastFailure = undefined
    link.open()
    this.listener.opened(link)
    this.run(this.membership.added(link.member, degree, intent))
  }
}

import type { Dot } from '#crdt/dot'
import { Refusal } from '#crdt/errors'
import type { Scope } from '#crdt/scope'
import { type ReadonlyVector, Vector } from '#crdt/vector'
import type { Member } from '#overlay/contact'
import { fromGivenUp, givenUpIn, inEpoch, joinRejoins, type Rejoin, type Rejoins, rejoinsOf } from '#overlay/rejoins'
import { groupOf } from '#overlay/relation'
import type { Handlers } from '../links/handlers.ts'
import type { Link, LinkContext } from '../links/link.ts'
import type { LinkSet } from '../links/link-set.ts'

/** A cloudlet of format 1 never says to its uplink that it has followed, but it does so within this time. */
const FOLLOW_MS = 2000

export interface RejoinStep {
  readonly rejoin: Rejoin
  /** What keeps its name. It is asked of the last vector, since more may arrive before the replica has stopped. */
  keptOf(vector: ReadonlyVector): Vector
}

/**
 * Spreads the news of rejoins, and keeps apart the nodes that have gone through different ones.
 *
 * A rejoin starts at a full node, which a member asks. That node stops taking the group's writes, saves the rejoin,
 * and only then tells of it. So no write is both delivered and renamed, and every member follows in the same way.
 */
export class Rejoining {
  /** What may be told: only what is on our disk. */
  #settled: Rejoins
  private readonly scope: Scope
  #isSaving = false
  #learntAt = Number.NEGATIVE_INFINITY

  constructor(
    private readonly context: LinkContext,
    private readonly self: Member,
    private readonly links: LinkSet,
    /** A link may have come to be trusted. */
    private readonly onTrust: (now: number) => void,
  ) {
    this.scope = groupOf(self)
    this.#settled = context.store.rejoins
  }

  readonly handlers: Handlers<'givenUp' | 'rejoin'> = {
    givenUp: (link, { dots, rejoins }, now) => {
      const theirs = this.#concerning(link, rejoins ?? fromGivenUp(dots, groupOf(link.member)))
      this.#fence([link], () => {
        link.rejoins = theirs
      })
      if (!this.scope) this.#learn(theirs)
      this.onTrust(now)
    },
    rejoin: (link, { rejoin }) => {
      if (link.relation === 'downlink' && !this.scope) this.#learn(this.#concerning(link, [rejoin]))
    },
  }

  opened(link: Link): void {
    this.#tell(link)
  }

  /** Between a rejoin and the news of it, a member would take more from us, and then rename that too. */
  admits(member: Member): boolean {
    const { rejoins } = this.context.store
    const scope = this.scope ?? groupOf(member)
    if (!scope || rejoins === this.#settled) return true
    return givenUpIn(rejoinsOf(this.#settled, scope)).coversAll(givenUpIn(rejoinsOf(rejoins, scope)))
  }

  /** Whether operations may be taken from `link`. */
  trusts(link: Link): boolean {
    if (this.scope ? isOfGateway(link) : link.relation === 'peer') return true
    const ours = givenUpIn(this.#concerning(link, this.context.store.rejoins))
    if (!link.rejoins) {
      if (link.relation !== 'downlink') return link.relation === 'uplink'
      const hasFollowed = link.openedAt > this.#learntAt && this.context.env.clock.now() - link.openedAt > FOLLOW_MS
      return ours.size === 0 || (!link.revision && hasFollowed)
    }
    const theirs = givenUpIn(link.rejoins)
    return (!this.scope || ours.coversAll(theirs)) && (link.relation === 'uplink' || theirs.coversAll(ours))
  }

  tick(): void {
    if (this.#settled !== this.context.store.rejoins && !this.#isSaving) void this.#settle()
  }

  /** A new rejoin of our group, without all that the uplink lacks. */
  propose(uplink: Link): Rejoin {
    const { store } = this.context
    const epoch = 1 + (rejoinsOf(store.rejoins, this.scope).at(-1)?.epoch ?? 0)
    const cut = uplink.progress.confirmed.clone()
    // The cloudlets below a gateway do not follow its rejoin, and would deliver their writes again under the old names.
    const renamed = this.self.gateway ? store.inherited : store.vector
    return { scope: this.scope, epoch, cut, origins: inEpoch(epoch, renamed.beyond(cut).dots()) }
  }

  /** On a cloudlet: the next rejoin that it has to make. Those that rename nothing here are only noted. */
  async due(): Promise<RejoinStep | undefined> {
    const { committer } = this.context
    if (this.#ahead().length === 0) return undefined
    return committer.between(() => (committer.isMerging ? undefined : this.#nextStep()))
  }

  /** The neighbours that know of a rejoin which we do not. */
  #ahead(): Link[] {
    const givenUp = givenUpIn(rejoinsOf(this.context.store.rejoins, this.scope))
    return this.links.near.filter(
      ({ progress, rejoins = [] }) => progress.known && !givenUp.coversAll(givenUpIn(rejoins)),
    )
  }

  #nextStep(): RejoinStep | undefined {
    const { store } = this.context
    const ours = rejoinsOf(store.rejoins, this.scope)
    const givenUp = givenUpIn(ours)
    const ahead = this.#ahead()
    const heard = ahead.reduce((all: Rejoins, { rejoins = [] }) => joinRejoins(all, rejoins), [])
    for (const news of heard) {
      // One that has not heard may be the lost node, on a link that has yet to be missed. What it had is not delivered.
      const uplink = this.links.near.find(
        (link) => !link.member.scope && link.progress.known && (!link.revision || hasHeard(link, news)),
      )
      const cut = ahead.reduce((all, link) => all.join(keptBy(link, news)), news.cut.clone())
      if (uplink) cut.join(uplink.progress.confirmed)
      const undelivered = store.vector.beyond(cut).dots()
      const fresh = news.origins.beyond(givenUp)
      const isFirst = !ours.some(({ epoch }) => epoch === news.epoch)
      // The member that asked may not have known all that was delivered. Whoever hears it from us must.
      const passedOn = { ...news, cut: isFirst ? cut : news.cut }
      if (undelivered.every(({ origin }) => fresh.get(origin) === 0)) {
        this.#learn([passedOn])
        continue
      }
      // We may hold more that only the lost node had. That must go too, and the uplink must hear of it first.
      const mayAdd = isFirst && uplink !== undefined && news === heard.at(-1)
      const fromAbove = store.delivered.clone().join(store.inherited).beyond(cut)
      const more = undelivered.filter(({ origin }) => mayAdd && fromAbove.get(origin) > 0 && !news.origins.get(origin))
      const origins = inEpoch(news.epoch, more).join(news.origins)
      const rejoin = { ...passedOn, origins }
      if (more.length > 0 && uplink?.revision) {
        uplink.send({ kind: 'rejoin', rejoin })
        return undefined
      }
      const renamed = origins.beyond(givenUp)
      const isSpared = ({ origin }: Dot): boolean => renamed.get(origin) === 0
      return { rejoin, keptOf: (vector) => Vector.of(vector.beyond(cut).dots().filter(isSpared)).join(cut) }
    }
    return undefined
  }

  #learn(rejoins: Rejoins): void {
    const { store, env } = this.context
    if (joinRejoins(store.rejoins, rejoins) === store.rejoins) return
    this.#fence([...this.links], () => {
      store.noteRejoins(rejoins)
      this.#learntAt = env.clock.now()
    })
  }

  /** Makes a change, and closes the links that are not trusted after it. What is on its way there may be renamed. */
  #fence(links: readonly Link[], change: () => void): void {
    const trusted = links.filter((link) => link.progress.known && this.trusts(link))
    change()
    for (const link of trusted.filter((each) => !this.trusts(each))) {
      link.intake.cancel()
      link.channel.close('its group rejoins')
    }
  }

  async #settle(): Promise<void> {
    const { store, committer } = this.context
    const { rejoins } = store
    this.#isSaving = true
    try {
      await committer.checkpointer.save()
      this.#settled = rejoins
      for (const link of this.links) this.#tell(link)
    } catch (error) {
      if (!(error instanceof Refusal)) throw error
    }
    this.#isSaving = false
  }

  #tell(link: Link): void {
    if (this.scope && isOfGateway(link)) return
    const rejoins = this.#concerning(link, this.#settled)
    // A member takes nothing from another before it has heard from it.
    if (rejoins.length === 0 && !(this.scope && link.relation === 'peer')) return
    if (link.progress.known) link.send(link.progress.announce())
    // A peer that skipped the field would miss the origins that it names first, and then misread their numbers.
    link.send({ kind: 'givenUp', dots: givenUpIn(rejoins), rejoins: link.revision ? rejoins : undefined })
  }

  /** Two full nodes speak of all groups, and any other link of its own. */
  #concerning({ member }: Link, rejoins: Rejoins): Rejoins {
    const scope = this.scope ?? groupOf(member)
    return scope ? rejoinsOf(rejoins, scope) : rejoins.filter((each) => each.scope)
  }
}

/** On a cloudlet. A gateway keeps no rejoins but its own group's, so those of the cloudlets below pass it by. */
function isOfGateway({ relation, member }: Link): boolean {
  return relation !== 'peer' && member.scope !== undefined
}

/** What a neighbour still has under its old name after a rejoin. That has been delivered, whatever the cut was. */
function keptBy(link: Link, news: Rejoin): Vector {
  if (!hasHeard(link, news)) return new Vector()
  const followed = givenUpIn(link.rejoins ?? [])
  const held = link.progress.confirmed.dots()
  return Vector.of(held.filter(({ origin }) => followed.get(origin) >= news.origins.get(origin)))
}

function hasHeard({ rejoins = [] }: Link, { epoch }: Rejoin): boolean {
  return rejoins.some((each) => each.epoch >= epoch)
}

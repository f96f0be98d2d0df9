import type { Member } from '#overlay/contact'
import type { Condition, Sighting } from '#overlay/sighting'
import type { Handlers } from '../links/handlers.ts'
import type { Link } from '../links/link.ts'
import type { LinkSet } from '../links/link-set.ts'
import type { Clock } from '../ports/environment.ts'
import { NEWS_MS, type Register, type Testimony } from './register.ts'

const SHARE_MS = 1000
const PER_MESSAGE = 256

const FINE: Condition = { undelivered: 0, warnings: [] }

export function describe(
  { id, name, region, scope, sendOnly, gateway, version }: Member,
  condition: Condition,
  seenMs: number,
): Testimony {
  const { undelivered, warnings } = condition
  return { id, name, region, scope, sendOnly, gateway, version, undelivered, warnings, isLinked: true, seenMs }
}

/**
 * Keeps the register of devices. A node sees the cloudlets that are linked to it. A cloudlet tells its uplink what it
 * sees, and full nodes tell each other. Only changes travel, so a fleet at rest costs nothing.
 */
export class Witness {
  /** For each device, the links by which we know it to be online, and for each link, its devices. */
  readonly #byDevice = new Map<string, Map<Link, Testimony>>()
  readonly #byLink = new WeakMap<Link, Set<string>>()
  readonly #hasSums = new WeakSet<Link>()
  #shareAt = 0

  constructor(
    private readonly self: Member,
    private readonly clock: Clock,
    private readonly links: LinkSet,
    private readonly register: Register,
  ) {}

  readonly handlers: Handlers<'condition' | 'sightings' | 'sightingSums'> = {
    condition: (link, condition) => {
      if (link.relation !== 'uplink' && link.member.scope) this.#seeLink(link, condition)
    },
    sightings: (link, { sightings }) => {
      for (const sighting of sightings) {
        if (link.relation === 'downlink') this.#seeThrough(link, sighting)
        else if (!this.self.scope) this.#hear(link, sighting)
      }
    },
    sightingSums: (link, { sums }) => {
      if (this.self.scope || link.relation !== 'peer') return
      if (!this.#hasSums.has(link)) this.#sendSums(link, this.register.sums())
      send(link, this.register.differingFrom(sums))
    },
  }

  /** What we can see of a device right now. */
  direct(id: string): Testimony | undefined {
    return [...(this.#byDevice.get(id)?.values() ?? [])].at(-1)
  }

  opened(link: Link): void {
    const { relation, member, isCurrent } = link
    if (relation === 'downlink') this.#seeLink(link, FINE)
    else this.register.note(describe(member, FINE, this.clock.timeMs()), member.peer)
    if (!isCurrent || relation === 'downlink') return
    if (relation === 'uplink')
      send(
        link,
        this.register.all.filter(({ turn }) => turn > 0).map((each) => this.#asSeen(each)),
      )
    const sums = this.self.scope ? [] : this.register.sums()
    if (sums.length > 0) this.#sendSums(link, sums)
  }

  closed(link: Link): void {
    const seenMs = Math.round(this.clock.timeMs() - (this.clock.now() - link.liveness.heardAt))
    for (const id of this.#byLink.get(link) ?? []) {
      const last = this.#byDevice.get(id)?.get(link)
      if (last) this.#lose(link, { ...last, isLinked: false, seenMs })
    }
    if (link.relation !== 'downlink') this.register.outlived(link.member.peer, seenMs)
  }

  tick(now: number): void {
    if (now < this.#shareAt) return
    this.#shareAt = now + SHARE_MS
    const news = this.register.takeNews()
    for (const link of news.length > 0 ? this.links.near : []) {
      if (!link.isCurrent || (this.self.scope && link.relation === 'peer')) continue
      send(
        link,
        news.flatMap(({ sighting, from }) => (from === link ? [] : sighting)),
      )
    }
  }

  #seeLink(link: Link, condition: Condition): void {
    this.#see(link, { ...describe(link.member, condition, this.clock.timeMs()), via: this.self.name })
  }

  #seeThrough(link: Link, { witness: _witness, turn: _turn, ...testimony }: Sighting): void {
    const timeMs = this.clock.timeMs()
    const seenMs = Math.min(timeMs, testimony.seenMs - (link.liveness.clockSkewMs ?? 0))
    if (testimony.id === this.self.id || testimony.isForgotten) return
    if (testimony.isLinked) this.#see(link, { ...testimony, seenMs: timeMs })
    else this.#lose(link, { ...testimony, seenMs })
  }

  #see(link: Link, testimony: Testimony): void {
    const { id } = testimony
    const seen = this.#byDevice.get(id) ?? new Map<Link, Testimony>()
    seen.delete(link)
    this.#byDevice.set(id, seen.set(link, testimony))
    this.#byLink.set(link, (this.#byLink.get(link) ?? new Set<string>()).add(id))
    this.register.testify(testimony)
  }

  /** It may have gone to another node, which has said so already. */
  #lose(link: Link, last: Testimony): void {
    const { id } = last
    const wasSeen = this.#byDevice.get(id)?.delete(link) === true
    const [other, old] = [this.direct(id), this.register.get(id)]
    if (!other) this.#byDevice.delete(id)
    const isLatest =
      !old ||
      (wasSeen
        ? old.witness === this.self.peer
        : !old.isLinked && !old.isForgotten && old.seenMs + NEWS_MS < last.seenMs)
    if (isLatest) this.register.testify(other ?? last)
  }

  /** A witness that has lost a device does not know that we have it. */
  #hear(link: Link, sighting: Sighting): void {
    this.register.merge(sighting, link)
    const direct = this.direct(sighting.id)
    if (direct && !this.register.get(sighting.id)?.isLinked)
      this.register.testify({ ...direct, seenMs: this.clock.timeMs() })
  }

  /** What an earlier run of ours saw is over. */
  #asSeen(sighting: Sighting): Sighting {
    return { ...sighting, isLinked: this.#byDevice.has(sighting.id) }
  }

  #sendSums(link: Link, sums: readonly number[]): void {
    this.#hasSums.add(link)
    link.send({ kind: 'sightingSums', sums })
  }
}

function send(link: Link, sightings: readonly Sighting[]): void {
  for (let start = 0; start < sightings.length; start += PER_MESSAGE) {
    link.send({ kind: 'sightings', sightings: sightings.slice(start, start + PER_MESSAGE) })
  }
}

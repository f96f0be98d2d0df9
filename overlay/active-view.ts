import type { Contact, Member, PeerId } from './contact.ts'
import { NEAR_SIZE } from './proximity.ts'
import type { Site } from './site.ts'

/** The active view. HyParView's paper uses 5 for 10,000 nodes. */
export const ACTIVE_SIZE = 5
/** A node that only dials out loads the few that can be dialled, so it keeps fewer neighbours. */
const GUEST_ACTIVE_SIZE = 3
/** A node with fewer neighbours than this asks at high priority. No node evicts it below this many random ones. */
export const FEW = 2

/** How many neighbours a node has, and how many of those are random. */
export interface Degree {
  readonly all: number
  readonly random: number
}

export interface Neighbour {
  readonly member: Member
  /** Whether it was chosen for a short round trip. */
  readonly near: boolean
  degree: Degree
  rttMs: number | undefined
}

/** A node without addresses. It cannot be dialled, and so does not count towards the size of a view. */
export function isGuest(contact: Contact): boolean {
  return contact.addresses.length === 0
}

/** A node's neighbours within its group. */
export class ActiveView extends Map<PeerId, Neighbour> {
  readonly capacity: number

  constructor(
    self: Member,
    private readonly site: Site,
    private readonly isBusy: (peer: PeerId) => boolean,
  ) {
    super()
    this.capacity = isGuest(self) ? GUEST_ACTIVE_SIZE : ACTIVE_SIZE
  }

  get degree(): Degree {
    let random = 0
    for (const { near } of this.values()) if (!near) random++
    return { all: this.size, random }
  }

  get members(): Member[] {
    return Array.from(this.values(), ({ member }) => member)
  }

  /** A metered link is kept only while it is needed, so it takes no place either. */
  get counted(): Neighbour[] {
    return [...this.values()].filter(({ member }) => !isGuest(member) && !this.site.isCostly(member))
  }

  get hasRoom(): boolean {
    return this.size < this.capacity || this.counted.length < this.capacity
  }

  /** Those that may be evicted. One that carries a diff keeps its place until that is over. */
  get evictable(): Neighbour[] {
    return this.counted.filter(({ member, degree }) => degree.all > FEW && !this.isBusy(member.peer))
  }

  /** The neighbours that can be dropped without leaving either end short of random links. */
  get spare(): Neighbour[] {
    const { random } = this.degree
    return this.evictable.filter(({ near, degree }) => near || (random > FEW && degree.random > FEW))
  }

  /** What a new near neighbour would replace: nobody where there is room for one, and nothing if none can go. */
  get replaceable(): Neighbour | 'nobody' | undefined {
    const { all, random } = this.degree
    const isFullOfNear = all - random >= Math.min(NEAR_SIZE, this.capacity - FEW)
    if (this.hasRoom && !isFullOfNear) return random >= FEW ? 'nobody' : undefined
    const candidates = this.spare.filter(({ near, rttMs }) => rttMs !== undefined && (near || !isFullOfNear))
    return candidates.sort((a, b) => (b.rttMs ?? 0) - (a.rttMs ?? 0))[0]
  }

  /** The round trip that a new near neighbour has to beat. */
  get rttToBeat(): number {
    const replaceable = this.replaceable
    if (replaceable !== 'nobody') return replaceable?.rttMs ?? 0
    return Math.max(0, ...this.counted.map(({ rttMs }) => rttMs ?? 0)) / 2
  }
}

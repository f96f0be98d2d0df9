import { isSameScope } from '#crdt/scope'
import type { ActiveView } from './active-view.ts'
import type { AddressBook, Need, Target } from './address-book.ts'
import type { Contact, Member } from './contact.ts'
import type { MessageOf } from './messages.ts'
import type { Site } from './site.ts'

/**
 * Tells membership when a dial across a metered link is worth its price: only while the node may be cut off. A metered
 * node cannot tell that by its neighbours, which may all be on its own site. So it searches after a start, after losing
 * such a link and after a change of root, until a node of another site has answered.
 */
export class Fares {
  #isUnsure: boolean
  #wasServed = false

  constructor(
    private readonly self: Member,
    private readonly site: Site,
    private readonly active: ActiveView,
    private readonly book: AddressBook,
    /** Whether a cloudlet has its way to a full node, and so needs no peer beyond its site. */
    private readonly isServed: () => boolean,
  ) {
    this.#isUnsure = self.metered === true
  }

  get isSearching(): boolean {
    return this.#isUnsure && !this.isServed()
  }

  /** A node that is not metered itself pays only when it is all alone. */
  get mayPay(): boolean {
    return this.isSearching || (this.active.size === 0 && !this.isServed())
  }

  /** Says whether a search has begun. The peers of a cloudlet that has lost its uplink may be all that it has now. */
  tick(now: number): boolean {
    const isStranded = this.#wasServed && !this.isServed() && this.self.metered === true
    this.#wasServed = this.isServed()
    if (!isStranded) return false
    this.#isUnsure = true
    this.book.retryAll(now)
    return true
  }

  /** There is reason to think that we are cut off. Says whether a search has begun. */
  doubt(now: number): boolean {
    if (!this.self.metered || this.#isUnsure) return false
    this.#isUnsure = true
    if (this.isSearching) this.book.hasten(() => true, now)
    return true
  }

  /** `member` has taken us, or is in our tree. A metered one may be as cut off as we are, so a better one is tried too. */
  reached(member: Member): void {
    if (!this.site.isCostly(member)) return
    const others = this.book.passive.filter((contact) => this.site.isCostly(contact))
    this.#isUnsure &&= isSameScope(member.scope, this.self.scope)
      ? member.metered === true && others.some(({ metered }) => !metered)
      : others.length > 0
  }

  /** For a costly caller that is not known to be on another island. */
  accepts({ member, degree, intent }: MessageOf<'hello'>): boolean {
    const isSearching = member.metered === true && intent === 'high'
    return isSearching || degree.all === 0 || this.active.size === 0 || intent === 'join'
  }

  needOf(target: Target): Need {
    if (this.site.isCostly(target) && (this.self.metered || this.isServed()) && !this.mayPay) return 'costly'
    return this.active.size === 0 ? 'isolated' : 'usual'
  }

  /** Those of `contacts` that are worth a dial. A costly one is so only while no other dial is pending. */
  worthDialling(contacts: readonly Contact[], isAnyPending: boolean): readonly Contact[] {
    const free = contacts.filter((contact) => !this.site.isCostly(contact))
    if ((free.length > 0 && !this.isSearching) || isAnyPending || !this.mayPay) return free
    const unmetered = contacts.filter((contact) => !contact.metered && !free.includes(contact))
    return unmetered.length > 0 ? unmetered : contacts
  }
}

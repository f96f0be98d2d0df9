import { holdsAll, isSameScope, type Scope } from '#crdt/scope'
import { type Contact, toContact, toLasting } from './contact.ts'
import { type Rank, serves } from './relation.ts'

/** The contact heard of longest ago is forgotten beyond this. */
const MAX_CONTACTS = 4096
/** Two versions of a contact would otherwise chase each other round the overlay for ever, each being news in turn. */
const RETELL_MS = 60_000

/**
 * Nodes of other scopes than ours. With it, any node can point a newcomer to its group and to an uplink,
 * and a client to the holders of a key.
 */
export class Directory {
  readonly #contacts = new Map<string, Contact>()
  /**
   * When each version of a contact was last passed on. While this is full, nothing more is. A version names its
   * run, so a node that goes back to an earlier scope or address is news again.
   */
  readonly #told = new Map<string, number>()

  constructor(private readonly scope: Scope) {}

  /** Returns those that are news. */
  learn(contacts: readonly Contact[], now: number): Contact[] {
    for (const [version, at] of this.#told) {
      if (now - at < RETELL_MS) break
      this.#told.delete(version)
    }
    const news: Contact[] = []
    for (const contact of contacts.map(toContact)) {
      if (isSameScope(contact.scope, this.scope) || (contact.addresses.length === 0 && !contact.api)) continue
      const version = JSON.stringify(contact)
      const known = this.#contacts.get(contact.id)
      const differs = !known || JSON.stringify(toLasting(known)) !== JSON.stringify(toLasting(contact))
      if (differs && !this.#told.has(version) && this.#told.size < 4 * MAX_CONTACTS) {
        this.#told.set(version, now)
        news.push(contact)
      }
      this.#contacts.delete(contact.id)
      this.#contacts.set(contact.id, contact)
    }
    for (const id of this.#contacts.keys()) {
      if (this.#contacts.size <= MAX_CONTACTS) break
      this.#contacts.delete(id)
    }
    return news
  }

  /** The latest heard of, first. */
  latest(count: number, wanted: (contact: Contact) => boolean = () => true): Contact[] {
    return [...this.#contacts.values()].filter(wanted).slice(-count).reverse()
  }

  gatewaysFor(lower: Rank, count: number): Contact[] {
    return this.latest(count, (contact) => contact.gateway === true && serves(contact, lower))
  }

  ofScope(scope: Scope, count: number): Contact[] {
    return this.latest(count, (contact) => isSameScope(contact.scope, scope))
  }

  holding(buckets: Scope, count: number): Contact[] {
    return this.latest(count, (contact) => holdsAll(contact.scope, buckets))
  }
}

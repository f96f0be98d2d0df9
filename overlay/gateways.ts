import { retryMs, type Target, targetKey } from './address-book.ts'
import type { Random } from './chance.ts'
import { type Contact, toContact } from './contact.ts'

const MAX_GATEWAYS = 8
/** How long a gateway is passed over after it could take none of our writes. */
const AVOID_MS = 60_000
/** A call that is answered costs a handshake, so the pauses after such calls grow this much faster. */
const ANSWERED = 8

interface Known {
  contact: Contact
  /** Since when it has been silent, or too far away. */
  uselessSince: number
  dueAt: number
  hasServed: boolean
}

/** The gateways that could serve a cloudlet, and when each is worth a call. */
export class Gateways {
  readonly #known = new Map<string, Known>()

  constructor(private readonly random: Random) {}

  has({ id }: Target): boolean {
    return id !== undefined && this.#known.has(id)
  }

  /** Another run or address is worth a call at once. */
  learn(contact: Contact, now: number): void {
    const known = this.#known.get(contact.id)
    const isNews =
      !known ||
      targetKey(known.contact) !== targetKey(contact) ||
      (contact.peer ?? known.contact.peer) !== known.contact.peer
    if (!isNews || contact.addresses.length === 0) return
    this.#known.set(contact.id, {
      contact: toContact(contact),
      uselessSince: now,
      dueAt: now,
      hasServed: known?.hasServed ?? false,
    })
    const strangers = [...this.#known].filter(([, { hasServed }]) => !hasServed)
    if (this.#known.size > MAX_GATEWAYS) this.#known.delete((strangers[0] ?? [contact.id])[0])
  }

  forget(id: string): void {
    this.#known.delete(id)
  }

  /** One that has served us comes first. */
  due(now: number, isBusy: (target: Target) => boolean): Contact | undefined {
    const due = [...this.#known.values()].filter(({ contact, dueAt }) => dueAt <= now && !isBusy(contact))
    return (due.find(({ hasServed }) => hasServed) ?? due[0])?.contact
  }

  /** It was our uplink until now. */
  lost(id: string, now: number): void {
    const known = this.#known.get(id)
    if (known) Object.assign(known, { hasServed: true, uselessSince: now })
  }

  /** A call came to nothing. Another site's gateway, which may never be in reach, is soon tried only rarely. */
  failed({ id }: Target, hasAnswered: boolean, isAlone: boolean, now: number): void {
    const known = this.#known.get(id ?? '')
    if (!known) return
    const need = hasAnswered ? 'costly' : isAlone ? 'isolated' : known.hasServed ? 'seed' : 'costly'
    known.dueAt = now + retryMs(need, (now - known.uselessSince) * (hasAnswered ? ANSWERED : 1), this.random)
  }

  avoid(id: string, now: number): void {
    const known = this.#known.get(id)
    if (known) known.dueAt = now + AVOID_MS
  }

  /** We have no uplink, so any will do. */
  retryAll(now: number): void {
    for (const known of this.#known.values()) known.dueAt = Math.min(known.dueAt, now)
  }

  saved(): Contact[] {
    return Array.from(this.#known.values(), ({ contact }) => contact)
  }
}

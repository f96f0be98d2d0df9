import { isSameScope, type Scope } from '#crdt/scope'
import { jitter, pick, type Random, sample } from './chance.ts'
import { type Contact, toContact } from './contact.ts'

/** HyParView's passive view, sized in its paper for 10,000 nodes. */
const PASSIVE_SIZE = 30
const LOST_SIZE = 30

/** A silent target is tried again after a quarter of the time that it has been silent, within these bounds. */
const RETRY_MS = { least: 500, isolated: 5000, seed: 15_000, lost: 120_000, costly: 900_000 }
/** A seed that proved to be in our own tree is asked again this rarely, as each probe costs a handshake. */
const RECHECK_MS = { free: 300_000, costly: 6 * 3_600_000 }

/** How urgently a node needs a target: it is alone, or has company, or needs nothing that it would have to pay for. */
export type Need = 'isolated' | 'usual' | 'costly'

/** Somewhere to dial. A seed has no id until it answers. */
export interface Target {
  readonly id?: string | undefined
  readonly addresses: readonly string[]
  readonly metered?: boolean | undefined
}

interface Probe {
  id: string | undefined
  readonly addresses: readonly string[]
  metered?: boolean | undefined
  readonly seed: boolean
  /** Of another scope, and so not ours to save. */
  readonly foreign?: true
  silentSince: number
  dueAt: number
}

export function retryMs(need: Need | 'seed', silentMs: number, random: Random): number {
  const most = RETRY_MS[need === 'usual' ? 'lost' : need]
  return jitter(random, Math.min(most, Math.max(RETRY_MS.least, silentMs / 4)))
}

export function targetKey(target: Target): string {
  return target.addresses.join()
}

/**
 * Whom a node could dial: the passive view, and beyond the paper, its seeds and the peers it has lost.
 * HyParView forgets a peer that fails, so two sides of a long partition would never meet again.
 */
export class AddressBook {
  readonly #passive = new Map<string, Contact>()
  readonly #probes = new Map<string, Probe>()

  constructor(
    private readonly random: Random,
    /** Of the nodes that this book is for. */
    private readonly scope: Scope,
    /** Our own node and our neighbours, which have no place here. */
    private readonly isKnown: (id: string) => boolean,
  ) {}

  get passive(): Contact[] {
    return [...this.#passive.values()]
  }

  addSeed(address: string, now: number, dueAt: number): void {
    this.#probes.set(address, { id: undefined, addresses: [address], seed: true, silentSince: now, dueAt })
  }

  /** Calls on a node of any scope until it has answered once. */
  addVisit({ id, addresses, metered }: Target, now: number): void {
    this.#probes.set(targetKey({ addresses }), {
      id,
      addresses,
      metered,
      seed: false,
      foreign: true,
      silentSince: now,
      dueAt: now,
    })
  }

  /** Notes contacts that others speak of. Hearsay does not revive one that we found dead ourselves. */
  learn(contacts: readonly Contact[]): void {
    for (const contact of contacts) {
      if (contact.addresses.length === 0 || this.isKnown(contact.id)) continue
      if (!isSameScope(contact.scope, this.scope)) continue
      if (this.#probes.get(targetKey(contact))?.seed === false) continue
      const evicted =
        this.#passive.size >= PASSIVE_SIZE &&
        !this.#passive.has(contact.id) &&
        pick(this.random, [...this.#passive.keys()])
      if (evicted) this.#passive.delete(evicted)
      this.#passive.set(contact.id, toContact(contact))
    }
  }

  /** Takes out a node that has become a neighbour. */
  remove(id: string): void {
    this.#passive.delete(id)
    for (const [key, probe] of this.#probes) {
      if (probe.id !== id) continue
      if (probe.seed) probe.silentSince = Number.POSITIVE_INFINITY
      else this.#probes.delete(key)
    }
  }

  /** The node at `addresses` is of no use to this book. */
  forget(addresses: readonly string[]): void {
    for (const address of addresses) this.#probes.delete(address)
  }

  /** `contact` answered at `target`. If it is `settled`, in our tree or about to be, it needs no more probing. */
  answered(target: Target, contact: Contact, settled: boolean, isCostly: boolean, now: number): void {
    if (target.id !== undefined) this.#passive.delete(target.id)
    const probe = this.#probes.get(targetKey(target))
    if (probe) {
      probe.id = contact.id
      probe.metered = contact.metered
      probe.dueAt = now + jitter(this.random, settled ? RECHECK_MS[isCostly ? 'costly' : 'free'] : RETRY_MS.isolated)
      if (settled) probe.silentSince = probe.dueAt
      if (settled && !probe.seed) this.#probes.delete(targetKey(target))
    }
    this.learn([contact])
  }

  /** `target` did not answer, or a neighbour vanished. */
  lost(target: Target, need: Need, now: number): void {
    if (target.id !== undefined) this.#passive.delete(target.id)
    if (target.addresses.length === 0) return
    const key = targetKey(target)
    if (target.id !== undefined && this.isKnown(target.id) && !this.#probes.has(key)) return
    const probe = this.#probes.get(key) ?? { ...target, id: target.id, seed: false, silentSince: now, dueAt: now }
    probe.silentSince = Math.min(probe.silentSince, now)
    probe.dueAt = now + retryMs(need === 'usual' && probe.seed ? 'seed' : need, now - probe.silentSince, this.random)
    this.#probes.set(key, probe)
    // Evicting at random keeps some of every age: the oldest may be the only ones beyond a partition.
    const lost = [...this.#probes].filter(([, each]) => !each.seed)
    if (lost.length > LOST_SIZE) this.#probes.delete(pick(this.random, lost)?.[0] ?? key)
  }

  /** The root changed, which is how a partition looks from inside: look at the seeds again soon. */
  hasten(isWanted: (target: Target) => boolean, now: number): void {
    for (const probe of this.#probes.values()) {
      if (probe.seed && isWanted(probe)) probe.dueAt = Math.min(probe.dueAt, now + this.random() * RETRY_MS.seed)
    }
  }

  /** Those that were silent may be back, and are needed now. */
  retryAll(now: number): void {
    for (const probe of this.#probes.values()) probe.dueAt = Math.min(probe.dueAt, now)
  }

  /** The seed or lost peer that has waited longest for its turn. */
  dueProbe(now: number, busy: (target: Target) => boolean): Target | undefined {
    let first: Probe | undefined
    for (const probe of this.#probes.values()) {
      if (probe.dueAt > now || (first && first.dueAt <= probe.dueAt) || busy(probe)) continue
      if (probe.id === undefined || !this.isKnown(probe.id)) first = probe
    }
    return first && { id: first.id, addresses: first.addresses, metered: first.metered }
  }

  sample(count: number): Contact[] {
    return sample(this.random, this.#passive.values(), count)
  }

  /** What is worth keeping across a restart. */
  saved(): Contact[] {
    const lost = [...this.#probes.values()].flatMap(({ id, addresses, metered, seed, foreign }) =>
      id && !seed && !foreign ? [{ id, addresses, scope: this.scope, metered }] : [],
    )
    return [...this.passive, ...lost]
  }
}

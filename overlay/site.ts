import type { Contact, Member, PeerId } from './contact.ts'

/** The oldest is forgotten beyond this. */
const MAX_PEERS = 256

/**
 * Knows which nodes are on our own site, and so which links cost money: all of a metered node's, except to those that it
 * has found on its local network. An address would prove nothing, since a tunnel or a proxy makes any node look near.
 */
export class Site {
  /** Where each was found, if it listens. */
  readonly #peers = new Map<PeerId, string | undefined>()

  constructor(private readonly self: Member) {}

  /** Says whether that is news. */
  add(peer: PeerId, address: string | undefined): boolean {
    const [oldest = peer] = this.#peers.keys()
    const known = this.#peers.get(peer)
    const isNews = !this.#peers.has(peer) || (address !== undefined && address !== known)
    this.#peers.delete(peer)
    if (this.#peers.set(peer, address ?? known).size > MAX_PEERS) this.#peers.delete(oldest)
    return isNews
  }

  has(peer: PeerId): boolean {
    return this.#peers.has(peer)
  }

  isCostly({ peer, addresses, metered }: Pick<Contact, 'peer' | 'addresses' | 'metered'>): boolean {
    if (!this.self.metered && !metered) return false
    if (peer !== undefined && this.#peers.has(peer)) return false
    return ![...this.#peers.values()].some((address) => address !== undefined && addresses.includes(address))
  }
}

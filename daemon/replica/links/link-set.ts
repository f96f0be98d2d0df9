import type { PeerId } from '#overlay/contact'
import type { Link } from './link.ts'

const SAMPLE_BELOW = 16

/** A node's open links. A hub has thousands, so each way of finding some has an index. */
export class LinkSet implements Iterable<Link> {
  /** To our group and our uplink: always few. */
  near: readonly Link[] = []
  /** To the cloudlets that we serve. */
  readonly below = new Set<Link>()
  readonly #byPeer = new Map<PeerId, Link>()
  readonly #byNode = new Index()
  readonly #byBucket = new Index()

  get size(): number {
    return this.#byPeer.size
  }

  get peers(): Link[] {
    return this.near.filter(({ relation }) => relation === 'peer')
  }

  /** The near ones, and enough of the others to go by. */
  get sample(): readonly Link[] {
    if (this.below.size === 0) return this.near
    const sample = [...this.near]
    for (const link of this.below) if (sample.push(link) >= this.near.length + SAMPLE_BELOW) break
    return sample
  }

  [Symbol.iterator](): Iterator<Link> {
    return this.#byPeer.values()
  }

  has(peer: PeerId): boolean {
    return this.#byPeer.has(peer)
  }

  get(peer: PeerId): Link | undefined {
    return this.#byPeer.get(peer)
  }

  /** More than one while an old run has yet to be missed, or if the node has a clone. */
  toNode(id: string): Link[] {
    return [...this.#byNode.get(id)]
  }

  /** The cloudlets below that receive `bucket`. */
  holding(bucket: string): Iterable<Link> {
    return this.#byBucket.get(bucket)
  }

  add(link: Link): void {
    const { peer, id, scope = [] } = link.member
    this.#byPeer.set(peer, link)
    this.#byNode.add(id, link)
    if (link.relation !== 'downlink') this.near = [...this.near, link]
    else this.below.add(link)
    for (const bucket of this.below.has(link) ? scope : []) this.#byBucket.add(bucket, link)
  }

  delete(link: Link): void {
    const { peer, id, scope = [] } = link.member
    this.#byPeer.delete(peer)
    this.#byNode.delete(id, link)
    if (!this.below.delete(link)) this.near = this.near.filter((each) => each !== link)
    for (const bucket of scope) this.#byBucket.delete(bucket, link)
  }
}

class Index {
  readonly #links = new Map<string, Set<Link>>()

  get(name: string): Iterable<Link> {
    return this.#links.get(name) ?? []
  }

  add(name: string, link: Link): void {
    this.#links.set(name, (this.#links.get(name) ?? new Set<Link>()).add(link))
  }

  delete(name: string, link: Link): void {
    const links = this.#links.get(name)
    if (links?.delete(link) && links.size === 0) this.#links.delete(name)
  }
}

import type { PeerId } from './contact.ts'
import { type Candidate, type MessageOf, type Send, send } from './messages.ts'

/** A winner takes up its role after this long, so that a tree in flux does not make many of them. */
const SETTLE_MS = 700
const MAX_ROLES = 1024

/** What an election needs to know of the tree that it runs on. */
export interface Branches {
  readonly parent: PeerId | undefined
  readonly isRoot: boolean
  isChild(peer: PeerId): boolean
}

type Slate = ReadonlyMap<string, Candidate>

/** Full nodes come before cloudlets, and free links before metered ones. Then whoever has the role keeps it. */
function isBetter(a: Candidate, b: Candidate): boolean {
  if (a.full !== b.full) return a.full
  if (!a.metered !== !b.metered) return !a.metered
  return a.sitting === b.sitting ? a.peer < b.peer : a.sitting
}

/**
 * Elects one node for each role, such as a region's broker. The best candidate of each subtree goes up the
 * tree and the root's verdict comes down, on change only. So a dead winner is replaced as soon as its link
 * is missed, and an idle cluster sends nothing. For a moment a role may have two holders, or none.
 */
export class Election {
  #elected: Slate = new Map()
  /** The roles that we stand for, and since when we have been winning each. */
  readonly #standing = new Map<string, number | undefined>()
  readonly #heard = new Map<PeerId, MessageOf<'nominate' | 'elected'>>()
  /** What each branch was last told, as text. */
  readonly #told = new Map<PeerId, string>()

  constructor(
    private readonly self: Pick<Candidate, 'id' | 'peer' | 'full' | 'metered'>,
    private readonly tree: Branches,
  ) {}

  winner(role: string): Candidate | undefined {
    return this.#elected.get(role)
  }

  /** Whether we have won `role`, and for long enough to act on it. */
  holds(role: string, now: number): boolean {
    return now - (this.#standing.get(role) ?? now) >= SETTLE_MS
  }

  stand(role: string, standing: boolean): void {
    if (!standing) this.#standing.delete(role)
    else if (!this.#standing.has(role)) this.#standing.set(role, undefined)
  }

  receive(from: PeerId, message: MessageOf<'nominate' | 'elected'>): void {
    this.#heard.set(from, message)
  }

  remove(peer: PeerId): void {
    this.#heard.delete(peer)
    this.#told.delete(peer)
  }

  /**
   * Counts again. Call it after any change to the tree, to the candidates or to the time.
   * `listeners` are the neighbours outside the tree that want to hear the verdict.
   */
  update(neighbours: readonly PeerId[], listeners: readonly PeerId[], hasCompany: boolean, now: number): Send[] {
    const { parent, isRoot } = this.tree
    const own = [...this.#standing.keys()].map((role) => ({ role, ...this.self, sitting: this.holds(role, now) }))
    const below = neighbours.flatMap((peer) => {
      const heard = this.#heard.get(peer)
      return heard?.kind === 'nominate' && this.tree.isChild(peer) ? heard.candidates : []
    })
    const nominees = bestOf([...own, ...below])
    // Between parents, the last verdict stands.
    const verdict = parent === undefined ? undefined : this.#heard.get(parent)
    if (isRoot) this.#elected = nominees
    else if (verdict?.kind === 'elected') this.#elected = bestOf(verdict.candidates)

    for (const [role, since] of this.#standing) {
      // To win alone gives no claim against those who have won in company.
      const winning = hasCompany && this.#elected.get(role)?.peer === this.self.peer
      this.#standing.set(role, winning ? (since ?? now) : undefined)
    }
    return neighbours.flatMap((peer) => {
      if (peer === parent) return this.#tell(peer, 'nominate', nominees)
      return this.tree.isChild(peer) || listeners.includes(peer) ? this.#tell(peer, 'elected', this.#elected) : []
    })
  }

  /** Sends a slate, unless it is what `peer` last had from us. */
  #tell(peer: PeerId, kind: 'nominate' | 'elected', slate: Slate): Send[] {
    const candidates = [...slate.values()].slice(0, MAX_ROLES)
    const text = candidates.reduce((all, each) => `${all} ${each.role} ${each.peer} ${each.sitting}`, kind as string)
    if (this.#told.get(peer) === text) return []
    this.#told.set(peer, text)
    return [send(peer, { kind, candidates })]
  }
}

function bestOf(candidates: readonly Candidate[]): Slate {
  const slate = new Map<string, Candidate>()
  for (const candidate of candidates) {
    const rival = slate.get(candidate.role)
    if (!rival || isBetter(candidate, rival)) slate.set(candidate.role, candidate)
  }
  return slate
}

export function brokerRole(region: string): string {
  return `broker ${region}`
}

import type { Dot, Origin } from './dot.ts'
import type { ReadonlyVector } from './vector.ts'

/** Of one stamper. More are kept of the recent ones than of the old. */
const MAX_STAMPS = 48
const MAX_CHAINS = 8

/** What an operation without writes says of its own past, so that its one dot can stand for all of that. */
export interface Stamp {
  /** What it covers beyond the stamper's previous stamp. */
  readonly covers: ReadonlyVector
  /** How many operations it covers in all. This orders the stamps of different brokers without a clock. */
  readonly weight: number
}

/** The stamps of one origin, in order. Each covers all that the earlier ones do. */
export interface Chain {
  readonly origin: Origin
  readonly stamps: ReadonlyArray<Stamp & { readonly seq: number }>
}

/**
 * The stamps that a node remembers. Forgetting is always safe: a stamp covers at least what we know it to,
 * so the worst outcome is a token that waits a little longer.
 */
export type StampHistory = readonly Chain[]

export function withStamp(history: StampHistory, { origin, seq }: Dot, { covers, weight }: Stamp): StampHistory {
  const earlier = history.find((chain) => chain.origin === origin)?.stamps ?? []
  return withChain(history, { origin, stamps: thin([...earlier, { seq, covers, weight }]) })
}

export function joinHistories(ours: StampHistory, theirs: StampHistory): StampHistory {
  const reach = (chain: Chain | undefined): number => chain?.stamps.at(-1)?.seq ?? 0
  return theirs
    .filter((chain) => reach(chain) > reach(ours.find(({ origin }) => origin === chain.origin)))
    .reduce(withChain, ours)
}

/** Makes room by dropping the chain that ended earliest. */
function withChain(history: StampHistory, chain: Chain): StampHistory {
  const end = ({ stamps }: Chain): number => stamps.at(-1)?.weight ?? 0
  return [chain, ...history.filter(({ origin }) => origin !== chain.origin)]
    .sort((a, b) => end(b) - end(a))
    .slice(0, MAX_CHAINS)
}

/** Folds one stamp into the next: the one whose loss delays tokens least, for its age. */
function thin(stamps: Chain['stamps']): Chain['stamps'] {
  if (stamps.length <= MAX_STAMPS) return stamps
  const weightAt = (index: number): number => stamps.at(index)?.weight ?? 0
  const loss = (index: number): number =>
    (weightAt(index + 1) - weightAt(index - 1)) / (weightAt(-1) - weightAt(index + 1) + 1)
  let least = 1
  for (let index = 2; index < stamps.length - 1; index++) if (loss(index) < loss(least)) least = index
  const [dropped, next] = [stamps[least], stamps[least + 1]]
  return dropped && next
    ? stamps.toSpliced(least, 2, { ...next, covers: dropped.covers.clone().join(next.covers) })
    : stamps
}

/** The index of the earliest stamp in `chain` that covers `dot`, or -1. */
function earliestCover({ origin, stamps }: Chain, dot: Dot): number {
  return stamps.findIndex((stamp) => (dot.origin === origin ? stamp.seq >= dot.seq : stamp.covers.covers(dot)))
}

export function isStamped(history: StampHistory, dot: Dot): boolean {
  return history.some((chain) => earliestCover(chain, dot) !== -1)
}

/**
 * Brings `dots` down to `limit` where the stamps allow, without losing any of their past.
 *
 * A stamp stands for more than the session saw, and the session will wait for that too. So as few dots as
 * possible are replaced, by the earliest stamp that will do: a session that read old data waits for nothing.
 */
export function shorten(history: StampHistory, dots: readonly Dot[], limit: number): readonly Dot[] {
  if (dots.length <= limit) return dots
  const needed = dots.length - limit + 1
  let best: { replaced: number; weight: number; dots: Dot[] } | undefined
  for (const chain of history) {
    const covers = dots.map((dot) => earliestCover(chain, dot))
    const found = covers.filter((index) => index !== -1).sort((a, b) => a - b)
    const replaced = Math.min(needed, found.length)
    const index = found[replaced - 1] ?? -1
    const stamp = chain.stamps[index]
    if (!stamp || replaced < 2) continue
    if (best && (replaced < best.replaced || (replaced === best.replaced && stamp.weight >= best.weight))) continue
    const rest = dots.filter((_, at) => covers[at] === -1 || (covers[at] ?? 0) > index)
    best = { replaced, weight: stamp.weight, dots: [{ origin: chain.origin, seq: stamp.seq }, ...rest] }
  }
  return best ? shorten(history, best.dots, limit) : dots
}

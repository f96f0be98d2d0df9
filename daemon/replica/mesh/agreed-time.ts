import type { Link } from '../links/link.ts'
import type { LinkSet } from '../links/link-set.ts'

/**
 * The time that has surely passed: the earliest of our clock and our neighbours'. A node of a cluster that has
 * no neighbour to compare with knows of none. So one wrong clock can hide a key on its own node, but not free it.
 * The cloudlets below count as one, by their median, since among thousands some clock is always behind.
 */
export function agreedTimeMs(ownMs: number, links: LinkSet, hasPeers: boolean): number {
  if (hasPeers && links.size === 0) return Number.NEGATIVE_INFINITY
  const timeOf = ({ liveness }: Link): number => liveness.reportedTimeMs ?? Number.NEGATIVE_INFINITY
  const below = Float64Array.from(links.below, timeOf).sort()
  return Math.min(ownMs, ...links.near.map(timeOf), below[(below.length - 1) >> 1] ?? ownMs)
}

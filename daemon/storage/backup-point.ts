import { createHash } from 'node:crypto'
import { Refusal } from '#crdt/errors'
import { isSameScope } from '#crdt/scope'
import { scope } from '#overlay/contact'
import { decode, encode, Malformed, optional, shortText, struct, type TypeOf, uint, vector } from '#overlay/shape'

/** The state that a backup has saved, and so where the next increment starts. It gives away no secret. */
const point = struct({
  /** A hash of the cluster key. */
  cluster: shortText,
  node: shortText,
  buckets: scope,
  sendOnly: scope,
  /** A hash of the rejoins that a cloudlet has gone through, if any. */
  rejoins: optional(shortText),
  vector,
  /** Names the chain, by the state that its full backup has saved. */
  chain: shortText,
  /** How many files come before this one in the chain. */
  depth: uint,
})

export type BackupPoint = TypeOf<typeof point>
export type SavedState = Omit<BackupPoint, 'chain' | 'depth'>

/** A difference that no increment can bridge. */
export type Break = 'cluster' | 'node' | 'buckets' | 'rejoin'

export function breakBetween(a: SavedState, b: SavedState): Break | undefined {
  if (a.cluster !== b.cluster) return 'cluster'
  if (a.node !== b.node) return 'node'
  if (!isSameScope(a.buckets, b.buckets) || !isSameScope(a.sendOnly, b.sendOnly)) return 'buckets'
  return a.rejoins === b.rejoins ? undefined : 'rejoin'
}

/** Full backups of one state can stand in for each other, so they start the same chain. */
export function chainFrom({ cluster, node, buckets, sendOnly, rejoins, vector }: SavedState): string {
  return hashOf(
    JSON.stringify([cluster, node, buckets, sendOnly, rejoins, Array.from(vector.entries(), String).sort()]),
  )
}

export function hashOf(text: string): string {
  return createHash('sha256').update(`backup ${text}`).digest('hex').slice(0, 16)
}

/** As `since` in a request. */
export function formatPoint(value: BackupPoint): string {
  return Buffer.from(encode(point, value)).toString('base64')
}

export function parsePoint(text: string): BackupPoint {
  try {
    return decode(point, Buffer.from(text, 'base64'))
  } catch (error) {
    if (!(error instanceof Malformed)) throw error
    throw new Refusal(
      'invalid',
      '"since" does not describe a backup. "coppice backup FILE --since EARLIER" makes it from the earlier file.',
    )
  }
}

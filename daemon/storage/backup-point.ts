import { createHash } from 'node:crypto'
import { Refusal } from '#crdt/errors'
import { isSameScope } from '#crdt/scope'
import { scope } from '#overlay/contact'
import { decode, encode, Malformed, optional, shortText, struct, type TypeOf, vector } from '#overlay/shape'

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
})

export type BackupPoint = TypeOf<typeof point>

/** A difference that no increment can bridge. */
export type Break = 'cluster' | 'node' | 'buckets' | 'rejoin'

export function breakBetween(a: BackupPoint, b: BackupPoint): Break | undefined {
  if (a.cluster !== b.cluster) return 'cluster'
  if (a.node !== b.node) return 'node'
  if (!isSameScope(a.buckets, b.buckets) || !isSameScope(a.sendOnly, b.sendOnly)) return 'buckets'
  return a.rejoins === b.rejoins ? undefined : 'rejoin'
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

import type { Dot } from '#crdt/dot'
import { trim } from '#crdt/trim'
import type { ReadonlyVector } from '#crdt/vector'
import { bucketsWrittenBy } from '#crdt/writers'
import { entryOf, type OperationEntry, operationOf, type PatchEntry } from './entry.ts'
import { bucketsPatchedBy, patchOf, trimPatch } from './patch.ts'

/** What of a node's state concerns one cloudlet below it. */
export interface Projection {
  /** The last write of each origin to its buckets. It is kept up to date. */
  readonly writers: ReadonlyVector
  /** Those writes that the log cannot supply. */
  floor(): ReadonlyVector
  /** The earliest dots at which `has` may lack one. */
  lacking(has: ReadonlyVector): Dot[]
}

/** From a node to a cloudlet with fewer buckets. */
export interface Descent {
  readonly kind: 'downlink'
  readonly scope: readonly string[]
  /** Absent for a cloudlet of format 1, which must hear of every operation. */
  readonly projection: Projection | undefined
  /** If we held the only copy of something and died, the cloudlet could never deliver what it wrote after hearing of it. */
  released(dots: ReadonlyVector): boolean
}

/** How the scopes at the two ends of a feed differ. One always contains the other. */
export type Crossing =
  | { readonly kind: 'peer' }
  | Descent
  /** To a node with more buckets, which must get from elsewhere all that we have `inherited`. */
  | { readonly kind: 'uplink'; readonly inherited: ReadonlyVector }

type Bodied = OperationEntry | PatchEntry

/** So that many feeds need not each decode an entry. */
const outlines = new WeakMap<Bodied, readonly string[]>()

function bucketsOf(entry: Bodied): readonly string[] {
  let buckets = outlines.get(entry)
  if (!buckets) {
    const all = entry.kind === 'patch' ? bucketsPatchedBy(patchOf(entry)) : bucketsWrittenBy(operationOf(entry))
    buckets = [...new Set(all)]
    outlines.set(entry, buckets)
  }
  return buckets
}

/** What a cloudlet gets of an entry, if anything. `has` is what it will have by then. */
export function trimEntry(
  entry: Bodied,
  { scope, projection }: Descent,
  has: () => ReadonlyVector,
): Bodied | undefined {
  if (projection && entry.kind === 'operation' && !projection.writers.covers(entry)) return undefined
  const buckets = bucketsOf(entry)
  const within = buckets.filter((bucket) => scope.includes(bucket)).length
  // A cloudlet of format 1 relies on the stamps of full nodes, which have no bucket.
  if (within === 0 && (projection || buckets.length > 0 || entry.kind === 'patch')) return undefined
  if (entry.kind === 'patch') return trimPatch(entry, scope, has())
  const isWhole = within > 0 && within === buckets.length
  return { ...(isWhole ? entry : entryOf(trim(operationOf(entry), scope))), inherited: true }
}

import { isReceipt, keyOf } from '#crdt/cell-id'
import type { Edit } from '#crdt/operation'
import { bucketOf, type Scope } from '#crdt/scope'
import { isEditWithin, trim } from '#crdt/trim'
import type { ReadonlyVector } from '#crdt/vector'
import { entryOf, type OperationEntry, operationOf } from './entry.ts'

/** How the scopes at the two ends of a feed differ. Links exist only between equal scopes, and to full nodes. */
export type Crossing =
  | { readonly kind: 'peer' }
  /**
   * From a full node to a cloudlet. What is trimmed away must be `released` first: if this node held the only
   * copy and died, the cloudlet could never deliver what it wrote afterwards.
   */
  | { readonly kind: 'downlink'; readonly scope: Scope; released(dots: ReadonlyVector): boolean }
  /** From a cloudlet to a full node, which must get from elsewhere all that we hold only in part: `gapFloor`. */
  | { readonly kind: 'uplink'; readonly gapFloor: ReadonlyVector }

/** One edit for each bucket of an entry, without its value, so that many feeds need not each decode it. */
const outlines = new WeakMap<OperationEntry, readonly Edit[]>()

function outlineOf(entry: OperationEntry): readonly Edit[] {
  let outline = outlines.get(entry)
  if (!outline) {
    const byBucket = new Map<string, Edit>()
    for (const edit of operationOf(entry).edits) {
      if (edit.kind === 'write' && isReceipt(edit.id)) {
        byBucket.set('', edit)
      } else {
        const key = bucketOf(edit.kind === 'clear' ? edit.key : keyOf(edit.id))
        byBucket.set(key, { kind: 'clear', key })
      }
    }
    outline = [...byBucket.values()]
    outlines.set(entry, outline)
  }
  return outline
}

/** What a cloudlet of `scope` gets of an entry: all, a part, or nothing. Stamps have no edits, and travel whole. */
export function trimEntry(entry: OperationEntry, scope: Scope): OperationEntry | undefined {
  const outline = outlineOf(entry)
  const within = outline.filter((edit) => isEditWithin(scope, edit)).length
  if (within === outline.length) return entry
  return within === 0 ? undefined : { ...entryOf(trim(operationOf(entry), scope)), trimmed: true }
}

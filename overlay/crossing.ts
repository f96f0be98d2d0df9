import { isReceipt, keyOf } from '#crdt/cell-id'
import type { Edit } from '#crdt/operation'
import { bucketOf, type Scope } from '#crdt/scope'
import { isEditWithin, trim } from '#crdt/trim'
import type { ReadonlyVector } from '#crdt/vector'
import { entryOf, type OperationEntry, operationOf, type PatchEntry } from './entry.ts'
import { editsOf, trimPatch } from './patch.ts'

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

type Bodied = OperationEntry | PatchEntry

/** One edit for each bucket of an entry, without its value, so that many feeds need not each decode it. */
const outlines = new WeakMap<Bodied, readonly Edit[]>()

function outlineOf(entry: Bodied): readonly Edit[] {
  let outline = outlines.get(entry)
  if (!outline) {
    const byBucket = new Map<string, Edit>()
    for (const edit of editsOf(entry)) {
      if (edit.kind === 'write' && isReceipt(edit.id)) {
        byBucket.set(edit.id, edit)
      } else {
        const key = bucketOf(edit.kind === 'clear' ? edit.key : keyOf(edit.id))
        byBucket.set(`/${key}`, { kind: 'clear', key })
      }
    }
    outline = [...byBucket.values()]
    outlines.set(entry, outline)
  }
  return outline
}

/** What a cloudlet of `scope` gets of an entry: all, a part, or nothing. Stamps have no edits, and travel whole. */
export function trimEntry(entry: Bodied, scope: Scope, withStamps: boolean): Bodied | undefined {
  const outline = outlineOf(entry)
  const within = outline.filter((edit) => isEditWithin(scope, edit)).length
  if (within === 0 && (outline.length > 0 || !withStamps || entry.kind === 'patch')) return undefined
  if (entry.kind === 'patch') return trimPatch(entry, scope)
  return within === outline.length ? entry : { ...entryOf(trim(operationOf(entry), scope)), trimmed: true }
}

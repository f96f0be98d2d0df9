import type { Payload } from './cell.ts'
import { type CellId, isReceipt, keyOf } from './cell-id.ts'
import type { Edit, Operation } from './operation.ts'
import { mayConcern } from './receipt.ts'
import { bucketOf, holds, type Scope } from './scope.ts'
import { isSlotRow } from './writers.ts'

/** Whether a node of `scope` stores what the cell `id` holds. */
export function belongs(scope: Scope, id: CellId, payload: Payload): boolean {
  if (scope === undefined) return true
  if (!isReceipt(id)) return scope.includes(bucketOf(keyOf(id)))
  return payload instanceof Uint8Array && scope.some((bucket) => mayConcern(payload, bucket))
}

/** Whether a row may hold anything for a node of `scope`. */
export function mayBelong(scope: Scope, id: CellId): boolean {
  return isReceipt(id) || isSlotRow(id) || belongs(scope, id, null)
}

export function isEditWithin(scope: Scope, edit: Edit): boolean {
  return edit.kind === 'clear' ? holds(scope, bucketOf(edit.key)) : belongs(scope, edit.id, edit.payload)
}

/** The part of an operation that a node of `scope` applies. */
export function trim(operation: Operation, scope: Scope): Operation {
  const buckets = operation.buckets?.filter((bucket) => holds(scope, bucket))
  return { ...operation, edits: operation.edits.filter((edit) => isEditWithin(scope, edit)), buckets }
}

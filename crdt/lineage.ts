import { isHead } from './cell-id.ts'
import type { Operation } from './operation.ts'
import type { Rows } from './rows.ts'
import type { Scope } from './scope.ts'
import { belongs } from './trim.ts'
import { type ReadonlyVector, Vector } from './vector.ts'

/** What all the runs of one device have written to the buckets that it only sends. */
export interface Lineage {
  readonly sendOnly: Scope
  readonly dots: ReadonlyVector
}

/**
 * Has a put replace the device's own earlier values, also those that it has dropped and so could not name. Its uplink
 * does this, since naming every earlier run in every operation would make them grow with each restart. Another uplink
 * may name other dots, to the same effect: what one does not find has been replaced before it in that node's log.
 */
export function withLineage(rows: Rows, operation: Operation, { sendOnly, dots }: Lineage): Operation {
  const replaced = operation.edits
    .flatMap((edit) => (edit.kind === 'write' && isHead(edit.id) && belongs(sendOnly, edit.id, null) ? edit.id : []))
    .flatMap((id) => rows.get(id).cell)
    .filter((each) => each.origin !== operation.origin && dots.covers(each) && !operation.seen.covers(each))
  return replaced.length > 0 ? { ...operation, seen: Vector.of(replaced).join(operation.seen) } : operation
}

/** Tells the auditor what an operation does in guarded buckets, by the cells that it writes. */
import { isLive } from '#crdt/cell'
import { keyOf, nameOf } from '#crdt/cell-id'
import type { Layer } from '#crdt/layer'
import type { Json } from '#crdt/value'
import type { Batch } from '#crdt/write'
import { outcomeOf, verdictId, verdictIn } from '#daemon/replica/guards/verdict'
import type { Deed, Intent } from './auditor.ts'
import type { ModelWrite } from './model.ts'

export const GUARDED = ['g', 'h']
const DATA_OPS = ['put', 'delete', 'incr', 'set.add']

/** `submitted` is what a client's plain write holds. The result has the writes that the model of CRDTs needs. */
export function deedOf(
  { operation, rows }: Batch,
  submitted: readonly ModelWrite[],
  intentOf: (id: string) => Intent,
): { deed: Deed; writes: readonly ModelWrite[] } | undefined {
  const edits = operation.edits.flatMap((edit) => (edit.kind === 'write' && edit.id.includes('/.tx/') ? edit : []))
  if (edits.length === 0) return undefined
  const to = (name: string, isAdded: boolean) =>
    edits.filter(({ id, payload }) => keyOf(id).endsWith(name) && (payload !== null) === isAdded)
  const seats = to('seat', true).map(({ id, payload }) => ({ ...JSON.parse((payload as Json).text), bucket: id[1] }))
  const [[verdict], [ask], [used]] = [to('verdicts', true), to('asks', true), to('used', true)]
  const id = verdict && nameOf(verdict.id)
  // An answer that is only copied from another bucket is no decision.
  const isCopy = id && GUARDED.some((bucket) => (rows as Layer).base.get(verdictId(bucket, id)).cell.some(isLive))
  const reason = verdict && verdictIn(rows.get(verdict.id).cell)!.reason
  const decided = id && !isCopy ? { intent: intentOf(id), outcome: outcomeOf(reason), reason } : undefined
  const [key = '', holder = ''] = used ? nameOf(used.id).split('\n') : []
  const sale = submitted.find(({ op }) => op === 'incr')
  const returned = [...submitted, ...(ask ? intentOf(nameOf(ask.id)).ops : [])].find(({ op }) => op === 'share.return')
  const ran = decided?.outcome === 'committed' ? decided.intent : undefined
  return {
    deed: {
      seats,
      decided,
      unguarded: GUARDED.filter(
        (bucket) => ran?.ops.some(({ key }) => key[0] === bucket) && !seats.some((seat) => seat.bucket === bucket),
      ),
      submitted: ask ? nameOf(ask.id) : to('asks', false).length === 0 ? id : undefined,
      forgot: to('verdicts', false).map((edit) => nameOf(edit.id)),
      used: used && { key, holder, amount: sale ? -sale.by! : returned!.amount!, isSale: !!sale },
    },
    writes: ran?.ops.filter(({ op }) => DATA_OPS.includes(op)) ?? submitted,
  }
}

/** Lets a transaction read its own writes. */

import { compareText } from '#crdt/key'
import type { TransactionOp } from './transaction-types.ts'
import type { Entry, JsonValue } from './types.ts'

/** What `key` will show once `ops` have committed. One that does not fit its type aborts them, and is passed over. */
export function withOps(
  key: string,
  read: Entry | undefined,
  ops: ReadonlyArray<TransactionOp<object>>,
): Entry | undefined {
  return ops.reduce((entry, op) => (op.key === key ? withOp(entry, op) : entry), read)
}

function withOp(entry: Entry | undefined, op: TransactionOp<object>): Entry | undefined {
  const { key } = op
  switch (op.op) {
    case 'put':
      return { key, type: 'register', value: op.value as JsonValue }
    case 'delete':
      return undefined
    case 'incr': {
      const sum = BigInt(entry?.type === 'counter' ? entry.value : 0) + BigInt(op.by ?? 1)
      return { key, type: 'counter', value: Number.isSafeInteger(Number(sum)) ? Number(sum) : sum }
    }
    case 'set.add':
    case 'set.remove': {
      const others = (entry?.type === 'set' ? entry.value : []).filter((member) => member !== op.member)
      const value = op.op === 'set.add' ? [...others, op.member].sort(compareText) : others
      return value.length > 0 ? { key, type: 'set', value } : undefined
    }
    case 'map.put':
    case 'map.delete': {
      const others = Object.entries(entry?.type === 'map' ? entry.value : {}).filter(([field]) => field !== op.field)
      const fields = op.op === 'map.put' ? [...others, [op.field, op.value]] : others
      return fields.length > 0 ? { key, type: 'map', value: Object.fromEntries(fields) } : undefined
    }
    default:
      return entry
  }
}

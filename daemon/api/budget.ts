import type { IncomingMessage } from 'node:http'
import { Refusal } from '#crdt/errors'

/** For the bodies of all requests in progress, and the replies that are not yet sent. */
const BUDGET_BYTES = 48 * 2 ** 20
/** Up to this size a request is never refused, so that large ones cannot crowd out the ordinary. */
export const SMALL_BYTES = 16 * 1024

const held = new WeakMap<IncomingMessage, number>()
let heldBytes = 0

/** Counts memory against the budget until `refund`. A request that has the node to itself always fits. */
export function charge(incoming: IncomingMessage, bytes: number): void {
  const own = (held.get(incoming) ?? 0) + bytes
  const others = heldBytes + bytes - own
  if (own > SMALL_BYTES && own + others > BUDGET_BYTES && others > BUDGET_BYTES / 8) {
    throw new Refusal('overloaded', 'Too many large requests are in progress on this node. Retry shortly.')
  }
  held.set(incoming, own)
  heldBytes += bytes
}

export function refund(incoming: IncomingMessage): void {
  heldBytes -= held.get(incoming) ?? 0
  held.delete(incoming)
}

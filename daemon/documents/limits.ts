import { Refusal } from '#crdt/errors'
import type { Backend } from './automerge.ts'

/** Automerge takes some 400 bytes and 3 µs of the event loop for each operation, and each character is one. */
const MAX_OPS = 400_000

/** Refuses to let a document grow by `more` operations, if that would be more than a small node can open. */
export function checkRoom(backend: Backend, more: number): void {
  checkOps(opsIn(backend) + more)
}

export function checkOps(count: number): void {
  if (count <= MAX_OPS) return
  throw new Refusal(
    'too_large',
    `A document's history holds at most ${MAX_OPS} operations, of which each character is one. Split it, or keep long text in a register.`,
  )
}

const counted = new WeakMap<Backend, number>()

/** Counting commits what is pending, so it is done once, before an edit begins. */
export function noteSize(backend: Backend): void {
  counted.set(backend, backend.stats().numOps)
}

function opsIn(backend: Backend): number {
  return (counted.get(backend) ?? 0) + backend.pendingOps()
}

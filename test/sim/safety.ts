/** Asks nodes how safe their writes are, and holds them to their answers. */
import { bucketOf, holdsAll, type Scope, withSendOnly } from '#crdt/scope'
import { Vector } from '#crdt/vector'
import type { Write } from '#crdt/write'
import { waitUntilSafe } from '#daemon/replica/handover'
import type { Applied } from './checker.ts'
import type { SimNode } from './node.ts'

const TIMEOUT_MS = 2000

export async function writeWithCopies(node: SimNode, writes: Write[], wanted: number): Promise<void> {
  const { mesh } = node.replica
  const operation = await node.write(...writes)
  if (!operation) return
  const buckets = [...new Set(writes.map(({ key }) => bucketOf(key)))]
  const copies = await mesh.copies.gather({ dots: Vector.of([operation]), buckets }, wanted, TIMEOUT_MS)
  checkCopies(node, copies, buckets, (applied) => operation.isIn(applied))
}

export async function waitAndCheck(node: SimNode): Promise<void> {
  const { replica, hasMetPeers } = node
  const had = [...node.applied]
  const { copies, wanted } = await waitUntilSafe(replica, undefined, TIMEOUT_MS)
  if (hasMetPeers && wanted < 2) node.world.checker.report('copies', `${node.name} takes one copy for enough`)
  checkCopies(node, copies, withSendOnly(replica.self.scope, replica.self.sendOnly), (applied) =>
    had.every((seq, column) => (applied[column] ?? 0) >= seq),
  )
}

/** Disks may have failed since they were counted, so any node that has ever had it will do. */
function checkCopies(asker: SimNode, copies: number, buckets: Scope, has: (applied: Applied) => boolean) {
  const { world, name } = asker
  const holders = world.nodes.filter(
    (node) => has(node.everApplied) && (node === asker || node.scopes.some((each) => holdsAll(each, buckets))),
  )
  // A node that takes a new identity during the wait can answer under both, as the guarantees say.
  const renamed = holders.filter(({ renamedAt }) => world.scheduler.now - renamedAt <= TIMEOUT_MS)
  if (holders.length + renamed.length < copies)
    world.checker.report('copies', `${name} counts ${copies} copies of ${holders.length}`)
}

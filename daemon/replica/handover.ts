import { Refusal } from '#crdt/errors'
import { withSendOnly } from '#crdt/scope'
import type { Replica } from './replica.ts'

export interface Safety {
  /** How many nodes, this one included, are known to have all that this one had when asked. */
  readonly copies: number
  readonly wanted: number
  /** Whether this node has all that its neighbours had when asked. A node or site that is cut off cannot know. */
  readonly caughtUp: boolean
  readonly neighbours: number
}

/** Answers "is my data safe, and am I caught up?", waiting up to `timeoutMs` for yes. */
export async function waitUntilSafe(
  replica: Replica,
  asked: number | undefined,
  timeoutMs: number,
  signal?: AbortSignal,
): Promise<Safety> {
  const wanted = asked ?? (replica.hasPeers ? 2 : 1)
  const [copies, caughtUp] = await Promise.all([
    copiesOfAll(replica, wanted, timeoutMs, signal),
    !replica.hasPeers || replica.mesh.polls.catchUp(timeoutMs, signal),
  ])
  return { copies, wanted, caughtUp, neighbours: replica.mesh.neighbourhood.links.size }
}

/** Stops taking work, and waits until another node has all of ours. If none does in time, the node goes on. */
export async function drain(replica: Replica, timeoutMs: number): Promise<void> {
  const checkFree = (): Promise<void> => replica.guards.overview.checkFreeToLeave(() => true)
  replica.checkOpen()
  if (!replica.store.seats.isEmpty) await checkFree()
  replica.checkOpen()
  replica.closedBecause = 'This node is draining. Use another one.'
  replica.mesh.copies.isLeaving = true
  replica.sessions.waiters.expire()
  try {
    await replica.committer.settled()
    // A request may have been on its way in.
    await checkFree()
    if (replica.store.vector.size === 0 || (await copiesOfAll(replica, 2, timeoutMs)) === 2) return
    throw new Refusal(
      'session_behind',
      "No peer confirmed in time that it has all of this node's data, so the node goes on serving. Connect a peer, or " +
        'allow a longer --timeout. To stop regardless, send SIGTERM: the data stays on its disk.',
    )
  } catch (error) {
    replica.closedBecause = undefined
    replica.mesh.copies.isLeaving = false
    throw error
  }
}

function copiesOfAll(
  { mesh, store, self }: Replica,
  wanted: number,
  timeoutMs: number,
  signal?: AbortSignal,
): Promise<number> {
  return mesh.copies.gather(
    { dots: store.frontier(), buckets: withSendOnly(self.scope, self.sendOnly) },
    wanted,
    timeoutMs,
    signal,
  )
}

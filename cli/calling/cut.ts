import { messageOf } from '#crdt/errors'
import type { Caller } from '#daemon/client/caller'
import { CoppiceError } from '#daemon/client/errors'
import type { Pin } from '#daemon/client/reader'
import { closeSnapshot, openSnapshot } from '#daemon/client/snapshot'
import { warn } from '../terminal/exit.ts'

/** Makes one read, with the snapshot to make it from. */
export type FromCut = <T>(read: (pin: Pin | undefined) => Promise<T>) => Promise<T>

/**
 * Has all reads of `work` see one moment, at the node that serves `prefix`. Where that node cannot hold the moment for
 * long enough, they go on in the present, with a warning: most of an export is better than none.
 */
export async function inOneCut(
  caller: Caller,
  prefix: string | undefined,
  work: (fromCut: FromCut) => Promise<void>,
): Promise<void> {
  const node = await caller.run({ method: 'GET', path: '/v1/kv', query: { prefix, limit: 1 } }, (reply, node) =>
    reply.bytes().then(() => node),
  )
  let pin = await openSnapshot(caller, { node, ttl: '5m' }).catch(giveUpOn('outdated', 'overloaded'))
  try {
    await work((read) =>
      read(pin).catch((error) => {
        pin = giveUpOn('snapshot_gone')(error)
        return read(pin)
      }),
    )
  } finally {
    if (pin) await closeSnapshot(caller, pin).catch(() => {})
  }
}

function giveUpOn(...codes: readonly string[]): (error: unknown) => undefined {
  return (error) => {
    if (!(error instanceof CoppiceError && codes.includes(error.code))) throw error
    const cause = messageOf(error).replace(/\. [^.]*\.$/, '.')
    warn(`This is not from one moment, and may show writes that are made while it runs. ${cause}`)
    return undefined
  }
}

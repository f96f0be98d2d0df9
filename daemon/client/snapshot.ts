import type { Caller } from './caller.ts'
import { Reader } from './reader.ts'
import { readJson } from './replies.ts'
import type { SnapshotOptions } from './types.ts'
import { encodeText } from './url.ts'
import { toMs } from './values.ts'

/** The calls that read, all from one moment at one node. */
export type Snapshot = Pick<Reader, keyof Reader>

/** @internal */
export async function withSnapshot<T>(
  caller: Caller,
  work: (snapshot: Snapshot) => T | Promise<T>,
  { ttl, ...options }: SnapshotOptions,
): Promise<T> {
  const query = { ttl: ttl === undefined ? undefined : `${toMs(ttl)}ms` }
  const pin = await caller.run(
    { method: 'POST', path: '/v1/snapshots', query, novelty: { name: 'snapshots' }, ...options },
    async (reply, node) => ({ node, snapshot: (await readJson<{ snapshot: string }>(node, reply)).snapshot }),
  )
  try {
    return await work(new Reader(caller, pin))
  } finally {
    const path = `/v1/snapshots/${encodeText(pin.snapshot)}`
    // If this fails, the node drops the snapshot when its time is up.
    await caller
      .run({ method: 'DELETE', path, node: pin.node, local: true, retryFor: 0, timeout: 0 }, (reply) => reply.bytes())
      .catch(() => {})
  }
}

import type { Call, Caller } from './caller.ts'
import { type Pin, Reader } from './reader.ts'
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
  options: SnapshotOptions,
): Promise<T> {
  const pin = await openSnapshot(caller, options)
  try {
    return await work(new Reader(caller, pin))
  } finally {
    // If this fails, the node drops the snapshot when its time is up.
    await closeSnapshot(caller, pin).catch(() => {})
  }
}

/** @internal */
export function openSnapshot(caller: Caller, { ttl, ...options }: SnapshotOptions & Pick<Call, 'node'>): Promise<Pin> {
  const query = { ttl: ttl === undefined ? undefined : `${toMs(ttl)}ms` }
  return caller.run(
    { method: 'POST', path: '/v1/snapshots', query, novelty: { name: 'snapshots' }, ...options },
    async (reply, node) => ({ node, snapshot: (await readJson<{ snapshot: string }>(node, reply)).snapshot }),
  )
}

/** Says whether it was open. @internal */
export async function closeSnapshot(caller: Caller, { node, snapshot }: Pin): Promise<boolean> {
  const path = `/v1/snapshots/${encodeText(snapshot)}`
  const call = { method: 'DELETE', path, node, local: true, retryFor: 0, timeout: 0 } as const
  return (await caller.json<{ closed: boolean }>({ ...call, novelty: { name: 'snapshots' } })).closed
}

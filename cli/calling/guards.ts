/** Reads guards from the node that was named, since "home" and "own" are about the node that answers. */

import { quote } from '#crdt/errors'
import { ATTACH, type Caller } from '#daemon/client/caller'
import { CoppiceError } from '#daemon/client/errors'
import { absent } from '#daemon/client/failures'
import { guardCall } from '#daemon/client/verdicts'
import type { GuardDetails, GuardInfo } from '#daemon/replica/face'

/** A node lists so many of a bucket's shares. */
export const MAX_SHARES = 1000

export async function listGuards(caller: Caller): Promise<GuardInfo[]> {
  const node = caller.current
  await caller.json({ ...ATTACH, node })
  return (await caller.json<{ guards: GuardInfo[] }>({ ...guardCall('GET', ''), path: '/v1/guards', node })).guards
}

/** With the shares of the counters under `prefix`. */
export function findGuard(caller: Caller, bucket: string, prefix?: string): Promise<GuardDetails | undefined> {
  return caller
    .json<GuardDetails>({ ...guardCall('GET', bucket), query: { prefix }, node: caller.current })
    .catch(absent)
}

export async function requireGuard(caller: Caller, bucket: string, prefix?: string): Promise<GuardDetails> {
  const guard = await findGuard(caller, bucket, prefix)
  if (guard) return guard
  throw notGuarded(bucket)
}

/** Leaves out a guard that has been removed since it was listed. */
export async function detailsOf(
  caller: Caller,
  guards: readonly GuardInfo[],
  prefix?: string,
): Promise<GuardDetails[]> {
  const all: GuardDetails[] = []
  for (const { bucket } of guards) {
    const details = await findGuard(caller, bucket, prefix)
    if (details) all.push(details)
  }
  return all
}

export function notGuarded(bucket: string): CoppiceError {
  return new CoppiceError(
    'not_found',
    `The bucket ${quote(bucket)} is not guarded, as far as this node knows. "coppice guard show" lists those that are.`,
  )
}

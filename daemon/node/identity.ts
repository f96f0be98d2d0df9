import { createHash } from 'node:crypto'
import { quote } from '#crdt/errors'
import { type Scope, toScope } from '#crdt/scope'
import type { Invite } from '../network/invite.ts'
import type { DataDirectory } from '../storage/directory.ts'
import { FORMAT_VERSION, type Manifest, newManifest, newNodeId } from '../storage/manifest.ts'
import { Failure } from '../system/failure.ts'
import type { Config } from './config.ts'
import { hardwareMarks } from './holder.ts'

/** Which node of which cluster a start is, given what is stored and what the flags say. */
export function chooseManifest(directory: DataDirectory, invite: Invite | undefined, config: Config): Manifest {
  const manifest = chooseIdentity(directory, invite, config)
  const held = manifest.laterBuckets ?? manifest.buckets
  const named = [...(manifest.sendOnly ?? []), ...(config.sendOnly ?? [])]
  const sendOnly = named.length > 0 ? [...toScope(named)] : undefined
  const fault = faultOfRole(held, sendOnly, config)
  if (fault) throw new Failure('usage', fault)
  return { ...manifest, sendOnly, deviceMark: manifest.deviceMark ?? hardwareMarks()[0] ?? '' }
}

function faultOfRole(held: Scope, sendOnly: Scope, { gateway, keepMs, keepBytes }: Config): string | undefined {
  const both = sendOnly?.find((bucket) => held?.includes(bucket))
  if (sendOnly && !held) return '--send-only is for a cloudlet, and this is a full node. A cloudlet needs a new --dir.'
  if (both) {
    return `${quote(both)} cannot be both held and send-only. Leave it out of --buckets, or run "coppice buckets remove" first.`
  }
  if (gateway && !held)
    return '--gateway is for a cloudlet: name its buckets with --buckets. A full node serves cloudlets anyway.'
  if (gateway && sendOnly) return 'A gateway must hold all that it passes on, so it cannot have --send-only buckets.'
  if (!sendOnly && (keepMs ?? keepBytes) !== undefined) {
    return '--keep and --keep-size are for the buckets of --send-only, and this node has none. All others keep everything.'
  }
  return undefined
}

function chooseIdentity(
  directory: DataDirectory,
  invite: Invite | undefined,
  { newIdentity, buckets, sendOnly }: Config,
): Manifest {
  const stored = directory.manifest
  if (!stored) {
    const manifest = newManifest(invite?.clusterKey, invite?.addresses)
    return { ...manifest, buckets: (buckets ?? sendOnly) && [...(buckets ?? [])], isJoining: invite && true }
  }
  // A node whose invite never worked may try another. Any other would pour its data into a strange cluster.
  // That it has no contacts proves nothing, since they may be lost.
  const neverJoined = stored.seeds.length > 0 && !directory.hasMetPeers && (stored.isJoining || directory.found.isBlank)
  if (invite && invite.clusterKey !== stored.clusterKey && !neverJoined) {
    throw new Failure(
      'usage',
      `That invite is for another cluster than the one that ${directory.path} belongs to. Leave out --join, or use a new --dir.`,
    )
  }
  return {
    ...stored,
    format: FORMAT_VERSION,
    ...(invite && { clusterKey: invite.clusterKey, seeds: [...invite.addresses] }),
    ...(newIdentity && { id: newNodeId(), deviceMark: undefined }),
  }
}

/** Names a cluster in its tokens, without giving its key away. */
export function clusterTag({ clusterKey }: Manifest): string {
  return createHash('sha256').update(`cluster tag ${clusterKey}`).digest('base64url').slice(0, 8)
}

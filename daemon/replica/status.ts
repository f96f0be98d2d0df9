import { isAutomergeLoaded } from '../documents/automerge.ts'
import type { GuardInfo, ShareInfo } from './guards/overview.ts'
import type { MeshStatus } from './mesh/report.ts'
import type { Warning } from './ports/warnings.ts'
import type { Replica } from './replica.ts'

export interface TransactionStatus {
  /** What this node is called where it holds a seat or a share. */
  readonly holder: string
  /** How many buckets are guarded, and how many transactions wait for their homes. */
  readonly guarded: number
  readonly pending: number
  /** What this node has decided since it started. */
  readonly committed: number
  readonly aborted: number
  readonly expired: number
  /** The first hundred guards, and this node's first hundred shares. */
  readonly guards: readonly GuardInfo[]
  readonly shares: readonly ShareInfo[]
}

export interface ReplicaStatus extends MeshStatus {
  readonly id: string
  readonly name: string
  readonly region: string
  /** `null` on a full node. */
  readonly buckets: readonly string[] | null
  /** Those that it writes and does not receive. */
  readonly sendOnly: readonly string[]
  readonly gateway: boolean
  /** Where peers dial this node. */
  readonly addresses: readonly string[]
  /** The id of this run of the node. */
  readonly peer: string
  /** Under which this run writes. Each start logs it too. */
  readonly origin: string
  readonly log: { readonly entries: number; readonly bytes: number }
  /** Since the node started. */
  readonly collected: { readonly tombstones: number; readonly delivered: number }
  /** Frames since the start: after compression, before encryption. */
  readonly traffic: { readonly sentBytes: number; readonly receivedBytes: number }
  readonly operations: { readonly written: number; readonly received: number; readonly duplicates: number }
  /** Made by this node, as broker or for its own sessions. They count as written operations too. */
  readonly stamps: number
  readonly warnings: readonly Warning[]
  readonly transactions: TransactionStatus
  readonly watchers: number
  /** Whether Automerge has been needed yet, and how many documents it has open. */
  readonly documents: { readonly loaded: boolean; readonly open: number }
}

export function replicaStatus(replica: Replica): ReplicaStatus {
  const { self, mesh, store, writer, guards } = replica
  return {
    id: self.id,
    name: self.name,
    region: self.region,
    buckets: self.scope ?? null,
    sendOnly: self.sendOnly ?? [],
    gateway: self.gateway === true,
    addresses: self.addresses,
    peer: self.peer,
    origin: writer.origin,
    ...mesh.status(),
    log: store.log.size,
    collected: { tombstones: replica.collector.tombstonesDropped, delivered: replica.keeper?.dropped ?? 0 },
    traffic: { ...replica.traffic },
    operations: { written: store.vector.get(writer.origin), ...replica.operations },
    stamps: replica.stamper.made,
    warnings: replica.warnings.list(),
    transactions: { holder: replica.options.holder.name, ...guards.home.decided, ...guards.overview.summary() },
    watchers: replica.watches.size,
    documents: { loaded: isAutomergeLoaded(), open: writer.documents.openCount },
  }
}

/** What a node tells of its links: in its own status, and to a survey of the cluster. */

import type { Member } from '#overlay/contact'
import type { LinkState } from '#overlay/grafts'
import type { Relation } from '#overlay/relation'
import type { Report } from '#overlay/report'
import type { Link, LinkContext } from '../links/link.ts'
import type { Neighbourhood } from '../links/neighbourhood.ts'
import type { Warnings } from '../ports/warnings.ts'
import type { Cloudlet, UplinkStatus } from './cloudlet.ts'
import type { DiffProgress, DiffReceiver } from './diff-receiver.ts'
import type { DiffSender } from './diff-sender.ts'
import type { Roles } from './roles.ts'
import type { Routing } from './routing.ts'

export interface NeighbourStatus {
  readonly id: string
  readonly name: string
  readonly addresses: readonly string[]
  readonly link: LinkState
  readonly relation: Relation
  readonly rttMs: number | null
  /** Operations that we sent to it, received from it, and of those, had already. */
  readonly sent: number
  readonly received: number
  readonly duplicates: number
  readonly metered: boolean
  /** At the socket, since the link opened. */
  readonly sentBytes: number
  readonly receivedBytes: number
}

export interface CatchUp {
  /** Operations that a neighbour has and we lack. */
  readonly behind: number
  readonly diff: DiffProgress | null
}

export interface MeshStatus {
  /** `null` on a full node. */
  readonly uplink: UplinkStatus | null
  readonly broker: string
  /** The root of the tree, as a peer: the id of one run of a node. */
  readonly root: string
  readonly neighbours: readonly NeighbourStatus[]
  /** Feeds that have caught this node up from their logs. */
  readonly syncs: number
  readonly diffs: { readonly sent: number; readonly merged: number; readonly serving: number; readonly waiting: number }
  /** `null` unless a link is syncing or a diff is under way. */
  readonly catchUp: CatchUp | null
}

export interface StatusSources {
  readonly context: LinkContext
  readonly neighbourhood: Neighbourhood
  readonly routing: Routing
  readonly roles: Roles
  readonly diffSender: DiffSender
  readonly diffReceiver: DiffReceiver
  readonly cloudlet: Cloudlet | undefined
}

export function meshStatus(sources: StatusSources): MeshStatus {
  const { neighbourhood, routing, roles, diffSender, diffReceiver, cloudlet } = sources
  const neighbours = Array.from(
    neighbourhood.links,
    ({ member, liveness, feed, intake, relation, isMetered, traffic }) => ({
      id: member.id,
      name: member.name,
      addresses: member.addresses,
      link: routing.grafts.stateOf(member.peer),
      relation,
      rttMs: liveness.rttMs === undefined ? null : Math.round(liveness.rttMs * 10) / 10,
      sent: feed.operationsSent,
      ...intake.counts,
      metered: isMetered,
      ...traffic,
    }),
  )
  const diff = diffReceiver.progress ?? null
  const syncing = diff !== null || neighbours.some(({ link }) => link === 'syncing')
  return {
    uplink: cloudlet?.status ?? null,
    broker: roles.broker,
    root: routing.tree.root,
    neighbours,
    syncs: routing.grafts.syncs,
    diffs: { sent: diffSender.sent, merged: diffReceiver.merged, ...diffSender.load },
    catchUp: syncing ? { behind: behind(sources), diff } : null,
  }
}

export function reportOf(
  { id, peer, name, region, scope, version, gateway, sendOnly }: Member,
  links: readonly Link[],
  sources: StatusSources,
  warnings: Warnings,
): Report {
  const { context, neighbourhood, routing, roles } = sources
  const now = context.env.clock.now()
  return {
    id,
    peer,
    name,
    region,
    buckets: scope,
    isRoot: routing.tree.isRoot,
    isBroker: roles.broker === id,
    lag: behind(sources),
    log: context.store.log.size,
    traffic: { ...context.traffic },
    links: links.map(({ member, liveness: { rttMs } }) => ({
      peer: member.peer,
      link: routing.grafts.stateOf(member.peer),
      rttMs: rttMs && Math.round(rttMs),
    })),
    events: neighbourhood.events.map(({ at, ...event }) => ({ ...event, agoMs: Math.round(now - at) })),
    warnings: warnings.list().map(({ code }) => code),
    version,
    gateway,
    sendOnly,
    omitted: neighbourhood.links.size - links.length || undefined,
  }
}

/** How many operations the neighbour furthest ahead has that we lack. */
function behind({ neighbourhood, context }: StatusSources): number {
  const { vector } = context.store
  return Math.max(0, ...Array.from(neighbourhood.links, (link) => link.progress.confirmed.countBeyond(vector)))
}

/** The replies about nodes. Each export is a component of the API's description, and is loaded only with that. */

import * as z from 'zod/mini'
import type { Face, GuardDetails as GuardDetailsType, GuardInfo, IndexStatus } from '../replica/face.ts'
import { noted } from './annotations.ts'
import type { Services } from './services.ts'

type Plain<T> = T extends readonly (infer Item)[]
  ? Plain<Item>[]
  : T extends object
    ? { [Name in keyof T & string]: Plain<T[Name]> }
    : T
type IfSame<A, B> = [Plain<A>, Plain<B>] extends [Plain<B>, Plain<A>] ? unknown : never
type Result<F extends (...given: never[]) => unknown> = Awaited<ReturnType<F>>

/** Compiles only if the schema has exactly the members of `T`, even those that a node seldom shows. */
function describing<T>(): <S extends z.ZodMiniType>(schema: S & IfSame<z.infer<S>, T>) => S {
  return (schema) => schema
}

const strings = z.array(z.string())
const buckets = noted(z.nullable(strings), 'Null on a full node.')
const identity = { id: z.string(), name: z.string() }
const bytes = { sentBytes: z.int(), receivedBytes: z.int() }

export const Traffic = z.object(bytes)
export const LogSize = z.object({ entries: z.int(), bytes: z.int() })
export const LinkState = z.enum(['eager', 'lazy', 'syncing'])
export const Warning = z.object({ code: z.string(), detail: z.string() })

export const Neighbour = z.object({
  ...identity,
  addresses: strings,
  link: LinkState,
  relation: z.enum(['peer', 'uplink', 'downlink']),
  rttMs: z.nullable(z.number()),
  sent: z.int(),
  received: z.int(),
  duplicates: z.int(),
  metered: z.boolean(),
  ...bytes,
})

export const Uplink = z.object({
  connected: z.boolean(),
  node: z.nullable(z.string()),
  gateway: z.boolean(),
  undelivered: noted(z.int(), 'Operations that no full node is known to have.'),
  blockedBy: strings,
})

export const CatchUp = z.object({
  behind: noted(z.int(), 'Operations that a neighbour has and this node lacks.'),
  diff: z.nullable(
    z.object({
      from: z.string(),
      phase: z.enum(['waiting', 'receiving', 'merging']),
      bytes: z.int(),
      totalBytes: z.int(),
    }),
  ),
})

export const Holder = z.object({ ...identity, holder: noted(z.string(), 'The node on one device, or one run of it.') })
const ofGuards = {
  bucket: z.string(),
  home: Holder,
  isHome: noted(z.boolean(), 'Whether this node decides.'),
  strict: z.boolean(),
  epoch: z.int(),
  decisions: z.int(),
  pending: noted(z.int(), 'Transactions that wait for a verdict, as far as this node knows.'),
  forked: z.boolean(),
  rivals: noted(z.array(Holder), 'The other homes of a fork.'),
}
export const Guard = describing<GuardInfo>()(z.object(ofGuards))
export const Guards = z.object({ guards: z.array(Guard) })
export const GuardPending = z.object({ ...ofGuards, id: z.string(), outcome: z.literal('pending'), detail: z.string() })
export const Unguarded = z.object({ ...ofGuards, removed: z.literal(true) })
export const Share = z.object({
  key: z.string(),
  holder: z.string(),
  name: z.string(),
  amount: z.int(),
  frozen: z.boolean(),
  own: noted(z.boolean(), "Whether it is this node's."),
})
export const GuardDetails = describing<GuardDetailsType>()(
  z.object({
    ...ofGuards,
    shares: noted(z.array(Share), 'The first thousand.'),
    asks: noted(
      z.array(z.object({ id: z.string(), from: z.string(), askedAt: z.iso.datetime() })),
      'A thousand of the pending transactions, with the name of the node that took each in.',
    ),
  }),
)

export const Status = describing<Result<Services['status']>>()(
  z.object({
    ...identity,
    region: z.string(),
    version: z.string(),
    api: z.string(),
    pid: z.int(),
    buckets,
    sendOnly: strings,
    gateway: z.boolean(),
    metered: z.boolean(),
    addresses: strings,
    peer: noted(z.string(), 'The id of this run of the node.'),
    origin: z.string(),
    uplink: noted(z.nullable(Uplink), 'Null on a full node.'),
    broker: z.string(),
    root: z.string(),
    neighbours: z.array(Neighbour),
    syncs: z.int(),
    diffs: z.object({ sent: z.int(), merged: z.int(), serving: z.int(), waiting: z.int() }),
    catchUp: noted(z.nullable(CatchUp), 'Null unless a link is syncing or a diff is under way.'),
    log: LogSize,
    collected: z.object({ tombstones: z.int(), delivered: z.int() }),
    traffic: Traffic,
    month: z.object({ month: z.string(), ...bytes, meteredBytes: z.int() }),
    operations: z.object({ written: z.int(), received: z.int(), duplicates: z.int() }),
    stamps: z.int(),
    warnings: z.array(Warning),
    transactions: z.object({
      holder: z.string(),
      guarded: z.int(),
      pending: z.int(),
      committed: z.int(),
      aborted: z.int(),
      expired: z.int(),
      guards: noted(z.array(Guard), 'The first hundred, with those that need attention first.'),
      shares: noted(z.array(Share), "This node's, up to a hundred."),
    }),
    watchers: z.int(),
    documents: z.object({ loaded: z.boolean(), open: z.int() }),
  }),
)

export const NodeReport = z.object({
  ...identity,
  peer: z.string(),
  region: z.string(),
  isRoot: z.boolean(),
  isBroker: z.boolean(),
  lag: z.int(),
  log: LogSize,
  traffic: Traffic,
  links: z.array(z.object({ peer: z.string(), link: LinkState, rttMs: z.optional(z.int()) })),
  events: z.array(z.object({ agoMs: z.int(), kind: z.enum(['joined', 'left', 'failed']), name: z.string() })),
  warnings: strings,
  buckets: z.optional(strings),
  version: z.optional(z.string()),
  gateway: z.optional(z.boolean()),
  sendOnly: z.optional(strings),
  omitted: z.optional(z.int()),
})

export const Cluster = describing<Result<Face['survey']>>()(
  z.object({
    self: noted(z.string(), 'The peer that was asked.'),
    complete: noted(z.boolean(), 'False if some node did not answer in time.'),
    omitted: noted(z.int(), 'How many cloudlets were not asked.'),
    nodes: z.array(NodeReport),
  }),
)

export const Device = z.object({
  ...identity,
  region: z.string(),
  role: z.enum(['full', 'gateway', 'cloudlet']),
  buckets,
  sendOnly: strings,
  version: z.string(),
  outdated: z.boolean(),
  online: z.boolean(),
  lastSeen: z.iso.datetime(),
  via: z.nullable(z.string()),
  undelivered: z.int(),
  warnings: strings,
})
export const Devices = describing<Result<Face['devices']['list']>>()(
  z.object({
    devices: z.array(Device),
    complete: noted(z.boolean(), 'False if some full node did not answer in time.'),
  }),
)
export const Forgotten = z.object({ forgotten: Device })

export const CheckReport = describing<Result<Services['check']>>()(
  z.object({
    ok: z.boolean(),
    keys: z.int(),
    digest: noted(z.string(), 'Equal on nodes that show the same state.'),
    problems: strings,
    advice: z.optional(z.string()),
  }),
)

export const Safety = describing<Result<Face['waitUntilSafe']>>()(
  z.object({ copies: z.int(), wanted: z.int(), caughtUp: z.boolean(), neighbours: z.int() }),
)

export const Health = z.object({ ok: z.literal(true) })
export const Invite = describing<Result<Services['invite']>>()(z.object({ invite: z.string(), addresses: strings }))
export const Drained = z.object({ drained: z.literal(true) })
export const Buckets = z.object({ buckets: strings })
export const Rejoined = describing<Result<Face['rejoin']>>()(z.object({ rejoined: z.boolean(), rewritten: z.int() }))

export const Index = describing<IndexStatus>()(
  z.object({ name: z.string(), prefix: z.string(), fields: strings, ready: z.boolean() }),
)
export const Indexes = z.object({ indexes: z.array(Index) })
export const Removed = z.object({ removed: z.string() })

export const Grant = z.object({ name: z.string(), read: strings, write: strings })
export const Token = z.object({ ...Grant.shape, token: z.string() })
export const Tokens = z.object({ tokens: z.array(Grant) })

export const Description = noted(z.looseObject({ openapi: z.string() }), 'An OpenAPI document.')

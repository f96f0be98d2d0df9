import { bool, list, oneOf, optional, origin, shortText, struct, type TypeOf, uint } from './shape.ts'

const link = struct({
  peer: origin,
  /** Of the feed that comes from that peer. */
  link: oneOf('eager', 'lazy', 'syncing'),
  rttMs: optional(uint),
})

const event = struct({ agoMs: uint, kind: oneOf('joined', 'left', 'failed'), name: shortText })

/** What a node tells of itself when somebody looks at the cluster. */
export const report = struct({
  id: shortText,
  peer: origin,
  name: shortText,
  region: shortText,
  isRoot: bool,
  isBroker: bool,
  /** Operations that a neighbour has and it lacks. */
  lag: uint,
  log: struct({ entries: uint, bytes: uint }),
  traffic: struct({ sentBytes: uint, receivedBytes: uint }),
  links: list(link, 512),
  events: list(event, 16),
  warnings: list(shortText, 16),
  buckets: optional(list(shortText)),
  version: optional(shortText),
  gateway: optional(bool),
  sendOnly: optional(list(shortText)),
  /** How many of its cloudlets the survey has passed by. */
  omitted: optional(uint),
})

export type Report = TypeOf<typeof report>

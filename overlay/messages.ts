import { contact, member, type PeerId, scope } from './contact.ts'
import { entry } from './entry.ts'
import { rejoin } from './rejoins.ts'
import { report } from './report.ts'
import {
  bool,
  bytes,
  int,
  list,
  oneOf,
  optional,
  origin,
  shortText,
  struct,
  type TypeOf,
  uint,
  union,
  vector,
} from './shape.ts'
import { condition, sighting } from './sighting.ts'

/** Part of the protocol's name, so that nodes which share no version never exchange a frame. */
export const WIRE_VERSION = 1

/**
 * Counts the additions to the wire format that a node of the same version may not know. Each end says its own in its
 * greeting, and sends only what the other understands. docs/formats.md lists what each has added.
 */
export const WIRE_REVISION = 1

/** Operations and diffs are cut into far smaller frames, and any other large message into fragments. */
export const MAX_FRAME_BYTES = 4 * 2 ** 20

const peerId = origin
const contacts = list(contact, 32)

const candidate = struct({
  role: shortText,
  id: shortText,
  peer: peerId,
  full: bool,
  sitting: bool,
  metered: optional(bool),
})
export type Candidate = TypeOf<typeof candidate>

const degree = struct({ all: uint, random: uint })

/** What each side of a new connection says about itself. `root` is absent while its tree is in flux. */
const greeting = { member, degree, root: optional(peerId) }

/**
 * Why a node dials: to join, for a neighbour at high or low priority, to look for another island, for an uplink,
 * or because it has measured a short round trip.
 */
const intent = oneOf('join', 'high', 'low', 'probe', 'uplink', 'near')
export type Intent = TypeOf<typeof intent>

/** Every frame is one of these. A case's place in the list is its tag on the wire, so append only. */
export const message = union({
  // Opening a connection. It stays open exactly as long as the two are neighbours.
  hello: { intent, ...greeting, rttMs: optional(uint), revision: optional(uint) },
  /** `crowd` is how many cloudlets the sender serves. */
  welcome: { accepted: bool, contacts, ...greeting, revision: optional(uint), crowd: optional(uint) },

  // Membership.
  disconnect: { instead: optional(contact) },
  forwardJoin: { joiner: contact, ttl: uint },
  shuffle: { contacts, ttl: uint, path: list(peerId, 16) },
  shuffleReply: { contacts, path: list(peerId, 16) },
  twin: { other: contact },

  // Liveness.
  /** The sender has found the receiver `onSite`, or `isOutlet`: it reaches the root by a metered link of its own. */
  heartbeat: { timeMs: int, degree, onSite: optional(bool), isOutlet: optional(bool), crowd: optional(uint) },
  ping: {},
  pong: {},

  // The tree. `cost` is absent while the sender has no path to the root. `remoteness` is the root's.
  route: { root: peerId, term: uint, beat: uint, toParent: bool, cost: optional(uint), remoteness: optional(uint) },
  beatRequest: { beat: uint },

  // Progress: what the sender has on disk. `whole` ends the exchange that opens a link.
  have: { vector, whole: bool },
  digests: { salt: uint, digests: bytes },
  wantRanges: { ranges: list(uint) },

  // A feed, asked for by its receiver.
  graft: {},
  prune: {},
  entries: { entries: list(entry) },
  /** The start of the next entry's body, when that is larger than a frame. */
  part: { bytes },
  synced: {},
  /** Asks for an `ack` once all that came before is on disk. */
  mark: {},
  /** `heldMs` is how long that took here, and so is no fault of the link. */
  ack: { heldMs: optional(uint) },

  // A diff: offered by a feed that cannot go on from its log, pulled when the receiver is free.
  offer: {},
  pull: {},
  /** With an `id`, its sender keeps it for a while. The chunks start where a `resume` asked, or else at 0. */
  diffStart: { size: uint, id: optional(shortText) },
  diffChunk: { bytes },
  /** Without a `diffStart` before it, it says that no diff is needed after all. */
  diffEnd: {},

  // Elections: the best candidates go up the tree, and the winners come down.
  nominate: { candidates: list(candidate) },
  elected: { candidates: list(candidate) },

  // Copies: who has `dots` on disk, and holds `buckets`? With `released`, who has also released them?
  ask: { id: shortText, hops: uint, dots: vector, buckets: scope, released: optional(bool) },
  tell: { id: shortText, node: shortText },

  /** Asks for the peer's progress now, followed by `polled`. */
  poll: {},
  polled: {},

  // Cloudlets.
  introduce: { contacts },
  /** Revision 0's `want`: a session is waiting, so send gaps at once. */
  hurry: {},
  /**
   * Asks for the data of more buckets. The answer must reflect `inherited`: all that the sender has heard of and
   * skipped.
   */
  fork: { scope, inherited: vector },
  /** Within a group, and from a gateway: what full nodes are known to have. */
  delivered: { vector },
  /** The rejoins that the sender has gone through or heard of. `dots` says as much of them as revision 0 knows. */
  givenUp: { dots: vector, rejoins: optional(list(rejoin)) },

  // Somebody is looking at the cluster. Reports retrace the survey's path.
  survey: { id: shortText, fullOnly: optional(bool) },
  report: { id: shortText, report },

  // From here on, revision 1.
  /** Part of a message that is too large for one frame. Each is acknowledged. */
  fragment: { bytes, isLast: bool },
  fragmentAck: {},
  /** Asks an uplink to start a rejoin of the sender's group. */
  rejoin: { rejoin },
  /** Asks for the rest of a diff. It is answered as a `pull` is. `inherited` is a `fork`'s. */
  resume: { id: shortText, offset: uint, inherited: vector },
  /** Before a graft: the large entries of which the sender has the first `bytes`. */
  holding: { parcels: list(struct({ id: shortText, bytes: uint }), 16) },
  /** Names the body that the next parts belong to. They start at `offset`. */
  partsStart: { id: shortText, offset: uint },
  /** Asks to be vouched `dots`, or to hear when the receiver has them. It is repeated while they are needed. */
  want: { dots: vector },
  /** Opens a link to an uplink: what the sender has written to the buckets that it only sends. */
  lineage: { dots: vector },
  /** Asks a cloudlet to try a full node that has fewer. */
  move: { to: contact },

  // The list of devices.
  condition,
  sightings: { sightings: list(sighting) },
  /** Between full nodes: a sum for each range of the list. The receiver sends the ranges in which it differs. */
  sightingSums: { sums: list(uint, 256) },

  /** Asks an uplink which nodes would write `bucket` without regard to a guard. Without `names`, it cannot say. */
  rollCall: { id: uint, bucket: shortText },
  unaware: { id: uint, names: optional(list(shortText, 8)) },
})

export type Message = TypeOf<typeof message>
export type MessageOf<Kind extends Message['kind']> = Extract<Message, { kind: Kind }>

export interface Send {
  readonly kind: 'send'
  readonly peer: PeerId
  readonly message: Message
}

export function send(peer: PeerId, message: Message): Send {
  return { kind: 'send', peer, message }
}

import { scope } from './contact.ts'
import { bool, int, list, optional, origin, shortText, struct, type TypeOf, uint } from './shape.ts'

/** How a device is. It says so when that changes. */
export const condition = { undelivered: uint, warnings: list(shortText, 32) }

/** The latest news of one device. */
export const sighting = struct({
  id: shortText,
  name: shortText,
  region: shortText,
  scope,
  sendOnly: scope,
  gateway: optional(bool),
  /** Absent for a node of format 1. */
  version: optional(shortText),
  ...condition,
  /** The name of the node that it was linked to. */
  via: optional(shortText),
  /** Whether it is linked to the `witness`, which is one run of a node. That counts only while the run lasts. */
  isLinked: bool,
  witness: origin,
  seenMs: int,
  /** Orders the sightings of one device without a clock. At 0, it is one node's own note, and goes no further. */
  turn: uint,
  isForgotten: optional(bool),
})

export type Sighting = TypeOf<typeof sighting>
export type Condition = Pick<Sighting, keyof typeof condition>

export function isLater(a: Sighting, b: Sighting | undefined): boolean {
  return !b || a.turn > b.turn || (a.turn === b.turn && a.witness > b.witness)
}

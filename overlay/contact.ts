import { bool, list, optional, origin, type Shape, shortText, struct, type TypeOf, via } from './shape.ts'

/** One run of a node. A restarted node, or a second copy of one, is a new peer with the same node id. */
export type PeerId = string

/** The buckets that a node holds; absent for all. */
export const scope = optional(list(shortText))

/** A node, and where to dial it. Without addresses it only dials out. */
const place = { id: shortText, addresses: list(shortText, 16), scope, api: optional(shortText) }
/**
 * From revision 1. A node is `metered` if its links to other sites cost money. A `gateway` is a cloudlet that serves
 * those with fewer buckets.
 */
const appended = { urls: optional(list(shortText, 16)), metered: optional(bool), gateway: optional(bool) }

/** `peer` is the run that it describes, where that is known. */
export const contact = withUrls(struct({ ...place, peer: optional(shortText), ...appended }))
export type Contact = TypeOf<typeof contact>

/** `sendOnly` are the buckets that it writes and does not receive. They are no part of its scope. */
export const member = withUrls(
  struct({
    ...place,
    peer: origin,
    name: shortText,
    region: shortText,
    ...appended,
    sendOnly: scope,
    version: optional(shortText),
  }),
)
export type Member = TypeOf<typeof member>

export function toContact(known: Contact): Contact {
  return { ...toLasting(known), peer: known.peer }
}

/** The part of a contact that a restart leaves as it is. */
export function toLasting({ id, addresses, scope, api, metered, gateway }: Contact): Contact {
  return { id, addresses, scope, api, metered, gateway }
}

interface SplitAddresses {
  readonly addresses: readonly string[]
  readonly urls?: readonly string[] | undefined
}

/** A node of format 1 copies addresses into its invites, and could not read a URL there. So those travel apart. */
export function splitAddresses(all: readonly string[]): SplitAddresses {
  const urls = all.filter((address) => address.includes('://'))
  return { addresses: all.filter((address) => !urls.includes(address)), urls: urls.length > 0 ? urls : undefined }
}

export function joinAddresses({ addresses, urls = [] }: SplitAddresses): readonly string[] {
  return [...addresses, ...urls]
}

function withUrls<T extends SplitAddresses>(shape: Shape<T>): Shape<Omit<T, 'urls'>> {
  return via(
    shape,
    ({ urls, ...rest }) => ({ ...rest, addresses: joinAddresses({ addresses: rest.addresses, urls }) }),
    (value) => ({ ...value, ...splitAddresses(value.addresses) }) as T,
  )
}

import { contact, scope } from '#overlay/contact'
import { decode, Malformed, optional, shortText, struct, type TypeOf, uint } from '#overlay/shape'

/** Says what a staged file is the start of: a large entry, or with `diff`, a diff. */
export const label = struct({
  id: shortText,
  diff: optional(struct({ size: uint, from: contact, forkTo: scope })),
})

export type Label = TypeOf<typeof label>

export function readLabel(bytes: Uint8Array): Label | undefined {
  try {
    return decode(label, bytes)
  } catch (error) {
    if (error instanceof Malformed) return undefined
    throw error
  }
}

import { createHash } from 'node:crypto'
import type { KeyEntry } from '#crdt/read'
import { entryParts, inPieces } from './entry-json.ts'

/**
 * A 128-bit hash of what some entries show, and so the same on every node. Dots would not do: collection and a rejoin
 * change them.
 */
export function versionOf(entries: Iterable<KeyEntry>): string {
  const hash = createHash('sha256')
  for (const entry of entries) {
    for (const piece of inPieces(entryParts({ ...entry, next: undefined }), 65_536)) hash.update(piece)
  }
  return hash.digest().toString('base64url', 0, 16)
}

/** Versions in replies, and HTTP's conditional requests. */

import type { IncomingMessage } from 'node:http'
import { Refusal } from '#crdt/errors'
import type { KeyEntry, Reader } from '#crdt/read'
import { isWhole, type Precondition } from '../replica/face.ts'
import type { ShownEntry } from '../text/entry-json.ts'
import { versionOf } from '../text/version.ts'

/** A set or map that is too large to be read whole has no version. */
export function withVersion(reader: Reader, entry: KeyEntry, whole: KeyEntry | undefined = entry): ShownEntry {
  const version = whole && isWhole(whole) ? versionOf([whole]) : undefined
  return { ...entry, version, writtenAtMs: reader.writtenAtMs(entry.key) }
}

/** Whether a list of entity tags, or `*`, names `version`. */
export function names(header: string, version: string | undefined): boolean {
  // A proxy that compresses a reply makes its tag weak. The version is the same.
  const tags = header.split(',').map((tag) => tag.trim().replace(/^(?:W\/)?"(.*)"$/, '$1'))
  return version !== undefined && (tags.includes(version) || header.trim() === '*')
}

export function preconditionsOf({ headers }: IncomingMessage, key: string): Precondition[] {
  const [wanted, unwanted] = [headers['if-match'], headers['if-none-match']]
  if ((wanted ?? unwanted) === undefined) return []
  const allows = (version: string | undefined): boolean =>
    (wanted === undefined || names(wanted, version)) && (unwanted === undefined || !names(unwanted, version))
  return [{ key, allows }]
}

/** To ignore such a header would make a write that its sender did not want. */
export function refusePreconditions(incoming: IncomingMessage): void {
  if (preconditionsOf(incoming, '').length === 0) return
  throw new Refusal(
    'invalid',
    'If-Match and If-None-Match are for the write of one key. In POST /v1/write, give a put or delete an "ifVersion".',
  )
}

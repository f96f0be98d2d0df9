import * as z from 'zod/mini'
import { Refusal } from '#crdt/errors'
import { type BackupPoint, parsePoint } from '../storage/backup-point.ts'
import { readOptionalJson } from './body.ts'
import type { Exchange } from './route.ts'
import { queryOf } from './url.ts'

/** Strict, since a misspelt member would bring a full backup. */
export const backupBody = z.strictObject({ since: z.optional(z.string()) })

/** Where the increment that a request asks for starts. A request for a full backup needs no body. */
export async function readSince(request: Exchange): Promise<BackupPoint | undefined> {
  if (new URLSearchParams(queryOf(request.incoming)).has('since')) {
    throw new Refusal('invalid', 'POST /v1/backup takes no "since" in its query. "since" goes in the body.')
  }
  const sent = await readOptionalJson(request)
  if (sent === undefined) return undefined
  const { data } = backupBody.safeParse(sent)
  if (!data) {
    throw new Refusal(
      'invalid',
      'POST /v1/backup takes no body for a full backup, or {"since": TEXT} for an increment.',
    )
  }
  return data.since === undefined ? undefined : parsePoint(data.since)
}

import { Readable } from 'node:stream'
import { Refusal } from '#crdt/errors'
import { NOTHING } from '#crdt/vector'
import { givenUpIn } from '#overlay/rejoins'
import type { Checkpoint } from '../replica/formats/checkpoint.ts'
import type { CellStorage } from '../replica/ports/storage.ts'
import { backupHeader } from './backup-file.ts'
import { type BackupPoint, type Break, breakBetween, hashOf, type SavedState } from './backup-point.ts'
import type { Manifest } from './manifest.ts'

const BREAKS: Record<Break, string> = {
  cluster: 'The earlier backup is from another cluster.',
  node: 'The earlier backup is from another node. A node that was restored, or given a new identity, counts as another.',
  buckets: "This node's buckets have changed since the earlier backup.",
  rejoin: 'This node has gone through a rejoin since the earlier backup.',
}

/** The bytes of a full backup of the last checkpoint, or of an increment that starts at `since`. */
export async function makeBackup(
  { cells }: { readonly cells: Pick<CellStorage, 'checkpoint' | 'spool'> },
  manifest: Manifest,
  since?: BackupPoint,
): Promise<Readable> {
  const before = stateOf(cells.checkpoint(), manifest)
  if (since) checkFollows(since, before)
  const spool = await cells.spool({
    base: since?.vector ?? NOTHING,
    sendOnly: manifest.sendOnly,
    byBucket: true,
    isIncrement: since && true,
  })
  try {
    // A rejoin or a change of buckets may have come before the snapshot.
    if (since) checkFollows(since, { ...stateOf(cells.checkpoint(), manifest), vector: spool.vector })
  } catch (error) {
    spool.discard()
    throw error
  }
  const indexes = cells
    .checkpoint()
    .indexes?.flatMap(({ name, prefix, fields, isDropped }) => (isDropped ? [] : { name, prefix, fields: [...fields] }))
  const place = since && { chain: since.chain, depth: since.depth + 1 }
  const notes = { rejoins: before.rejoins, takenAtMs: Date.now(), indexes, ...place }
  async function* chunks(): AsyncIterable<Uint8Array> {
    yield backupHeader(since ? 'increment' : 'full', manifest, notes)
    yield* spool.chunks(0)
  }
  return Readable.from(chunks(), { highWaterMark: 1 }).once('close', () => spool.discard())
}

function stateOf({ scope, rejoins = [], vector }: Checkpoint, { clusterKey, id, sendOnly }: Manifest): SavedState {
  // A full node only hears of rejoins. None of its dots is renamed.
  const renamed = scope ? Array.from(givenUpIn(rejoins).entries(), String).sort() : []
  return {
    cluster: hashOf(clusterKey),
    node: id,
    buckets: scope,
    sendOnly,
    rejoins: renamed.length > 0 ? hashOf(renamed.join()) : undefined,
    vector,
  }
}

function checkFollows(since: BackupPoint, now: SavedState): void {
  const difference = breakBetween(since, now)
  if (difference) throw new Refusal('invalid', `${BREAKS[difference]} Take a full backup.`)
  if (now.vector.coversAll(since.vector)) return
  throw new Refusal(
    'invalid',
    'This node lacks writes that the earlier backup has, as after a loss of data. Keep that backup. ' +
      'Let the node catch up with its peers, or take a full backup under another name.',
  )
}

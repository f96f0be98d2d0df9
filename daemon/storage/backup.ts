import { closeSync, existsSync, openSync, readSync } from 'node:fs'
import { Readable } from 'node:stream'
import { NOTHING } from '#crdt/vector'
import { Malformed } from '#overlay/shape'
import { FIRST_CHECKPOINT } from '../replica/formats/checkpoint.ts'
import { UnsavedRows } from '../replica/formats/unsaved-rows.ts'
import { Failure } from '../system/failure.ts'
import { DataDirectory, type DiskStorage } from './directory.ts'
import { explainToUser } from './disk.ts'
import { layoutOf } from './layout.ts'
import { type Manifest, newManifest, parseManifest } from './manifest.ts'
import { readRecords, toRecord } from './records.ts'

/** A backup is this line, a record with the manifest, and a diff from nothing. */
const MAGIC = Buffer.from('coppice backup\n')

export async function makeBackup({ cells }: DiskStorage, manifest: Manifest): Promise<Readable> {
  const spool = await cells.spool({ base: NOTHING, sendOnly: manifest.sendOnly, byBucket: true })
  async function* chunks(): AsyncIterable<Uint8Array> {
    yield Buffer.concat([MAGIC, toRecord(Buffer.from(JSON.stringify(manifest)))])
    yield* spool.chunks(0)
  }
  return Readable.from(chunks(), { highWaterMark: 1 }).once('close', () => spool.discard())
}

/** Makes a new node of the backup's cluster in `path`. It has its own identity, as the original may still run. */
export async function restoreBackup(file: string, path: string): Promise<void> {
  try {
    const { manifest, offset } = readHead(file)
    refuseNode(path)
    const directory = new DataDirectory(path)
    try {
      refuseNode(path)
      const { cells } = directory.openStorage()
      await cells.flush(new UnsavedRows(), { ...FIRST_CHECKPOINT, scope: manifest.buckets }, Date.now())
      await cells.mergeFile(file, offset, Date.now())
      // Last, since it is what makes the directory a node's.
      const { clusterKey, seeds, buckets, sendOnly } = manifest
      directory.saveManifest({ ...newManifest(clusterKey, seeds), buckets, sendOnly })
      directory.adoptOwner()
    } finally {
      await directory.close()
    }
  } catch (error) {
    if (!(error instanceof Malformed)) throw explainToUser(error, path)
    throw new Failure(
      'usage',
      `The backup ${file} is damaged: ${error.message}. Nothing was restored. Use another backup.`,
    )
  }
}

function refuseNode(path: string): void {
  if (!existsSync(layoutOf(path).manifest)) return
  throw new Failure(
    'usage',
    `${path} already holds a node, and a restore never overwrites one. Move it aside, or use a new --dir.`,
  )
}

function readHead(file: string): { manifest: Manifest; offset: number } {
  const start = Buffer.alloc(MAGIC.length)
  const fd = openSync(file, 'r')
  try {
    readSync(fd, start)
  } finally {
    closeSync(fd)
  }
  if (!start.equals(MAGIC)) throw new Failure('usage', `${file} is not a backup. Make one with "coppice backup FILE".`)
  let offset = 0
  const [record] = readRecords(file, MAGIC.length, (end) => {
    offset = end
  })
  if (!record) throw new Malformed('it is cut short')
  return { manifest: parseManifest(record.toString(), file), offset }
}

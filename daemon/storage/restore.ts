import { existsSync } from 'node:fs'
import { FIRST_CHECKPOINT } from '../replica/formats/checkpoint.ts'
import { UnsavedRows } from '../replica/formats/unsaved-rows.ts'
import { Failure } from '../system/failure.ts'
import { type Chain, checkChain } from './backup-chain.ts'
import { type BackupFile, damagedBackup } from './backup-file.ts'
import { DataDirectory } from './directory.ts'
import { explainToUser } from './disk.ts'
import { layoutOf } from './layout.ts'
import { newManifest } from './manifest.ts'

/**
 * Makes a new node of the chain's cluster in `path`. It has its own identity, as the original may still run.
 * If that fails, the directory is left as it was found.
 */
export async function restoreChain(chain: Chain, path: string): Promise<void> {
  checkChain(chain)
  const last = chain.at(-1) ?? chain[0]
  const { clusterKey, seeds, buckets, sendOnly } = last.manifest
  try {
    refuseNode(path)
    const directory = new DataDirectory(path)
    try {
      refuseNode(path)
      const { cells } = directory.openStorage()
      await cells.flush(new UnsavedRows(), { ...FIRST_CHECKPOINT, scope: buckets }, Date.now())
      for (const file of chain) {
        await cells
          .mergeFile(file.path, file.offset, Date.now() - ageOf(file, last))
          .catch((error) => Promise.reject(damagedBackup(error, file.path, 'restored')))
      }
      const indexes = last.indexes.map((index, at) => ({ ...index, number: at + 1, builtTo: '' }))
      if (indexes.length > 0) await cells.flush(new UnsavedRows(), { ...cells.checkpoint(), indexes }, Date.now())
      // Last, since it is what makes the directory a node's.
      directory.saveManifest({ ...newManifest(clusterKey, seeds), buckets, sendOnly })
      directory.adoptOwner()
    } finally {
      await directory.close()
    }
  } catch (error) {
    throw explainToUser(error, path)
  }
}

/**
 * An increment does not say which receipts the node has dropped. So rows are stored as old as their file was when the
 * last was taken, or the restored node would honour idempotency keys whose window had long passed.
 */
function ageOf({ takenAtMs }: BackupFile, last: BackupFile): number {
  return takenAtMs === undefined ? 0 : Math.max(0, (last.takenAtMs ?? takenAtMs) - takenAtMs)
}

function refuseNode(path: string): void {
  if (!existsSync(layoutOf(path).manifest)) return
  throw new Failure(
    'usage',
    `${path} already holds a node, and a restore never overwrites one. Move it aside, or use a new --dir.`,
  )
}

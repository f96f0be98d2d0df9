/** Which backup may follow which. A chain is a full backup, then increments that each start where the last file ends. */

import { statSync } from 'node:fs'
import type { ReadonlyVector } from '#crdt/vector'
import { Malformed } from '#overlay/shape'
import { Failure } from '../system/failure.ts'
import { type BackupFile, readBackupFile } from './backup-file.ts'
import { type Break, breakBetween, formatPoint } from './backup-point.ts'

export type Chain = readonly [BackupFile, ...BackupFile[]]

const BREAKS: Record<Break, string> = {
  cluster: 'is from another cluster than',
  node: 'is from another node than',
  buckets: 'has other buckets than',
  rejoin: 'has gone through other rejoins than',
}

export function checkChain([first, ...rest]: Chain): void {
  if (first.kind !== 'full') {
    throw broken(`${first.path} is an increment, and a restore starts with a full backup`, 'Name that first.')
  }
  let previous = first
  for (const [index, file] of rest.entries()) {
    const fault = faultOfLink(previous, file, rest.slice(index + 1))
    if (fault) throw fault
    previous = file
  }
}

/** What to send as `since`, for an increment that follows `earlier`. */
export function sinceOf(earlier: BackupFile): string {
  // Format 1 does not say which rejoins a cloudlet had gone through.
  if (earlier.manifest.format > 1) return formatPoint(earlier.point)
  throw new Failure(
    'usage',
    `${earlier.path} was made by release 0.1.0, and no increment can follow it. Nothing was saved. Upgrade the node if it still runs that release, and take a full backup.`,
  )
}

/** Refuses to put an increment that follows `earlier` in place of a file that is no further along the same chain. */
export function checkReplaceable(path: string, earlier: BackupFile): void {
  const old = soundBackupAt(path)?.point
  if (old?.chain !== earlier.point.chain || old.depth > earlier.point.depth) return
  throw new Failure(
    'usage',
    `${path} is ${old.depth === 0 ? 'the full backup' : `increment ${old.depth}`} of the chain that this increment continues, and a restore needs every file of a chain. Nothing was saved. Name another file, or start a new chain with a full backup.`,
  )
}

function soundBackupAt(path: string): BackupFile | undefined {
  try {
    return statSync(path, { throwIfNoEntry: false })?.isFile() ? readBackupFile(path) : undefined
  } catch (error) {
    if (error instanceof Malformed || error instanceof Failure) return undefined
    throw error
  }
}

/** Makes sure that what a node has sent, and lies at `path`, is a whole increment that follows `earlier`. */
export function checkAnswer(earlier: BackupFile, path: string): void {
  const refuse = (sent: string, advice: string): Failure =>
    new Failure('other', `The node sent ${sent}. Nothing was saved. ${advice}`)
  let answer: BackupFile
  try {
    answer = readBackupFile(path)
  } catch (error) {
    throw error instanceof Malformed ? refuse(`a damaged increment: ${error.message}`, 'Try again.') : error
  }
  if (answer.kind === 'full') {
    throw refuse('a full backup, as release 0.1.0 does, which has no increments', 'Upgrade it, or leave out --since.')
  }
  if (faultOfLink(earlier, answer, [])) {
    throw refuse(`an increment that does not follow ${earlier.path}`, 'Take a full backup.')
  }
}

function faultOfLink(previous: BackupFile, file: BackupFile, later: readonly BackupFile[]): Failure | undefined {
  if (file.kind === 'full') {
    return broken(`${file.path} is a second full backup`, 'Name one full backup, and then its increments.')
  }
  const difference = breakBetween(previous.point, file.point)
  if (difference) {
    return broken(`${file.path} ${BREAKS[difference]} ${previous.path}`, 'Name the files of one chain.')
  }
  const reached = previous.point.vector
  if (isEqual(file.base, reached)) return undefined
  const due = later.find(
    ({ kind, point, base }) => kind === 'increment' && !breakBetween(previous.point, point) && isEqual(base, reached),
  )
  if (due) {
    return broken(`${file.path} is in the wrong order: ${due.path} follows ${previous.path}`, 'Name the oldest first.')
  }
  if (reached.coversAll(file.base)) {
    return broken(
      `${file.path} does not follow ${previous.path}: it was taken since an older backup`,
      'Name each file once, right after its --since file.',
    )
  }
  return broken(
    `There is a gap between ${previous.path} and ${file.path}, whose --since file is missing`,
    `Name that too, or end with ${previous.path}.`,
  )
}

function isEqual(a: ReadonlyVector, b: ReadonlyVector): boolean {
  return a.coversAll(b) && b.coversAll(a)
}

function broken(cause: string, advice: string): Failure {
  return new Failure('usage', `${cause}. Nothing was restored. ${advice}`)
}

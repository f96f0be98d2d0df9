import { accessSync, constants, lchownSync, lstatSync, readdirSync, rmdirSync, type Stats, statSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { messageOf } from '#crdt/errors'
import { errorCode, Failure } from '../system/failure.ts'
import { layoutOf } from './layout.ts'

const { R_OK, W_OK, X_OK } = constants

/** Refuses a data directory that holds anything which this process cannot use, and names that. */
export function checkUsable(directory: string, purpose: 'read' | 'write'): void {
  const { manifest, lock, peers, log, cells, transfers } = layoutOf(directory)
  const change = purpose === 'write' ? W_OK : 0
  const check = (path: string, kind: 'file' | 'directory', mode: number): boolean => {
    try {
      const stats = statSync(path, { throwIfNoEntry: false })
      if (!stats) return false
      if (stats.isDirectory() !== (kind === 'directory')) {
        throw new Failure('other', `${path} must be a ${kind}, and is not. Move it aside, or use another --dir.`)
      }
      accessSync(path, R_OK | mode)
      return true
    } catch (error) {
      throw explainUnusable(error, path, directory)
    }
  }
  if (!check(directory, 'directory', X_OK | change)) return
  // These are replaced and never changed, as are the segments.
  for (const path of [manifest, peers]) check(path, 'file', 0)
  for (const path of [lock, cells, `${cells}-wal`, `${cells}-shm`]) check(path, 'file', change)
  if (check(log, 'directory', X_OK | change)) {
    for (const name of readdirSync(log)) if (name.endsWith('.log')) check(join(log, name), 'file', 0)
    if (change) check(join(log, 'reserve'), 'file', W_OK)
  }
  // A start makes this one if it is missing, and an empty directory can be removed whoever owns it.
  if (change && !isUsable(transfers) && !tryRemove(transfers)) check(transfers, 'directory', X_OK | W_OK)
}

/** Says why the system refused `path`, which belongs to the data directory `directory`. */
export function explainUnusable(error: unknown, path: string, directory: string): unknown {
  const code = errorCode(error)
  if (error instanceof Failure || !code) return error
  if (code === 'EROFS') {
    return new Failure(
      'other',
      `${path} is on a read-only file system, and a node must write there. Mount it writable, or copy ${directory} to a ` +
        'disk that is and use that --dir. "coppice check" works as it is.',
    )
  }
  if (code !== 'EACCES' && code !== 'EPERM') {
    return new Failure('other', `Cannot use ${path} for a node's data (${messageOf(error)}). Choose another --dir.`)
  }
  const user = process.getuid?.()
  const stats = tryStat(path)
  const found = stats ? ` It belongs to user ${stats.uid} and has mode ${(stats.mode & 0o777).toString(8)}.` : ''
  const mend = !stats
    ? 'Open the directories above it to this user, or choose another --dir'
    : stats.uid === user
      ? `Run "chmod -R u+rwX ${directory}"`
      : `Run as its owner, or run "sudo chown -R ${user} ${directory}"`
  return new Failure('other', `User ${user} has no permission to use ${path}.${found} ${mend}.`)
}

/** The owner of `path`, or of the nearest directory above it that exists. */
export function ownerOf(path: string): Pick<Stats, 'uid' | 'gid'> {
  return tryStat(path) ?? ownerOf(dirname(path))
}

/** Gives what root has made at `paths` to `owner`, who could not use it otherwise. It follows no link. */
export function handOver(paths: readonly string[], { uid, gid }: Pick<Stats, 'uid' | 'gid'>): void {
  if (process.getuid?.() !== 0 || uid === 0) return
  for (const path of paths) {
    const stats = lstatSync(path, { throwIfNoEntry: false })
    if (stats?.uid !== 0 || !(stats.isDirectory() || (stats.isFile() && stats.nlink === 1))) continue
    try {
      lchownSync(path, uid, gid)
    } catch (error) {
      // Some file systems have no owners. On any other, a start names the file.
      if (!errorCode(error)) throw error
    }
  }
}

/** All that a node has in `directory`. */
export function filesIn(directory: string): string[] {
  const files = layoutOf(directory)
  const hasLog = lstatSync(files.log, { throwIfNoEntry: false })?.isDirectory()
  const segments = hasLog ? readdirSync(files.log).map((name) => join(files.log, name)) : []
  return [...segments, `${files.cells}-wal`, `${files.cells}-shm`, ...Object.values(files)]
}

function tryStat(path: string): Stats | undefined {
  try {
    return statSync(path)
  } catch {
    return undefined
  }
}

function isUsable(directory: string): boolean {
  try {
    accessSync(directory, R_OK | W_OK | X_OK)
    return true
  } catch {
    return false
  }
}

function tryRemove(directory: string): boolean {
  try {
    rmdirSync(directory)
    return true
  } catch {
    return false
  }
}

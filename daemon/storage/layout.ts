import { readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { errorCode } from '../system/failure.ts'

/** The files of a data directory. Client commands load this module, so it stays light. */
export function layoutOf(
  directory: string,
): Record<
  | 'manifest'
  | 'lock'
  | 'running'
  | 'peers'
  | 'devices'
  | 'tokens'
  | 'traffic'
  | 'log'
  | 'cells'
  | 'damagedCells'
  | 'transfers',
  string
> {
  return {
    manifest: join(directory, 'coppice.json'),
    lock: join(directory, 'coppice.lock'),
    running: join(directory, 'running.json'),
    peers: join(directory, 'peers.json'),
    devices: join(directory, 'devices.json'),
    tokens: join(directory, 'tokens.json'),
    traffic: join(directory, 'traffic.json'),
    log: join(directory, 'log'),
    cells: join(directory, 'cells.db'),
    damagedCells: join(directory, 'cells.db.damaged'),
    transfers: join(directory, 'coppice-transfers'),
  }
}

/** How commands find the node that runs in a directory. It outlives a node that was killed. */
export interface Running {
  readonly id: string
  readonly pid: number
  /** Of the directory, so that a copy of it does not lead to the original's node. */
  readonly inode: number
  readonly api: string
  readonly token?: string | undefined
  /** If the API has TLS: the one certificate to expect there. */
  readonly certificate?: string | undefined
}

/** Throws if the file exists but cannot be read. */
export function readRunning(directory: string): Running | undefined {
  try {
    const running: Running | null = JSON.parse(readFileSync(layoutOf(directory).running, 'utf8'))
    return running?.inode === statSync(directory).ino ? running : undefined
  } catch (error) {
    if (error instanceof SyntaxError || ['ENOENT', 'ENOTDIR'].includes(errorCode(error) ?? '')) return undefined
    throw error
  }
}

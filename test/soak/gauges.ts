import { readdirSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import type { Node } from '../cluster/harness.ts'
import type { Allowance } from './level.ts'

const MIB = 2 ** 20
/** A start that writes leaves an origin in the vectors, and a cell in each of the three counters that it adds to. */
const BYTES_PER_START = 15 + 3 * 100

export const ALLOWANCES = {
  memory: { noise: 8 * MIB, perStart: BYTES_PER_START },
  // The log comes and goes in segments of this size.
  disk: { noise: MIB, perStart: BYTES_PER_START },
  files: { noise: 4, perStart: 0 },
} satisfies Record<string, Allowance>

export interface Gauge {
  readonly name: string
  readonly unit: 'bytes' | 'files'
  readonly allowance: Allowance
  read(): number
}

/** Memory and open files can only build up in the node that stays up. A disk outlasts its node's restarts. */
export function gaugesOf(steady: Node, all: readonly Node[]): Gauge[] {
  const proc = `/proc/${steady.process!.pid}`
  return [
    {
      name: `memory of ${steady.name}`,
      unit: 'bytes',
      allowance: ALLOWANCES.memory,
      read: () => 1024 * Number(/VmRSS:\s+(\d+)/.exec(readFileSync(`${proc}/status`, 'utf8'))![1]),
    },
    {
      name: `open files of ${steady.name}`,
      unit: 'files',
      allowance: ALLOWANCES.files,
      read: () => readdirSync(`${proc}/fd`).length,
    },
    ...all.map(
      ({ name, dir }): Gauge => ({
        name: `disk of ${name}`,
        unit: 'bytes',
        allowance: ALLOWANCES.disk,
        read: () => bytesUnder(dir),
      }),
    ),
  ]
}

/** The processor time that a running process has used. */
export function processorMs(pid: number): number {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1]!.split(' ')
  return 10 * (Number(fields[11]) + Number(fields[12]))
}

/** A running node removes files as they are counted. */
function bytesUnder(path: string): number {
  try {
    const stats = statSync(path)
    if (!stats.isDirectory()) return stats.size
    return readdirSync(path).reduce((sum, name) => sum + bytesUnder(join(path, name)), 0)
  } catch (error: any) {
    if (error.code === 'ENOENT') return 0
    throw error
  }
}

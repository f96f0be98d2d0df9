import { execFileSync, spawnSync } from 'node:child_process'
import { chmodSync, mkdirSync, mkdtempSync, readdirSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { onTestFinished } from 'vitest'
import { Cluster, Node } from '../cluster/harness.ts'
import { findProgram } from '../cluster/programs.ts'

export const MIB = 2 ** 20
export const USER = 54321

const mayMount = spawnSync('unshare', ['--mount', 'true']).status === 0

/** Whether to skip a test that mounts file systems, and needs `programs` too. */
export function lacks(...programs: string[]): boolean {
  return !process.env.CI && !(mayMount && programs.every((name) => findProgram(name)))
}

/** The words that run a program as `USER`. */
export const AS_USER = ['setpriv', `--reuid=${USER}`, `--regid=${USER}`, '--clear-groups']

/** A cluster with file systems of its own. All end with the running test. */
export class Machine {
  readonly cluster = new Cluster()
  readonly root = mkdtempSync(join(tmpdir(), 'coppice-mounts-'))
  readonly #mounted: string[] = []

  constructor() {
    chmodSync(this.root, 0o755)
    onTestFinished(async () => {
      await this.cluster.close()
      // Lazily, since a database that a test has closed keeps its file until its statements are collected.
      for (const path of this.#mounted.reverse()) execFileSync('umount', ['--lazy', path])
      rmSync(this.root, { recursive: true, force: true })
    })
  }

  /** Mounts something at `name`, and returns its path. */
  mount(name: string, ...words: string[]): string {
    const path = join(this.root, name)
    mkdirSync(path, { recursive: true })
    execFileSync('mount', [...words, path])
    this.#mounted.push(path)
    return path
  }

  partition(name: string, mib: number, type: 'tmpfs' | 'ext4' = 'tmpfs'): string {
    if (type === 'tmpfs') return this.mount(name, '-t', 'tmpfs', '-o', `size=${mib}m`, 'tmpfs')
    const image = join(this.root, `${name}.img`)
    writeFileSync(image, '')
    truncateSync(image, mib * MIB)
    execFileSync('mkfs.ext4', ['-q', '-m', '0', image])
    return this.mount(name, '-o', 'loop', image)
  }

  node(dir: string, flags: string[] = [], wrapper: string[] = []): Node {
    const node = new Node(`n${this.cluster.nodes.length}`, dir, flags, [...wrapper, process.execPath])
    this.cluster.nodes.push(node)
    return node
  }
}

export function filesUnder(directory: string): string[] {
  return readdirSync(directory, { recursive: true }).map((name) => join(directory, String(name)))
}

export function bytesUnder(directory: string): number {
  return filesUnder(directory).reduce((sum, path) => sum + (statSync(path, { throwIfNoEntry: false })?.size ?? 0), 0)
}

import { join } from 'node:path'
import { expect } from 'vitest'
import type { Cluster, Node } from './harness.ts'

/** The commands of backups, on files that are named within a cluster's scratch directory. */
export function chainsIn(cluster: Cluster) {
  const path = (name: string) => join(cluster.home, name)
  const tryBackup = (node: Node, name: string, since?: string) =>
    cluster.cli(['backup', path(name), ...(since ? ['--since', path(since)] : []), '--dir', node.dir])
  const tryRestore = (dir: string, names: readonly string[]) =>
    cluster.cli(['restore', ...names.map(path), '--dir', dir])
  const digestIn = async (dir: string): Promise<string> => {
    const report = JSON.parse((await cluster.cli(['check', '--json', '--dir', dir])).stdout)
    expect(report.ok).toBe(true)
    return report.digest
  }
  return {
    path,
    tryBackup,
    tryRestore,
    digestIn,
    async backup(node: Node, name: string, since?: string): Promise<void> {
      const { code, stderr } = await tryBackup(node, name, since)
      expect(code, stderr).toBe(0)
    },
    /** Gives a node that has not been started. */
    async restore(...names: string[]): Promise<Node> {
      const node = cluster.create()
      const { code, stderr } = await tryRestore(node.dir, names)
      expect(code, stderr).toBe(0)
      return node
    },
  }
}

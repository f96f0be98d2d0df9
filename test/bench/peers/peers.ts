import { execFileSync, spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { cpSync, existsSync, mkdirSync, mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

/** Installed into a directory of their own, with the Node that they need, so that Coppice does not depend on them. */
const PACKAGES =
  `node@22.23.3 ioredis@5.11.1 autobase@7.28.1 corestore@7.12.5 hyperbee@2.27.3 hypercore@11.39.5 ws@8.23.4
  @automerge/automerge-repo@2.5.6 @automerge/automerge-repo-network-websocket@2.5.6 @automerge/automerge-repo-storage-nodefs@2.5.6
  @orbitdb/core@4.0.0 helia@6.1.4 @helia/block-brokers@5.2.4 blockstore-level@3.0.3 libp2p@3.5.2 @libp2p/tcp@11.0.30
  @libp2p/identify@4.1.19 @libp2p/gossipsub@15.0.23 @chainsafe/libp2p-noise@17.0.0 @chainsafe/libp2p-yamux@8.0.1
  @multiformats/multiaddr@13.0.3`.split(/\s+/)

export const MULTI_WRITER = ['autobase', 'automerge-repo', 'orbitdb']

export function installPeers(directory: string): void {
  if (spawnSync('redis-server', ['--version']).status !== 0) {
    throw new Error('The comparison needs redis-server on the path.')
  }
  mkdirSync(directory, { recursive: true })
  if (!existsSync(join(directory, 'node_modules/@orbitdb/core'))) {
    execFileSync('npm', ['install', '--prefix', directory, ...PACKAGES], { stdio: ['ignore', 2, 2] })
  }
  for (const name of ['drive.mjs', 'peers/run.mjs', 'peers/stores.mjs']) {
    cpSync(join(import.meta.dirname, '..', name), join(directory, 'coppice-bench', name))
  }
}

export async function measurePeer(
  directory: string,
  store: string,
  measure: string,
  seconds: number,
  inFlight = 1,
): Promise<any> {
  const home = mkdtempSync(join(tmpdir(), 'coppice-peer-'))
  const node = [join(directory, 'node_modules/node/bin/node'), process.execPath].find(existsSync)!
  const words = [join(directory, 'coppice-bench/peers/run.mjs'), store, measure, `${seconds}`, `${inFlight}`, home]
  const child = spawn(node, words, { detached: true, stdio: ['ignore', 2, 2, 'ipc'] })
  const signal = AbortSignal.timeout((3 * seconds + 45) * 1000)
  try {
    const ended = once(child, 'exit').then(([code]) => [{ failed: `it ended with ${code}` }])
    return (await Promise.race([once(child, 'message', { signal }), ended]))[0]
  } catch {
    return { failed: 'no result in time' }
  } finally {
    if (child.exitCode === null) process.kill(-child.pid!, 'SIGKILL')
    rmSync(home, { recursive: true, force: true, maxRetries: 5 })
  }
}

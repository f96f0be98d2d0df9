/** What the tests of bad links share. */
import { createHash } from 'node:crypto'
import type { SimNode } from './node.ts'
import type { World } from './world.ts'

export const SHORT = { replica: { logRetentionMs: 1000, tombstoneRetentionMs: 1000 } }
export const MEGABIT = { bytesPerMs: 125, delayMs: 10 }

/** Bytes that do not compress, and are the same in every run. */
export function noise(length: number, seed: unknown = 0): Uint8Array {
  return new Uint8Array(createHash('shake128', { outputLength: length }).update(String(seed)).digest())
}

/** Writes `count` values of 1,000 bytes under `prefix`. */
export async function fill(world: World, node: SimNode, count: number, prefix = 'a/'): Promise<number> {
  const writes = Array.from(
    { length: count },
    (_, i) => ({ op: 'put', key: prefix + i, value: noise(1000, i) }) as const,
  )
  await world.finish(node.write(...writes))
  return count * 1000
}

export function cut(node: SimNode): void {
  for (const end of node.world.network.ends) if (end.host === node) end.reset()
}

export function every(world: World, ms: number, action: (turn: number) => unknown): () => void {
  let isOn = true
  const run = (turn: number) => {
    if (!isOn) return
    action(turn)
    world.scheduler.after(ms, () => run(turn + 1))
  }
  world.scheduler.after(ms, () => run(0))
  return () => {
    isOn = false
  }
}

export const staged = (node: SimNode) => node.replica.inbox.parcels.reduce((sum, { stage }) => sum + stage.size, 0)

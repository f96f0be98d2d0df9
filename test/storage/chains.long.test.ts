/** Simulated nodes make the history. The files, the restore and its database are the real ones. */
import { createWriteStream, mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { expect, onTestFinished, test } from 'vitest'
import { headId } from '#crdt/cell-id'
import type { Want } from '#crdt/diff'
import { Reader } from '#crdt/read'
import type { Rows } from '#crdt/rows'
import { Documents } from '#daemon/documents/documents'
import { makeDiff } from '#daemon/replica/formats/diff-format'
import { makeBackup } from '#daemon/storage/backup'
import type { Chain } from '#daemon/storage/backup-chain'
import { type BackupFile, readBackupFile } from '#daemon/storage/backup-file'
import { CellTable } from '#daemon/storage/cell-table'
import { layoutOf } from '#daemon/storage/layout'
import { newManifest } from '#daemon/storage/manifest'
import { toRecord } from '#daemon/storage/records'
import { restoreChain } from '#daemon/storage/restore'
import { entryParts } from '#daemon/text/entry-json'
import { seeds } from '../length.ts'
import type { SimNode } from '../sim/node.ts'
import { Roamer } from '../sim/roamer.ts'
import { documentWrites, randomWrites, readings } from '../sim/workload.ts'
import { World } from '../sim/world.ts'

const SHORT = { logRetentionMs: 1000, tombstoneRetentionMs: 2000, retryWindowMs: 3000 }
const ROLES = {
  'a full node': {},
  'a cloudlet': { scope: ['a'] },
  'a device that only sends a bucket': { scope: ['a'], sendOnly: ['b'], keepMs: 2000 },
}

function shownBy(rows: Rows, timeMs: number): string[] {
  const { entries } = new Reader(rows, timeMs, new Documents(undefined)).list('', undefined, 10_000)
  return entries.map((entry) => [...entryParts(entry)].join(''))
}

/** Each call adds a file to the node's chain, restores all of it, and compares that with the node. */
function backUpAndCompare(node: SimNode): () => Promise<void> {
  const home = mkdtempSync(join(tmpdir(), 'coppice-test-'))
  onTestFinished(() => rmSync(home, { recursive: true, force: true }))
  const { world, options } = node
  const manifest = { ...newManifest(), buckets: options.scope?.slice(), sendOnly: options.sendOnly?.slice() }
  const chain: BackupFile[] = []
  return async () => {
    await world.finish(node.replica.committer.checkpointer.save())
    const { rows, checkpoint } = node.disk
    const spool = async (want: Want) => {
      const diff = makeDiff(rows, checkpoint, want)
      const bytes = Buffer.concat(Array.from(diff.blocks, toRecord))
      return { ...diff, size: bytes.length, chunks: () => Readable.from([bytes]), discard() {} }
    }
    const [file, dir] = [join(home, `${chain.length}.backup`), join(home, `${chain.length}`)]
    const backup = await makeBackup({ cells: { checkpoint: () => checkpoint, spool } }, manifest, chain.at(-1)?.point)
    await pipeline(backup, createWriteStream(file))
    chain.push(readBackupFile(file))
    await restoreChain(chain as unknown as Chain, dir)

    const table = new CellTable(layoutOf(dir).cells)
    try {
      expect(shownBy(table, node.timeMs), `after file ${chain.length}`).toEqual(shownBy(rows, node.timeMs))
      for (const name of ['vector', 'tombstoneFloor', 'inherited'] as const) {
        expect(new Map(table.checkpoint()[name].entries()), name).toEqual(new Map(checkpoint[name].entries()))
      }
    } finally {
      table.close()
    }
  }
}

/** Deletes a key, and waits until no trace of that is left. The next increment must then be complete. */
async function passTombstoneFloor(node: SimNode, key: string): Promise<void> {
  const { world } = node
  world.heal()
  await world.finish(node.write({ op: 'delete', key }))
  await world.until('the tombstone is gone', () => node.replica.store.get(headId(key)).cell.length === 0, 3_600_000)
}

for (const [role, options] of Object.entries(ROLES)) {
  test.each(seeds(6))(`every chain of ${role} restores what it showed, seed %i`, async (seed) => {
    const world = new World(seed, { replica: SHORT })
    const { dice } = world
    const others = await world.grow(2)
    const [node] = (await world.grow(1, options)) as [SimNode]
    const compare = backUpAndCompare(node)
    for (let round = 0; round < 8; round++) {
      if (dice.chance(0.4)) world.partition([dice.pick(world.nodes)])
      else world.heal()
      for (let step = dice.pick([0, 10, 60, 60]); step > 0; step--) {
        const writer = dice.pick([node, ...others])
        const hasDocument = writer.get('a/document') !== undefined
        if (dice.chance(0.2)) void writer.write(...documentWrites(dice, 'a/document', hasDocument, 0.2))
        else if (writer.sends('b/') && dice.chance(0.6)) void writer.write(...readings(dice, ['b']))
        else void writer.write(...randomWrites(dice, writer.options.scope ?? ['a', 'b']))
        await world.run(dice.below(40))
      }
      // Long pauses let values expire, and a device drop what it has sent.
      await world.run(dice.pick([0, 500, 12_000]))
      if (round % 3 === 2) await passTombstoneFloor(node, `a/doomed${round}`)
      else await world.finish(node.put(`a/doomed${round + 1}`, 'in the next file'))
      await compare()
    }
  })
}

test('an idempotency key that is used again after its window counts twice in the chain too', async () => {
  const world = new World(1, { replica: SHORT })
  const [node] = (await world.grow(2)) as [SimNode]
  const compare = backUpAndCompare(node)
  for (const total of [1, 2]) {
    const attempt = { id: 'nightly', requestHash: new Uint8Array(12) }
    const writes = [{ op: 'incr', key: 'n', by: 1n }] as const
    await world.finish(node.submit(writes, () => node.replica.write(writes, attempt)))
    expect(Number(node.get('n')?.value)).toBe(total)
    await compare()
    await world.run(10_000)
    node.crash()
    node.start()
  }
})

test.each(seeds(4))('a chain counts a retried increment as its node does, seed %i', async (seed) => {
  const world = new World(seed, { replica: SHORT })
  const { dice } = world
  const nodes = await world.grow(3)
  const compare = backUpAndCompare(nodes[0]!)
  for (let round = 0; round < 4; round++) {
    const [first, second] = dice.shuffled(nodes) as [SimNode, SimNode]
    world.partition([second])
    for (const node of [first, second]) {
      await world.finish(new Roamer(world).write(node, [{ op: 'incr', key: 'n', by: 10n }], `key${round}`))
    }
    await compare()
    world.heal()
    if (dice.chance(0.3)) void first.write({ op: 'delete', key: 'n' })
    await world.until('they meet', () => world.isConverged())
    await world.run(dice.pick([0, 12_000]))
    await compare()
  }
})

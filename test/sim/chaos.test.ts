import { afterEach, describe, expect, test, vi } from 'vitest'
import { Vector } from '#crdt/vector'
import { Draft } from '#daemon/replica/state/draft'
import { Log } from '#daemon/replica/state/log'
import { long, seeds } from '../length.ts'
import { Chaos, type ChaosOptions, EVERYTHING } from './chaos.ts'

afterEach(() => vi.restoreAllMocks())

long.each(seeds(6))(
  'seed %i: crashes, partitions and lost connections keep causal order, and all converge',
  async (seed) => {
    const world = await new Chaos(seed).run()
    expect(world.checker.operations.length).toBeGreaterThan(50)
  },
)

long.each(seeds(24))('seed %i: the same with 1 s retentions, restores and lost disks', async (seed) => {
  const world = await new Chaos(seed, { collection: true }).run()
  expect(world.up.some((node) => node.replica.store.log.floor.size > 0)).toBe(true)
})

test.each(seeds(25))(
  'seed %i: every shape of fleet, with sessions and watchers, comes to one right state',
  async (seed) => {
    const { checker } = await new Chaos(seed, EVERYTHING).run()
    expect(checker.operations.filter(({ acknowledged }) => acknowledged).length).toBeGreaterThan(50)
  },
)

long.each([[44, 'writes reach a member just as it begins to follow a rejoin']])(
  'seed %i: nothing is there twice when %s',
  async (seed) => {
    const { checker } = await new Chaos(seed, EVERYTHING).run()
    expect(checker.violations).toEqual([])
  },
)

long('a seed replays its run exactly', async () => {
  const fingerprint = async () => {
    const { network, scheduler, nodes } = await new Chaos(3, { collection: true }).run()
    return [network.sentBytes, scheduler.now, nodes[0]!.applied]
  }
  expect(await fingerprint()).toEqual(await fingerprint())
})

describe('the checker fails when we break on purpose', () => {
  const firstFailure = async (options: ChaosOptions) => {
    for (const seed of seeds(20, 20)) await new Chaos(seed, options).run()
  }

  test('link sync: a new feed starts at the end of the log, as in plain Plumtree', async () => {
    vi.spyOn(Log.prototype, 'seek').mockImplementation(function (this: Log) {
      return this.end
    })
    // Some seeds only fail to agree, because nothing that follows a skipped operation is shown.
    const faults = async () => {
      for (const seed of seeds(20, 20)) {
        await new Chaos(seed, {}).run().catch((error) => {
          if (!/gave up waiting/.test(error.message)) throw error
        })
      }
    }
    await expect(faults()).rejects.toThrow(/order: .* before its cause/)
  })

  test('exactly once: an operation is shown a second time', async () => {
    const { apply } = Draft.prototype
    vi.spyOn(Draft.prototype, 'apply').mockImplementation(function (this: Draft, ...arrival) {
      apply.apply(this, arrival)
      if (arrival[1].seq === 5) apply.apply(this, arrival)
    })
    await expect(firstFailure({})).rejects.toThrow(/duplicate: .* twice/)
  })

  test('durability: a group is shown before its sync', async () => {
    const { write } = Log.prototype
    vi.spyOn(Log.prototype, 'write').mockImplementation(async function (this: Log, ...entries) {
      write.apply(this, entries).catch(() => {})
    })
    await expect(firstFailure({})).rejects.toThrow(/unsynced/)
  })

  test('the tombstone floor: collection does not raise it', async () => {
    const sabotage: ChaosOptions['sabotage'] = (world) => {
      world.onStart = (node) => Object.assign(node.replica.store.tombstoneFloor, { clone: () => new Vector() })
    }
    await expect(firstFailure({ collection: true, sabotage })).rejects.toThrow(/state: /)
  })

  test('the log floor: neither collection nor a jump raises it', async () => {
    vi.spyOn(Log.prototype, 'raiseFloor').mockImplementation(() => {})
    await expect(firstFailure({ collection: true })).rejects.toThrow(/order: |until all agree/)
  })
})

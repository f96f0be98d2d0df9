import { expect, onTestFinished, test } from 'vitest'
import { until } from '../cluster/harness.ts'
import { Soak } from './soak.ts'

function soakForTest(reconnects: number, restarts: number): Soak {
  const soak = new Soak({ reconnects, restarts, greeted: 0.5, retryWindowMs: 120_000, seed: 1 })
  onTestFinished(() => soak.close())
  return soak
}

/** It is over before the nodes have warmed up, so its levels are read but not judged. */
test('a tiny soak does every kind of work, and loses nothing', async () => {
  const soak = soakForTest(100, 2)
  expect(await soak.run()).toEqual([])
  expect(soak.reconnects).toBeGreaterThanOrEqual(100)
  expect(soak.counts).toMatchObject({ SIGTERM: 1, SIGKILL: 1 })
  for (const kind of ['greeted', 'bare', 'cut', 'watches'] as const) expect(soak.counts[kind], kind).toBeGreaterThan(0)
  expect(soak.mix.trades).toBeGreaterThan(0)
  expect(soak.samples.size).toBe(5)
  for (const [{ name }, samples] of soak.samples) expect(samples.at(-1)?.value, name).toBeGreaterThan(0)
})

test('a soak fails when a node exits', async () => {
  const soak = soakForTest(100_000, 1000)
  const failure = soak.run().catch((error) => error.message)
  await until('the soak is under way', () => soak.reconnects > 0)
  soak.steady.signal('SIGKILL')
  expect(await failure).toContain('n0 exited by itself, with SIGKILL')
})

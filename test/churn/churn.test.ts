import { expect, onTestFinished, test } from 'vitest'
import { long } from '../length.ts'
import { Churn } from './churn.ts'
import { type Event, findFaults } from './history.ts'

long('a short run of churn on real daemons finds no fault', async () => {
  const churn = new Churn({ nodes: 6, seconds: 10, seed: 1 })
  onTestFinished(() => churn.cluster.close())
  const { faults, writes, reads, injected } = await churn.run()
  expect(faults).toEqual([])
  expect(Math.min(writes, reads, Object.keys(injected).filter((name) => name !== 'rest').length)).toBeGreaterThan(0)
  expect(injected.killHome).toBeGreaterThan(0)
})

const write = (client: number, bucket: string): Event => ({
  kind: 'write',
  client,
  bucket,
  doubtful: false,
  acknowledged: true,
})
const read = (client: number, bucket: string, shown: object): Event => ({
  kind: 'read',
  client,
  bucket,
  node: 'n',
  shown: new Map(Object.entries(shown)),
})
const first = (bucket: string) => ({ [`${bucket}/count/0`]: 1, [`${bucket}/item/0/1`]: 1 })

test.each<[string, Event[], RegExp]>([
  ['a lost own write', [write(0, 'a'), read(0, 'a', {})], /follows 1/],
  [
    'an effect before its cause',
    [write(0, 'a'), write(0, 'b'), read(1, 'b', first('b')), read(1, 'a', {})],
    /follows 1/,
  ],
  ['half a batch', [write(0, 'a'), read(1, 'a', { 'a/count/0': 1 })], /in half/],
  [
    'an increment counted twice',
    [write(0, 'a'), read(1, 'a', { ...first('a'), 'a/count/0': 2 })],
    /more than was ever added/,
  ],
])('the history check finds %s', (_name, history, fault) => {
  expect(findFaults(history)).toEqual([expect.stringMatching(fault)])
})

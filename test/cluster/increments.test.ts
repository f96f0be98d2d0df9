import { statSync } from 'node:fs'
import { expect, test } from 'vitest'
import { chainsIn } from './chains.ts'
import { clusterForTest } from './fixtures.ts'

test('an increment holds only the changes, and its chain restores the node', async () => {
  const cluster = clusterForTest()
  const { path, backup, restore, digestIn } = chainsIn(cluster)
  const node = await cluster.add()
  await node.write({ op: 'put', key: 'kept', value: 'x'.repeat(10_000) }, { op: 'put', key: 'gone', value: 1 })
  await backup(node, 'full')
  await node.write({ op: 'delete', key: 'gone' }, { op: 'incr', key: 'n', by: 1 })
  await backup(node, 'one', 'full')
  expect(statSync(path('one')).size).toBeLessThan(1000)
  expect(statSync(path('one')).mode & 0o777).toBe(0o600)
  expect(await digestIn((await restore('full', 'one')).dir)).toBe(await digestIn(node.dir))
})

import { beforeAll, expect, test } from 'vitest'
import { COMMAND_PATH } from '../../cli/calling/local-node.ts'
import { clusterForTest } from '../cluster/fixtures.ts'
import { type Node, ownLoopbackHost, SHORT_RETENTION, until } from '../cluster/harness.ts'
import { BUILD_TIMEOUT_MS, loadRelease, type Release } from './release.ts'

let release: Release
beforeAll(async () => {
  release = await loadRelease()
}, BUILD_TIMEOUT_MS)

test.each([
  ['first', 'log'],
  ['last', 'log'],
  ['first', 'diff'],
  ['last', 'diff'],
])('a fleet of the release upgrades with undelivered writes, hub %s, by %s', { timeout: 300_000 }, async (turn, by) => {
  const cluster = clusterForTest(by === 'diff' ? SHORT_RETENTION : [])
  const host = ownLoopbackHost()
  const hub = cluster.create()
  const buckets = ['a', 'b', 'b']
  const devices = buckets.map((bucket) => cluster.create(['--buckets', `${bucket},shared`]))
  for (const node of cluster.nodes) node.command = release.command
  const invite = await (await hub.startAt(host)).invite()
  await hub.put('shared/0', 'here')
  await Promise.all(devices.map(async (node) => (await node.startAt(host, '--join', invite)).shows('shared/0', 'here')))

  const order = turn === 'first' ? [hub, ...devices] : [...devices, hub]
  const keyOf = (index: number, round: number) => `${buckets[index]}/${index}/${round}`
  for (const [round, node] of order.entries()) {
    await hub.put(`shared/${round + 1}`, 'here')
    await hub.stop()
    for (const [index, device] of devices.entries()) {
      await device.write(
        { op: 'incr', key: 'shared/n', by: 1 },
        { op: 'put', key: keyOf(index, round), value: 'v' },
        { op: 'delete', key: keyOf(index, round - 1) },
        { op: 'delete', key: `shared/${round}` },
      )
    }
    for (const old of by === 'diff' ? devices.filter(({ command }) => command === release.command) : []) {
      await until(`the log of ${old.name} is gone`, async () => (await old.status()).log.entries === 0)
    }
    await node.stop('SIGKILL')
    node.command = COMMAND_PATH
    await Promise.all([...new Set<Node>([node, hub])].map((each) => each.start()))
    for (const each of cluster.nodes) {
      await each.shows('shared/n', 3 * (round + 1))
      await each.shows(`shared/${round + 1}`, 'here')
    }
  }

  const keys = [...devices.keys()].map((index) => keyOf(index, 3)).concat('shared/4', 'shared/n')
  const keysOn = async (node: Node) => (await node.entries()).map(({ key }) => key)
  expect(await keysOn(hub)).toEqual(keys)
  for (const [index, device] of devices.entries()) {
    expect(await keysOn(device)).toEqual(keys.filter((key) => ['shared', buckets[index]].includes(key.split('/')[0])))
  }
  for (const node of cluster.nodes) expect((await node.http('POST', '/v1/check')).json.problems).toEqual([])
})

test('a sensor says why an old hub will not do, and delivers once that is upgraded', async () => {
  const cluster = clusterForTest()
  const hub = cluster.create()
  hub.command = release.command
  await hub.startAt(ownLoopbackHost())
  const sensor = await cluster.add('--send-only', 'r')
  await sensor.put('r/1', 'v')
  await until('it says why', async () =>
    (await sensor.status()).warnings.some(({ detail }) =>
      /release 0\.1\.0, which cannot take --send-only/.test(detail),
    ),
  )
  expect(await hub.get('r/1')).toBeUndefined()
  await hub.stop()
  hub.command = COMMAND_PATH
  await (await hub.start()).shows('r/1', 'v')
})

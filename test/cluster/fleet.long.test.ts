import { setTimeout as sleep } from 'node:timers/promises'
import { expect, onTestFinished, test } from 'vitest'
import { bytesUnder, MIB } from '../storage/mounts.ts'
import { clusterForTest } from './fixtures.ts'
import { type Node, ownLoopbackHost, SHORT_RETENTION, until } from './harness.ts'
import { Line } from './line.ts'

const isUnder = (node: Node, uplink: Node) =>
  until(`${node.name} is under ${uplink.name}`, async () =>
    (await node.status()).neighbours.some(({ name, relation }) => relation === 'uplink' && name === uplink.name),
  )

test('tills with different buckets share through their gateway past all retentions, and merge', async () => {
  const cluster = clusterForTest([...SHORT_RETENTION, '--retry-window', '1s'])
  const { line, hub, invite } = await Line.toHub(cluster)
  onTestFinished(() => line.close())
  const gateway = await cluster
    .create(['--gateway', '--buckets', 'a,b,stock'])
    .startAt(ownLoopbackHost(), '--join', invite)
  const tills = await Promise.all(
    ['a', 'b'].map((own) => cluster.create(['--buckets', `${own},stock`, '--listen', 'none']).start('--join', invite)),
  )
  for (const till of tills) await isUnder(till, gateway)
  // Only now, since the hub would keep its log for a node that had joined by a diff and not yet confirmed it.
  await tills[1]!.put('stock/old', 1)
  await Promise.all(cluster.nodes.map((node) => node.shows('stock/old', 1)))

  line.isDead = true
  line.cut()
  await tills[0]!.write({ op: 'delete', key: 'stock/old' }, { op: 'put', key: 'a/sale', value: 1 })
  for (let round = 1; round <= 10; round++) {
    await Promise.all([...tills, hub].map((node) => node.write({ op: 'incr', key: 'stock/n', by: 1 })))
    await Promise.all(tills.map((till) => till.shows('stock/n', 2 * round)))
    if (round === 5) await gateway.stop('SIGKILL').then(() => gateway.start())
    await sleep(500)
  }
  await until("the hub's log is gone", async () => (await hub.status()).log.entries === 0)
  expect([await tills[1]!.get('stock/old'), await hub.get('stock/n')]).toEqual([undefined, 10])

  line.isDead = false
  line.cut()
  await Promise.all(cluster.nodes.map((node) => node.shows('stock/n', 30)))
  expect([await hub.get('stock/old'), await hub.get('a/sale')]).toEqual([undefined, 1])

  await gateway.stop('SIGKILL')
  await tills[0]!.put('stock/late', 1)
  await tills[1]!.shows('stock/late', 1)
  await gateway.start()
  for (const till of tills) await isUnder(till, gateway)
})

test("a sensor's disk levels off while the hub keeps every reading", { timeout: 300_000 }, async () => {
  const cluster = clusterForTest([...SHORT_RETENTION, '--log-max-size', '1MiB'])
  const hub = await cluster.create().startAt(ownLoopbackHost())
  const sensor = await cluster.add('--send-only', 'r', '--keep', '1s', '--listen', 'none')
  let count = 0
  const sizes: number[] = []
  for (let round = 0; round < 8; round++) {
    if (round % 2) await hub.stop('SIGKILL')
    for (let batch = 0; batch < 10; batch++) {
      const keys = Array.from({ length: 100 }, () => `r/${count++}`)
      await sensor.write(...keys.map((key) => ({ op: 'put', key, value: key.padEnd(4000) })))
    }
    if (round % 4 === 1) await sensor.stop('SIGKILL').then(() => sensor.start())
    if (round % 2) {
      await until('its log is trimmed', async () => (await sensor.status()).log.bytes < 2 * MIB)
      // The kill may have brought back older ones, whose drop had not been saved.
      const undelivered = (await sensor.entries('r/')).filter(({ key }) => Number(key.slice(2)) >= count - 1000)
      expect(undelivered.length).toBe(1000)
      await hub.start()
    }
    await until('it has dropped all', async () => (await sensor.entries('r/')).length === 0)
    sizes.push(bytesUnder(sensor.dir))
  }
  expect((await hub.entries('r/')).filter(({ key, value }) => value === key.padEnd(4000)).length).toBe(count)
  expect((await hub.status()).diffs.merged).toBeGreaterThan(0)
  expect(Math.max(...sizes)).toBeLessThan(12 * MIB)
  for (const node of cluster.nodes) expect((await node.http('POST', '/v1/check')).json.problems).toEqual([])
})

test('a sensor says that it reads from a window, and refuses what it cannot do', async () => {
  const cluster = clusterForTest()
  const hub = await cluster.add()
  const sensor = await cluster.add('--send-only', 'r')
  await Promise.all([hub.put('r/theirs', 1), sensor.put('r/own', 2)])
  await hub.shows('r/own', 2)
  const { headers, json } = await sensor.http('GET', '/v1/kv?prefix=r/')
  expect([headers['coppice-window'], json.entries.length]).toEqual(['r', 1])
  expect((await sensor.http('GET', '/v1/kv/r/theirs')).json).toMatchObject({ code: 'not_held', holders: [hub.api] })
  expect((await sensor.http('DELETE', '/v1/kv/r/own')).json.detail).toMatch(/only sends/)
  expect((await cluster.client([sensor]).get('r/theirs'))?.value).toBe(1)
})

test.each([
  [['--gateway'], /--gateway is for a cloudlet/],
  [['--buckets', 'a', '--send-only', 'a'], /cannot be both/],
  [['--buckets', 'a', '--send-only', 'b', '--gateway'], /cannot have --send-only/],
  [['--buckets', 'a', '--gateway', '--listen', 'none'], /No cloudlet could reach/],
  [['--buckets', 'a', '--keep', '1h'], /are for the buckets of --send-only/],
  [['--send-only', 'a', '--keep', 'long'], /keep/],
])('start %j is refused', async (flags, cause) => {
  const cluster = clusterForTest()
  const ports = ['--listen', '127.0.0.1:0', '--api', '127.0.0.1:0']
  expect(await cluster.cli(['start', ...ports, ...flags])).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(cause),
  })
})

test('the list of devices outlasts a restart, shows in the metrics, and forgets on request', async () => {
  const cluster = clusterForTest()
  const hub = await cluster.create().startAt(ownLoopbackHost())
  const [gone] = await Promise.all(['a', 'b'].map((bucket) => cluster.add('--buckets', bucket)))
  const online = async () => (await hub.http('GET', '/v1/devices')).json.devices.map((each: any) => each.online).join()
  await until('all are listed', async () => (await online()) === 'true,true,true')
  await gone!.stop('SIGKILL')
  await until('one is offline', async () => (await online()).includes('false'))
  await hub.stop()
  await hub.start()
  await until('the other is back', async () => (await online()).split('true').length === 3)

  const devices = (...words: string[]) => cluster.cli(['devices', ...words, '--dir', hub.dir])
  expect((await devices()).stdout).toMatch(new RegExp(`^${gone!.name} .* cloudlet +offline since 2\\d+-`, 'm'))
  expect((await hub.http('GET', '/metrics')).text).toMatch(/^coppice_devices\{state="offline"\} 1$/m)
  expect([(await devices('forget', hub.name)).code, (await devices('forget', 'nobody')).code]).toEqual([2, 1])
  expect((await devices('forget', gone!.name)).code).toBe(0)
  expect(await online()).toBe('true,true')
})

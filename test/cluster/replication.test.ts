import { setTimeout as sleep } from 'node:timers/promises'
import { expect, onTestFinished, test } from 'vitest'
import { Libp2pNetwork } from '#daemon/network/libp2p-network'
import { long } from '../length.ts'
import { clusterForTest } from './fixtures.ts'
import { type Node, until } from './harness.ts'

long(
  'ten writing daemons, three killed and two joining, end alike: nothing lost, out of order or in half',
  async () => {
    const cluster = clusterForTest()
    const founders = await cluster.grow(10)
    const acknowledged = new Set<string>()
    const faults: string[] = []
    let stopped = false

    /** Each batch is a pair of keys and an increment, and names as its cause a pair that its writer had seen. */
    async function work(node: Node): Promise<void> {
      for (let round = 0; !stopped; round++) {
        try {
          const entries = await node.entries()
          const shown = new Map(entries.map(({ key, value }) => [key, value]))
          const ids = [...shown.keys()].filter((key) => key.startsWith('a/')).map((key) => key.slice(2))
          for (const id of ids) {
            if (!shown.has(`b/${id}`)) faults.push(`${node.name} shows half of ${id}`)
            if (shown.get(`a/${id}`) && !shown.has(`a/${shown.get(`a/${id}`)}`)) {
              faults.push(`${node.name} shows ${id} before its cause`)
            }
          }
          if ((shown.get('count') ?? 0) !== ids.length) {
            faults.push(`${node.name} counts ${shown.get('count')} for ${ids.length}`)
          }
          const id = `${String(Date.now())}-${node.name}-${round}`
          await node.write(
            { op: 'put', key: `a/${id}`, value: ids.at(-1) ?? '' },
            { op: 'put', key: `b/${id}`, value: 1 },
            { op: 'incr', key: 'count', by: 1 },
          )
          acknowledged.add(id)
        } catch (error) {
          if (!/ECONN|socket hang up|aborted|EPIPE/.test(String(error))) throw error
        }
        await sleep(400)
      }
    }
    const more = (count: number) => {
      const target = acknowledged.size + count
      return until('more is written', () => acknowledged.size >= target)
    }

    const workers = founders.map(work)
    await more(30)
    const victims = [founders[0]!, founders[4]!, founders[7]!]
    await Promise.all(victims.map((node) => node.stop('SIGKILL')))
    await more(30)
    workers.push(...(await Promise.all([cluster.add(), cluster.add()])).map(work))
    await Promise.all(victims.map((node) => node.start()))
    await more(60)
    stopped = true
    await Promise.all(workers)

    const keys = new Set((await cluster.agreed()).map(({ key }) => key))
    expect(cluster.up).toHaveLength(12)
    expect([...acknowledged].filter((id) => !keys.has(`a/${id}`))).toEqual([])
    expect(faults).toEqual([])

    // Once the tree stands, each operation crosses each eager link once. A round in which it moved shows nothing.
    await until('a round of writes finds the tree at rest', async () => {
      const before = await cluster.tree()
      const total = await founders[1]!.get('count')
      await Promise.all(cluster.up.map((node) => node.write({ op: 'incr', key: 'count', by: 1 })))
      await Promise.all(cluster.up.map((node) => node.shows('count', total + 12)))
      await sleep(600)
      const after = await cluster.tree()
      const written = after.reduce(
        (sum, { operations }, i) => sum + operations.written - before[i]!.operations.written,
        0,
      )
      return after.every(({ neighbours }, i) =>
        neighbours.every(({ id, link, sent, received }) => {
          const earlier = before[i]!.neighbours.find((each) => each.id === id) ?? { sent: 0, received: 0 }
          return sent + received - earlier.sent - earlier.received === (link === 'eager' ? written : 0)
        }),
      )
    })
  },
)

long('nodes that only dial out take full part, and a value at the limit reaches them', async () => {
  const cluster = clusterForTest()
  await cluster.grow(1)
  const [left, right] = await cluster.grow(2, '--listen', 'none')
  expect((await left!.status()).addresses).toEqual([])
  const limit = Buffer.alloc(4 * 2 ** 20, 'coppice\xff', 'latin1')
  const type = { 'Content-Type': 'application/octet-stream' }
  expect((await left!.http('PUT', '/v1/kv/over', Buffer.concat([limit, Buffer.of(0)]), type)).json).toMatchObject({
    status: 413,
    code: 'too_large',
  })
  expect((await left!.http('PUT', '/v1/kv/limit', limit, type)).status).toBe(200)
  await until('it arrives', async () => (await right!.http('GET', '/v1/kv/limit?raw')).bytes.equals(limit))
  expect(await right!.get('over')).toBeUndefined()
})

long('a stopped process holds up nobody, and catches up when it wakes', async () => {
  const cluster = clusterForTest()
  await cluster.grow(3)
  const statuses = await cluster.tree()
  const [frozen, ...others] = cluster.up.toSorted((a, b) => {
    const eager = (node: Node) =>
      statuses.find(({ name }) => name === node.name)!.neighbours.filter(({ link }) => link === 'eager').length
    return eager(a) - eager(b)
  })
  frozen!.signal('SIGSTOP')
  for (let i = 0; i < 30; i++) await others[0]!.put(`k${i}`, 'x'.repeat(500_000))
  await others[0]!.put('last', 1)
  await others[1]!.shows('last', 1)
  frozen!.signal('SIGCONT')
  await frozen!.shows('last', 1)
})

long('SIGTERM ends a node cleanly, its logs are JSON lines, and it rejoins without --join', async () => {
  const cluster = clusterForTest()
  const [first, second] = await cluster.grow(2)
  const { id } = await second!.status()
  await second!.stop('SIGTERM')
  expect(second!.process!.exitCode).toBe(0)
  const messages = second!.output
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line).msg)
  expect([messages[0], messages.at(-1)]).toEqual(['serving', 'stopped'])
  await until('the other has noticed', async () => (await first!.status()).neighbours.length === 0)
  await first!.put('k', 'v')
  await (await second!.start()).shows('k', 'v')
  expect((await second!.status()).id).toBe(id)
})

test("a name is resolved at every dial, and the node's own address is passed over", async () => {
  const key = 'ab'.repeat(32)
  const other = await Libp2pNetwork.start(key, { host: '127.0.0.2', port: 0 })
  let hosts = ['127.0.0.1']
  const self = await Libp2pNetwork.start(key, { host: '127.0.0.1', port: 0 }, async () => hosts)
  onTestFinished(() => Promise.all([self.stop(), other.stop()]).then(() => {}))
  await expect(self.dial([`seed.test:${self.port}`])).rejects.toThrow(/own address/)

  hosts = ['127.0.0.1', '127.0.0.2']
  const received = new Promise((resolve) => other.accept((connection) => connection.listen(resolve, () => {})))
  const connection = await self.dial([`seed.test:${other.port}`])
  connection.send(Buffer.from('hello'))
  expect(String(await received)).toBe('hello')
})

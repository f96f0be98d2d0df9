import { randomBytes } from 'node:crypto'
import { appendFileSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { CellTable } from '#daemon/storage/cell-table'
import { clusterForTest } from '../cluster/fixtures.ts'
import { type Node, SHORT_RETENTION, until } from '../cluster/harness.ts'
import { deleteAll, fill, keyAt, putAll } from './filling.ts'
import { bytesUnder, lacks, Machine, MIB } from './mounts.ts'

const check = async (node: Node) => (await node.http('POST', '/v1/check')).json
const keysUpTo = (count: number) => Array.from({ length: count }, (_, index) => keyAt(index))

test.skipIf(lacks()).each([
  ['one that fits in it, but not twice', [], 25],
  ['one that fills the disk, after one that it still holds', [5], 100],
])("SQLite's log can be emptied after a transaction is refused: %s", (_, earlier, refused) => {
  const machine = new Machine()
  const table = new CellTable(join(machine.partition('disk', 4), 'cells.db'))
  const add = (count: number) =>
    table.transaction('IMMEDIATE', () => {
      for (let i = 0; i < count; i++) table.put({ id: `k${count}/${i}`, data: randomBytes(100_000) })
    })
  try {
    earlier.forEach(add)
    expect(() => add(refused)).toThrow(/full|no space/)
    expect(table.trim()).toBe('done')
    add(10)
  } finally {
    table.close()
  }
})

describe.skipIf(lacks('mkfs.ext4'))('on a partition that it has filled, a node', () => {
  test.each([
    { type: 'tmpfs', mib: 20, bytes: 20, batch: 1000 },
    { type: 'ext4', mib: 32, bytes: 1000, batch: 500 },
    { type: 'ext4', mib: 200, bytes: 2_000_000, batch: 1 },
  ] as const)('restarts, and reuses the room of every other key: $mib MiB of $type, values of $bytes', async (each) => {
    const machine = new Machine()
    const node = await machine.node(join(machine.partition('disk', each.mib, each.type), 'node')).start()
    const keys = await fill(node, each.bytes, each.batch)
    await node.stop('SIGKILL')
    await node.start()
    const gone = keys.filter((_, index) => index % 2)
    await deleteAll(node, gone, 5000)
    const fresh = gone.slice(gone.length / 2).map((key) => `${key}+`)
    await putAll(node, fresh, each.bytes, Math.ceil(each.batch / 8))
    expect(await check(node)).toMatchObject({ ok: true, keys: keys.length - gone.length + fresh.length })
  })

  test('deletes a set that is larger than the room left, also if it is killed meanwhile', async () => {
    const machine = new Machine()
    const node = await machine.node(join(machine.partition('disk', 20), 'node')).start()
    const add = (from: number) => keysUpTo(200).map((key) => ({ op: 'set.add', key: 's', member: key + from }))
    for (let from = 0; (await node.http('POST', '/v1/write', { ops: add(from) })).status === 200; ) from++
    await deleteAll(node, ['s'])
    // The flag at this byte says that rows have been emptied ahead of their checkpoint.
    await until(
      'the rows begin to go',
      () => readFileSync(join(node.dir, 'cells.db'))[63]! & 1 || bytesUnder(node.dir) < 5 * MIB,
    )
    await node.stop('SIGKILL')
    await node.start()
    expect(await node.get('s')).toBeUndefined()
    await until('the space is free', () => bytesUnder(node.dir) < 8 * MIB)
    await putAll(node, keysUpTo(8), 1_000_000, 1)
    expect(await check(node)).toMatchObject({ ok: true, keys: 8 })
  })

  test("takes a peer's deletes, which stay deleted on a peer that was away", async () => {
    const machine = new Machine()
    const peer = await machine.cluster.add()
    const away = await machine.cluster.add()
    const node = await machine.node(join(machine.partition('disk', 20), 'node')).start('--join', await peer.invite())
    await machine.cluster.tree()
    const keys = await fill(node, 1000, 500)
    for (const other of [peer, away]) await until('all have the keys', () => other.get(keys.at(-1)!))
    await away.stop()
    await peer.put('ahead-of-the-deletes', 'x'.repeat(50_000))
    await deleteAll(peer, keys)
    await until('the deletes arrive', async () => (await node.get(keys.at(-1)!)) === undefined)
    await until('the space is free', () => bytesUnder(node.dir) < 8 * MIB)
    await peer.stop()
    await putAll(node, ['new'], 1_000_000, 1)
    await away.start('--peer', (await node.status()).addresses[0]!)
    expect((await machine.cluster.agreed()).map(({ key }) => key)).toEqual(['ahead-of-the-deletes', 'new'])
  })

  test('frees the keys that expire', async () => {
    const machine = new Machine()
    const node = machine.node(join(machine.partition('disk', 20), 'node'), ['--tombstone-retention', '8s'])
    await fill(await node.start(), 100_000, 8, { ttl: '1s' })
    await until('the space is free', () => bytesUnder(node.dir) < 5 * MIB)
    await putAll(node, keysUpTo(8), 1_000_000, 1)
  })
})

describe.skipIf(lacks())('on a small partition, a node', () => {
  test('takes deletes after another program has filled it', async () => {
    const machine = new Machine()
    const disk = machine.partition('disk', 40)
    const node = await machine.node(join(disk, 'node')).start()
    const keys = keysUpTo(8000)
    await putAll(node, keys, 1000, 500)
    await check(node)
    expect(() => appendFileSync(join(disk, 'other'), Buffer.alloc(40 * MIB))).toThrow(/ENOSPC/)
    await deleteAll(node, keys)
    await putAll(node, keys.slice(4000), 1000, 100)
  })

  test('gives up its log to make a diff for a new peer', async () => {
    const machine = new Machine()
    const node = await machine.node(join(machine.partition('disk', 40), 'node')).start()
    const keys = keysUpTo(40)
    await putAll(node, [...keys, ...keys, ...keys], 300_000, 1)
    await (await machine.cluster.add()).shows(keys[0]!, 'y'.repeat(300_000))
  })

  test('overwrites a key without end', async () => {
    const machine = new Machine()
    const node = await machine.node(join(machine.partition('disk', 20), 'node')).start()
    await putAll(node, Array(200).fill('k'), 300_000, 1)
    expect((await node.status()).warnings.map(({ code }) => code)).not.toContain('disk_full')
  })
})

test('deleted data gives its space back on an idle node, and on one that learns of it by a diff', async () => {
  const cluster = clusterForTest(SHORT_RETENTION)
  const [node, peer] = (await cluster.grow(2)) as [Node, Node]
  const keys = keysUpTo(150)
  await putAll(node, keys, 1_000_000, 1)
  await until('the peer has the keys', () => peer.get(keys.at(-1)!))
  await peer.stop()
  await deleteAll(node, keys)
  await until('the space is free', () => bytesUnder(node.dir) < 4 * MIB)
  await until('the log is gone', async () => (await node.status()).log.entries === 0)
  await peer.start('--tombstone-retention', '7d')
  await until("the peer's space is free", () => bytesUnder(peer.dir) < 4 * MIB)
})

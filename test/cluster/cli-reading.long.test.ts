import { beforeAll, expect, test } from 'vitest'
import { chainsIn } from './chains.ts'
import { clusterForFile } from './fixtures.ts'
import { type Node, until } from './harness.ts'

const cluster = clusterForFile()
let node: Node
const run = (...words: string[]) => cluster.cli([...words, '--dir', node.dir])
const out = async (...words: string[]) => {
  const { code, stdout, stderr } = await run(...words)
  expect(code, stderr).toBe(0)
  return stdout
}
const keysOf = (text: string) => text.match(/^[^\t\n]+/gm) ?? []
const OPEN = ['--where', '{"/status": "open"}']

beforeAll(async () => {
  node = await cluster.add()
  const statuses = ['open', 'paid', 'open', 'open', 'paid']
  await node.write(...statuses.map((status, n) => ({ op: 'put', key: `orders/${n}`, value: { status, at: 10 - n } })))
})

test('a list can be reversed, bounded, counted, or give only keys', async () => {
  expect(await out('list', 'orders/', '--keys', '--reverse', '--before', 'orders/4', '--limit', '2')).toBe(
    'orders/3\norders/2\n',
  )
  expect(await out('list', 'orders/', '--count', '--after', 'orders/1')).toBe('3\n')
  expect(await out('list', 'orders/', '--count', '--json')).toBe('{"count":5}\n')
})

test('a query filters, sorts and goes on from its cursor, alike with and without an index', async () => {
  const query = ['query', 'orders/', ...OPEN, '--order-by', '/at', '--explain']
  const first = await run(...query, '--limit', '2')
  expect(keysOf(first.stdout)).toEqual(['orders/3', 'orders/2'])
  expect(first.stderr).toMatch(/No index/)
  await out('index', 'add', 'by-status', 'orders/', '/status', '/at', '--wait')
  expect(await out('index')).toMatch(/by-status +orders\/ +\/status \/at +ready/)
  const rest = await run(...query, /--cursor=\S+/.exec(first.stderr)?.[0] ?? '')
  expect(rest.stdout).toBe('orders/0\t{"status":"open","at":10}\n')
  expect(rest.stderr).toBe('coppice: The index "by-status" was used.\n')
  expect(await out('query', 'orders/', ...OPEN, '--count')).toBe('3\n')
  await out('index', 'remove', 'by-status')
  expect((await run('index', 'remove', 'by-status')).code).toBe(1)
})

test('adding an index says what it replaces, and warns of a prefix that looks like a field', async () => {
  const add = (...words: string[]) => run('index', 'add', 'a', ...words, '--wait')
  expect((await add('/status', '/at')).stderr).toMatch(/"\/status" was taken as the prefix/)
  const mended = await add('orders/', '/at')
  expect(mended.stdout).toMatch(/replaces .* prefix "\/status" and the fields \["\/at"\]/)
  expect(mended.stderr).toMatch(/^coppice: Using .*\n$/)
  expect((await add('orders/', '/at')).stdout).toBe('The index "a" is ready.\n')
  const { replaced } = JSON.parse((await add('orders/', '/total', '--json')).stdout)
  expect(replaced).toEqual({ prefix: 'orders/', fields: ['/at'] })
  await out('index', 'remove', 'a')
})

test('a cloudlet warns of an index on a bucket that it lacks', async () => {
  const till = await cluster.add('--buckets', 'menu')
  const warned: string[] = []
  for (const prefix of ['', 'me', 'menu/tea', 'me/', 'menus', 'orders/']) {
    const { code, stderr } = await cluster.cli(['index', 'add', 'a', prefix, '/at', '--dir', till.dir])
    expect(code, stderr).toBe(0)
    if (stderr.includes('holds no bucket')) warned.push(prefix)
  }
  expect(warned).toEqual(['me/', 'menus', 'orders/'])
  await till.stop()
})

test.each([
  ['{"/at": {"above": 3}}', /where\["\/at"\] .*unknown operator "above"/],
  ['{"/at": ', /--where/],
  ['null', /--where.*must not be null/],
  ['[]', /where .*must be an object/],
  ['{"/at": {"gt": 1}, "/at": {"lt": 3}}', /"\/at" twice/],
])('the filter %s is refused, and the place is named', async (where, message) => {
  expect(await run('query', 'orders/', '--where', where)).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(message),
  })
})

test.each([
  ['query', '--where', '{"/at": 1}', /only once.*--where '\{"\/status": "open", /],
  ['watch', '--where', '{"/at": 1}', /only once.*--where '\{"\/status": "open", /],
  ['get', '--if', '[]', /only once.*--if '\[\{.*\}, \{/],
])('%s refuses a second %s, and shows how to join the two', async (command, flag, json, message) => {
  const { code, stdout, stderr } = await run(command, 'orders/1', flag, json, flag, json)
  expect([code, stdout]).toEqual([2, ''])
  expect(stderr).toMatch(message)
})

test.each([
  ['query orders/ --order-by at', '--order-by must be a JSON Pointer'],
  ['query orders/ --cursor x', '--cursor is not'],
  ['query orders/ --where {"/at":{}}', '--where["/at"] has no operator'],
  ['snapshot open --ttl 10m', '--ttl must be at most 5m'],
  ['get k --if {"key":"k"}', '--if: '],
  ['get k --if [{"key":1}]', '--if[0].key: '],
  ['put k v --ttl 0s', '--ttl'],
  ['index add a orders/ status', '<field> must be a JSON Pointer'],
])('the refusal of "%s" names what was typed, and no part of a request', async (line, start) => {
  const { code, stderr } = await run(...line.split(' '))
  expect(code).toBe(2)
  expect(stderr).toContain(`coppice: ${start}`)
  expect(stderr).not.toMatch(/in the (body|query)/)
})

test('a write or read whose condition does not hold exits with 6', async () => {
  await out('put', 'c/k', 'one', '--if-absent')
  expect(await run('put', 'c/k', 'two', '--if-absent')).toMatchObject({
    code: 6,
    stderr: expect.stringMatching(/"c\/k" already exists/),
  })
  const [, version = ''] = (await out('get', 'c/k', '--versions')).split('\t')
  await out('put', 'c/k', 'three', '--if-version', version)
  expect((await run('del', 'c/k', '--if-version', version)).code).toBe(6)
  expect((await run('get', 'c/k', '--if', JSON.stringify([{ key: 'c/k', version }]))).code).toBe(6)
  expect(await out('get', 'c/k', '--if', '[{"key": "c/k", "equals": "three"}]')).toBe('three\n')
})

test('a list with versions notes the version of its prefix, if it covers all of it', async () => {
  await node.write(...['v/1', 'v/2'].map((key) => ({ op: 'put', key, value: 1 })))
  const { stdout, stderr } = await run('list', 'v/', '--versions')
  expect(keysOf(stdout)).toEqual(['v/1', 'v/2'])
  expect((await run('list', 'v/', '--versions', '--json', '--reverse')).stderr).toBe(stderr)
  const read = ['get', 'v/1', '--if', JSON.stringify([{ prefix: 'v/', version: stderr.trim().split(' ').at(-1) }])]
  expect(await out(...read)).toBe('1\n')
  await node.write(...Array.from({ length: 1000 }, (_, n) => ({ op: 'put', key: `v/m${n}`, value: n })))
  expect((await run(...read)).code).toBe(6)
  const long = await run('list', 'v/', '--versions')
  expect(keysOf(long.stdout)).toHaveLength(1002)
  expect(long.stderr).toMatch(/No version of the prefix/)
})

test('a prefix is deleted only when it is named as one', async () => {
  await node.write(...['d/1', 'd/2', 'dd'].map((key) => ({ op: 'put', key, value: 1 })))
  for (const words of [[], ['--prefix', ''], ['dd', '--prefix', 'd/']]) {
    expect((await run('del', ...words)).code).toBe(2)
  }
  expect(await out('del', '--prefix', 'd/')).toBe('Deleted 2 keys.\n')
  expect(await out('list', 'd', '--keys')).toBe('dd\n')
})

test('a snapshot holds a moment across commands, until it is closed', async () => {
  await out('put', 's/a', 'old')
  const id = (await out('snapshot', 'open', '--ttl', '2m')).trim()
  await node.write({ op: 'put', key: 's/a', value: 'new' }, { op: 'put', key: 's/b', value: 'new' })
  for (const command of ['list', 'query']) expect(await out(command, 's/', '--snapshot', id)).toBe('s/a\told\n')
  expect(JSON.parse(await out('export', 's/', '--snapshot', id)).value).toBe('old')
  await out('snapshot', 'close', id)
  expect(await run('export', 's/', '--snapshot', id)).toMatchObject({ code: 4, stdout: '' })
})

test('an export of many pages shows one moment, while batches change its first and last key', async () => {
  const fill = Array.from({ length: 6000 }, (_, n) => ({ op: 'put', key: `e/m${n}`, value: n }))
  for (let n = 0; n < fill.length; n += 1000) await node.write(...fill.slice(n, n + 1000))
  const move = () => node.write({ op: 'incr', key: 'e/a', by: 1 }, { op: 'incr', key: 'e/z', by: 1 })
  await move()
  let isDone = false
  const exported = run('export', 'e/').finally(() => {
    isDone = true
  })
  while (!isDone) await move()
  const { stdout, stderr } = await exported
  const lines = stdout.trimEnd().split('\n')
  expect([lines.length, stderr]).toEqual([6002, ''])
  expect(JSON.parse(lines[0] ?? '').value).toBe(JSON.parse(lines.at(-1) ?? '').value)
})

test('an export for which the node has no snapshot left is whole, and warns', async () => {
  const busy = await cluster.add()
  await busy.write({ op: 'put', key: 'k', value: 1 })
  for (let n = 0; n < 64; n++) await fetch(`${busy.api}/v1/snapshots`, { method: 'POST' })
  const { code, stdout, stderr } = await cluster.cli(['export', 'k', '--timeout', '200ms', '--dir', busy.dir])
  expect([code, JSON.parse(stdout).key]).toEqual([0, 'k'])
  expect(stderr).toMatch(/not from one moment.*64 snapshots open\.\n$/)
})

test('a token is printed once, confines the command, and can be given to a second node', async () => {
  const added = await run('token', 'add', 'kiosk', '--read', 'orders/', '--write', 'a/', '--write', 'b/')
  expect(added.stderr).toMatch(/has no API token/)
  const token = added.stdout.trim()
  expect(await out('token', 'list')).toBe('NAME   READ     WRITE\nkiosk  orders/  a/, b/\n')
  await out('put', 'b/1', 'x', '--api-token', token)
  expect((await run('put', 'orders/9', 'x', '--api-token', token)).stderr).toMatch(/may not write/)
  expect(await out('export', 'b/', '--api-token', token)).toMatch(/"b\/1"/)

  const other = await cluster.add()
  const file = cluster.file('token', added.stdout)
  await cluster.cli(['token', 'add', 'kiosk', '--read', 'b/', '--from-file', file, '--dir', other.dir])
  expect((await cluster.cli(['list', 'b/', '--api-token', token, '--dir', other.dir])).code).toBe(0)

  await out('token', 'remove', 'kiosk')
  expect((await run('get', 'b/1', '--api-token', token)).stderr).toMatch(/does not know that token/)
})

test('a prefix of a token that looks like a list or a pattern is kept, with a warning', async () => {
  const { code, stderr } = await run('token', 'add', 'cm', '--read', 'a/,b/', '--read', 'c/', '--write', 'd/*')
  expect(code).toBe(0)
  expect(stderr.match(/\S+(?= is taken literally)/g)).toEqual(['"a/,b/"', '"d/*"'])
  await out('token', 'remove', 'cm')
})

test('a scoped token may wait', async () => {
  const lone = await cluster.create().start()
  const on = (...words: string[]) => cluster.cli([...words, '--dir', lone.dir])
  const token = (await on('token', 'add', 'waiter', '--write', 'w/')).stdout.trim()
  expect(await on('wait', '--api-token', token)).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/safe +yes/),
    stderr: `coppice: Using the node at ${lone.api}.\n`,
  })
})

test('a restored node builds the indexes that the last backup of its chain names', async () => {
  const { backup, restore } = chainsIn(cluster)
  await out('index', 'add', 'early', 'orders/', '/at')
  await backup(node, 'full')
  await out('index', 'remove', 'early')
  await out('index', 'add', 'late', 'orders/', '/status')
  await backup(node, 'more', 'full')
  const restored = await restore('full', 'more')
  await restored.start()
  const on = (...words: string[]) => cluster.cli([...words, '--dir', restored.dir])
  await until('the index is built', async () => /^NAME.*\nlate .* ready\n$/.test((await on('index')).stdout))
  const { stdout, stderr } = await on('query', 'orders/', ...OPEN, '--explain')
  expect(keysOf(stdout)).toEqual(['orders/0', 'orders/2', 'orders/3'])
  expect(stderr).toMatch(/"late" was used/)
})

import { randomBytes } from 'node:crypto'
import { cpSync, existsSync, readdirSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { beforeAll, describe, expect, test } from 'vitest'
import { COMMAND_PATH } from '../../cli/calling/local-node.ts'
import { clusterForFile, clusterForTest } from '../cluster/fixtures.ts'
import { type Cluster, type Node, SHORT_RETENTION, until } from '../cluster/harness.ts'
import { BUILD_TIMEOUT_MS, loadRelease } from '../release/release.ts'

const puts = (prefix: string) => Array.from({ length: 100 }, (_, i) => ({ op: 'put', key: prefix + i, value: i }))
/** Makes a diff too large to be a patch, which the log would hold. */
const BALLAST = { op: 'put', key: 'ballast', value: 'x'.repeat(600_000) }
const addressOf = async (node: Node) => (await node.status()).addresses[0]!
const missing = async (node: Node) => (await node.status()).warnings.find(({ code }) => code === 'data_missing')?.detail
const logIsGone = (node: Node) => until('the log is gone', async () => (await node.status()).log.entries === 0)
const hasCollected = async (node: Node) => (await node.status()).collected.tombstones > 0
const garble = (path: string) => writeFileSync(path, randomBytes(8192))
const remove = (path: string) => rmSync(path, { recursive: true })
const empty = (path: string) => truncateSync(path)

async function check(cluster: Cluster, node: Node) {
  const { code, stdout, stderr } = await cluster.cli(['check', '--dir', node.dir, '--json'])
  return { code, stderr, ...(stdout && JSON.parse(stdout)) }
}

test.each(['this version', 'the release'])(
  'a node that joined by diff and lost its database erases nothing on a peer that was away (written by %s)',
  async (writer) => {
    const cluster = clusterForTest()
    const command = writer === 'the release' ? (await loadRelease()).command : COMMAND_PATH
    const create = (flags: string[]) => Object.assign(cluster.create(flags), { command })
    const source = await create(SHORT_RETENTION).start()
    const away = await create(SHORT_RETENTION).start('--join', await source.invite())
    await source.write(...puts('k'), BALLAST, { op: 'put', key: 'gone', value: 1 })
    await away.shows('gone', 1)
    await away.stop()
    await logIsGone(source)
    const node = await create([]).start('--join', await source.invite())
    await node.shows('gone', 1)
    await source.put('last', 1)
    await node.shows('last', 1)
    await node.stop()

    remove(join(node.dir, 'cells.db'))
    await Object.assign(node, { command: COMMAND_PATH }).start(...SHORT_RETENTION)
    await node.shows('last', 1)
    await source.put('gone', 2)
    await node.shows('gone', 2)
    await node.write({ op: 'delete', key: 'gone' })
    await until('the tombstone is gone', () => hasCollected(node))
    await logIsGone(node)
    await source.stop()
    await away.start('--peer', await addressOf(node))
    await away.shows('last', 1)
    expect((await away.entries('k')).length).toBe(100)
    expect(await cluster.agreed()).toHaveLength(102)
    expect(await missing(node)).toMatch(/cells\.db is missing.*log\/\*\.unapplied/)
    expect(await check(cluster, node)).toMatchObject({ code: 0, advice: expect.stringContaining('log/*.unapplied') })
  },
  BUILD_TIMEOUT_MS,
)

describe('a node that was killed', () => {
  const cluster = clusterForFile()
  const [older, newer] = [join(cluster.home, 'older'), join(cluster.home, 'newer')]
  let [peer, node] = [] as Node[] as [Node, Node]

  /** In both copies, it has a diff in its database, a checkpoint in SQLite's log, and a write in its own log. */
  beforeAll(async () => {
    peer = await cluster.add(...SHORT_RETENTION)
    await peer.write(...puts('first'), BALLAST)
    await logIsGone(peer)
    node = await cluster.add()
    for (const [i, copy] of [older, newer].entries()) {
      await node.shows('first0', 0)
      await node.stop()
      // Shortly after a start, a node empties SQLite's log once.
      await until("SQLite's log holds a checkpoint", async () => {
        await node.start()
        const round = randomBytes(8).toString('hex')
        await peer.write(...puts(`round${i}/`).map((put) => ({ ...put, value: round })))
        await node.shows(`round${i}/0`, round)
        await node.http('POST', '/v1/check')
        await peer.put('last', i)
        await node.shows('last', i)
        await node.stop('SIGKILL')
        return statSync(join(node.dir, 'cells.db-wal')).size > 0
      })
      cpSync(node.dir, copy, { recursive: true })
      await node.start()
      await peer.write(...puts(`after${i}/`))
      await node.shows(`after${i}/0`, 0)
    }
  })

  const age = (path: string) => {
    remove(path)
    cpSync(path.replace(node.dir, older), path, { recursive: true })
  }
  const halve = (path: string) => truncateSync(path, statSync(path).size / 2)
  const inSegment = (index: number, harm: (path: string) => void) => (log: string) => {
    const names = readdirSync(log).filter((name) => name.endsWith('.log'))
    harm(join(log, names.sort().at(index)!))
  }

  async function harmed(name: string, harm: (path: string) => void): Promise<void> {
    await node.stop('SIGKILL')
    remove(node.dir)
    cpSync(newer, node.dir, { recursive: true })
    harm(join(node.dir, name))
  }

  async function refills(): Promise<string | undefined> {
    await node.start('--peer', await addressOf(peer))
    expect(await cluster.agreed()).toHaveLength(502)
    return missing(node)
  }

  test.each([
    ['cells.db', 'is missing', remove],
    ['cells.db', 'is empty', empty],
    ['cells.db', 'is not a database', garble],
    ['cells.db', 'is cut short', halve],
    ['cells.db', 'is from another time', age],
    ['cells.db-wal', 'is from another time', age],
    ['log', 'is missing', remove],
  ])('says so if %s %s, as does a check, and is refilled', async (name, fault, harm) => {
    await harmed(name, harm)
    const story = expect.stringContaining(`${name.replace('-wal', '')} ${fault}`)
    expect(await check(cluster, node)).toMatchObject({ code: 4, problems: expect.arrayContaining([story]) })
    expect(await refills()).toEqual(story)
    expect(await check(cluster, node)).toMatchObject({ code: 0, keys: 502 })
  })

  test.each<[string, string, (path: string) => void]>([
    ...['peers.json', 'running.json', 'coppice.lock', 'log/reserve', 'cells.db-shm', 'cells.db-wal'].flatMap((name) =>
      Object.entries({ remove, empty, garble }).map(([how, harm]): [string, string, typeof harm] => [how, name, harm]),
    ),
    ...['coppice.json', 'peers.json', 'cells.db-shm', 'log'].map((name): [string, string, typeof age] => [
      'age',
      name,
      age,
    ]),
    ...Object.entries({ remove, empty, garble }).flatMap(
      ([how, harm]): Array<[string, string, typeof harm]> => [
        [`${how} the first segment of`, 'log', inSegment(0, harm)],
        [`${how} the last segment of`, 'log', inSegment(-1, harm)],
      ],
    ),
  ])('keeps its database and catches up, if we %s %s', async (_, name, harm) => {
    await harmed(name, harm)
    await refills()
    expect(existsSync(join(node.dir, 'cells.db.damaged'))).toBe(false)
  })

  test.each([remove, empty, garble])('names coppice.json and the way out if that is lost (%#)', async (harm) => {
    await harmed('coppice.json', harm)
    const story = /coppice\.json.* Put .* back/
    await expect(node.start()).rejects.toThrow(story)
    expect(await check(cluster, node)).toMatchObject({ code: 4, stderr: expect.stringMatching(story) })
  })

  test('keeps one ruined database as it was, which an empty one does not replace', async () => {
    const [cells, kept] = [join(node.dir, 'cells.db'), join(node.dir, 'cells.db.damaged')]
    await harmed('cells.db', garble)
    await node.start()
    await node.stop()
    const bytes = readFileSync(cells).fill(0, 0, 100)
    for (const content of [bytes, '']) {
      writeFileSync(cells, content)
      expect(await refills()).toContain('cells.db.damaged')
      await node.stop()
      expect(readFileSync(kept).equals(bytes)).toBe(true)
      expect(readdirSync(node.dir).filter((name) => name.includes('damaged'))).toEqual(['cells.db.damaged'])
    }
  })
})

test('a cloudlet that loses its database holds the buckets that it last had', async () => {
  const cluster = clusterForTest()
  const full = await cluster.add()
  const cloudlet = await cluster.add('--buckets', 'a')
  await full.write(...puts('a/'), ...puts('b/'), ...puts('c/'))
  await cloudlet.shows('a/0', 0)
  const steps = [
    [
      ['add', 'b'],
      ['a', 'b'],
    ],
    [['remove', 'a'], ['b']],
  ] as const
  for (const [words, held] of steps) {
    expect((await cluster.cli(['buckets', ...words, '--dir', cloudlet.dir])).code).toBe(0)
    await cloudlet.stop('SIGKILL')
    garble(join(cloudlet.dir, 'cells.db'))
    await cloudlet.start()
    expect((await cluster.cli(['buckets', '--dir', cloudlet.dir])).stdout.trim().split('\n')).toEqual(held)
    await until('it is refilled', async () => (await cloudlet.entries()).length === 100 * held.length)
  }
  expect(await full.entries()).toHaveLength(300)
})

test('only a node whose invite never worked is let into another cluster, even without peers.json', async () => {
  const cluster = clusterForTest()
  const [home, strange] = await Promise.all([cluster.create().start(), cluster.create().start()])
  const [homeInvite, strangeInvite] = [await home.invite(), await strange.invite()]
  await strange.stop()
  const node = await cluster.create().start('--join', strangeInvite)
  await node.put('own', 1)
  await node.stop()
  await node.start('--join', homeInvite)
  await home.shows('own', 1)
  await node.stop()
  remove(join(node.dir, 'peers.json'))
  await expect(node.start('--join', strangeInvite)).rejects.toThrow(/another cluster/)
})

import { cpSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import * as library from '#daemon/client/index'
import { parseInvite } from '#daemon/network/invite'
import { FORMAT_VERSION } from '#daemon/storage/manifest'
import { entryOf, operationOf } from '#overlay/entry'
import { message, WIRE_VERSION } from '#overlay/messages'
import { decode, encode, Nicknames } from '#overlay/shape'
import { clusterForTest } from './cluster/fixtures.ts'
import { MESSAGES, OPERATION } from './fixtures/frames.ts'
import { long, variants } from './length.ts'

const FIXTURES = join(import.meta.dirname, 'fixtures')
const samplesOf = (version: string) => JSON.parse(readFileSync(join(FIXTURES, version, 'samples.json'), 'utf8'))
const versions = readdirSync(FIXTURES).filter((name) => /^v\d+$/.test(name))

test('the present format has a fixture', () => {
  expect(versions).toContain(`v${FORMAT_VERSION}`)
})

/** The samples grow older, and a node would collect their log and receipts. */
const FOR_EVER = ['--log-retention', '--tombstone-retention', '--retry-window'].flatMap((flag) => [flag, '36500d'])

describe.each(variants(versions))('what format %s stored', (version) => {
  const { entries, retry, token, scoped, watchId, invite } = samplesOf(version)

  /** The samples' seeds name ports that nobody holds now, and a test dials only its own. */
  function forgetSeeds(directory: string) {
    const manifest = JSON.parse(readFileSync(join(directory, 'coppice.json'), 'utf8'))
    writeFileSync(join(directory, 'coppice.json'), JSON.stringify({ ...manifest, seeds: [] }))
    return manifest
  }

  test('opens whole, honours its token, receipt, watch id and invite, and goes on replicating', async () => {
    const cluster = clusterForTest(FOR_EVER)
    const [full, cloudlet] = [cluster.create(), cluster.create()]
    for (const [name, node] of Object.entries({ full, cloudlet })) {
      cpSync(join(FIXTURES, version, name), node.dir, { recursive: true })
      expect(forgetSeeds(node.dir).clusterKey).toBe(parseInvite(invite).clusterKey)
      await node.start()
      expect((await node.http('GET', '/v1/kv?timeout=0', undefined, { 'Coppice-Session': token })).text).toBe(
        entries[name],
      )
    }
    expect((await full.http('POST', '/v1/write', retry, { 'Idempotency-Key': 'other' })).status).toBe(200)
    for await (const { type } of cluster.client([full]).watch('', { from: watchId })) {
      expect(type).toBe('ready')
      break
    }

    await cloudlet.stop()
    await (await cloudlet.start('--peer', (await full.status()).addresses[0]!)).write({
      op: 'incr',
      key: 'shop/n',
      by: 1,
    })
    await full.shows('shop/n', 11)
    for (const node of cluster.nodes) expect((await node.http('POST', '/v1/check')).json.ok).toBe(true)
  })

  long('is read from its export and its session file', async () => {
    const cluster = clusterForTest(FOR_EVER)
    const node = await cluster.add()
    const session = join(FIXTURES, version, 'session.json')
    cpSync(session, join(cluster.home, 'state/coppice/sessions/old.json'))
    const shown = await cluster.cli(['session', 'show', '--session', 'old', '--json'])
    expect(JSON.parse(shown.stdout).token).toBe(JSON.parse(readFileSync(session, 'utf8')).tokens[0])
    expect((await cluster.cli(['import', join(FIXTURES, version, 'export.jsonl'), '--dir', node.dir])).code).toBe(0)
    expect((await node.http('GET', '/v1/kv')).text).toBe(entries.full)
  })

  long('restores from its backup', async () => {
    const cluster = clusterForTest(FOR_EVER)
    const node = cluster.create()
    expect((await cluster.cli(['restore', join(FIXTURES, version, 'backup'), '--dir', node.dir])).code).toBe(0)
    forgetSeeds(node.dir)
    expect((await (await node.start()).http('GET', '/v1/kv')).text).toBe(entries.backup)
  })

  // Format 1 has no indexes, scoped tokens, increments or guards.
  if (version === 'v1') return
  long('keeps its index and its scoped token', async () => {
    const node = clusterForTest(FOR_EVER).create(['--api-token', 'full'])
    cpSync(join(FIXTURES, version, 'full'), node.dir, { recursive: true })
    forgetSeeds(node.dir)
    await node.start()
    const ask = (prefix: string) =>
      node.http('POST', '/v1/query', { prefix, where: { '/f': '007' } }, { Authorization: `Bearer ${scoped}` })
    expect((await ask('shop/')).json).toMatchObject({ index: 'by-f', entries: [{ key: 'shop/map' }] })
    expect((await ask('other/')).status).toBe(403)
  })

  long('keeps its seat, its share, its verdict and its pending ask', async () => {
    const cluster = clusterForTest([...FOR_EVER, '--device-mark', 'fixture'])
    const [full, cloudlet] = [cluster.create(), cluster.create()]
    for (const [name, node] of Object.entries({ full, cloudlet })) {
      cpSync(join(FIXTURES, version, name), node.dir, { recursive: true })
      forgetSeeds(node.dir)
    }
    const client = cluster.client([await full.start()], { timeout: '60s' })
    expect((await client.verdict('stock', 'granted'))?.outcome).toBe('committed')
    expect((await client.verdict('stock', 'waiting'))?.outcome).toBe('pending')
    expect(await client.shares('stock/')).toMatchObject([{ key: 'stock/tea', amount: 2, own: true }])
    await client.take('stock/tea', 2)

    await cloudlet.start('--peer', (await full.status()).addresses[0]!)
    expect((await client.verdict('stock', 'waiting', { wait: true }))?.outcome).toBe('committed')
    expect(await full.get('stock/tea')).toBe(0)
  })

  long('restores from its backup and its increment', async () => {
    const cluster = clusterForTest(FOR_EVER)
    const node = cluster.create()
    const chain = ['backup', 'increment'].map((name) => join(FIXTURES, version, name))
    expect((await cluster.cli(['restore', ...chain, '--dir', node.dir])).code).toBe(0)
    forgetSeeds(node.dir)
    expect((await (await node.start()).http('GET', '/v1/kv')).text).toBe(entries.full)
  })
})

test('no frame changes without a new wire version', () => {
  const { frames } = samplesOf(`v${WIRE_VERSION}`)
  const hex = (names: Nicknames) => (each: (typeof MESSAGES)[number]) =>
    Buffer.from(encode(message, each, names)).toString('hex')
  expect(MESSAGES.slice(0, frames.length).map(hex(new Nicknames()))).toEqual(frames)
  const names = new Nicknames()
  expect(
    frames.map((frame: string) => decode(message, Buffer.from(frame, 'hex'), names)).map(hex(new Nicknames())),
  ).toEqual(frames)
  expect(operationOf(entryOf(OPERATION)).edits).toEqual(OPERATION.edits)
})

test('the package exports what it has promised to keep', () => {
  expect(Object.keys(library).sort()).toEqual(['CoppiceError', 'ExactNumber', 'connect'])
})

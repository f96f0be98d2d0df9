import { readFileSync } from 'node:fs'
import * as Automerge from '@automerge/automerge'
import iconv from 'iconv-lite'
import { expect, test } from 'vitest'
import type { Client } from '#daemon/client/index'
import { long } from '../length.ts'
import { clusterForTest } from './fixtures.ts'
import { SHORT_RETENTION, until } from './harness.ts'

function mirrorOf(client: Client) {
  const state = new Map<string, unknown>()
  void (async () => {
    for await (const event of client.watch('m/')) {
      if (event.type === 'reset') state.clear()
      if (event.type !== 'change') continue
      for (const entry of event.entries) state.set(entry.key, entry)
      for (const key of event.deleted) state.delete(key)
    }
  })()
  return () => JSON.stringify([...state.keys()].sort().map((key) => state.get(key)))
}

long('a mirror kept from watch events equals the store after failover, collection, expiry and a restore', async () => {
  const cluster = clusterForTest(SHORT_RETENTION)
  const [a, b] = await cluster.grow(2)
  const mirror = mirrorOf(cluster.client([a!, b!]))
  const matches = (node: typeof a) =>
    until('the mirror matches', async () => mirror() === JSON.stringify(await node!.entries('m/')))
  await cluster.client([a!]).batch(
    [1, 2, 3].map((i) => ({ op: 'put', key: `m/${i}`, value: i })),
    { copies: 2 },
  )
  await matches(a)
  await cluster.cli(['backup', `${cluster.home}/backup`, '--dir', a!.dir])
  const [api, listen] = [new URL(a!.api).host, (await b!.status()).addresses[0]!]

  await a!.stop('SIGKILL')
  await b!.write(
    { op: 'delete', key: 'm/1' },
    { op: 'set.add', key: 'm/s', member: 'x' },
    { op: 'put', key: 'm/brief', value: 1, ttl: '300ms' },
  )
  await until('it has expired', async () => (await b!.get('m/brief')) === undefined)
  await matches(b)
  await until('the log is gone', async () => (await b!.status()).log.entries === 0)

  const restored = cluster.create()
  await cluster.cli(['restore', `${cluster.home}/backup`, '--dir', restored.dir])
  await (await restored.start('--api', api, '--peer', listen)).put('m/restored', 1)
  await cluster.agreed()
  await b!.stop('SIGKILL')
  await restored.write({ op: 'delete', key: 'm/2' })
  await matches(restored)
  expect(JSON.parse(mirror()).map(({ key }: any) => key)).toEqual(['m/3', 'm/restored', 'm/s'])
})

long('a watcher that stops reading is dropped while the node goes on, and gets the rest when it resumes', async () => {
  const cluster = clusterForTest()
  const node = await cluster.add()
  const events = cluster.client([node]).watch()[Symbol.asyncIterator]()
  expect([(await events.next()).value.type, (await events.next()).value.type]).toEqual(['reset', 'ready'])
  let written = 0
  await until(
    'it is dropped',
    async () => (await node.put(`k${written++}`, 'x'.repeat(2 ** 20))) && (await node.status()).watchers === 0,
  )
  const keys = []
  while (keys.length < written) keys.push(...((await events.next()).value.entries ?? []).map(({ key }: any) => key))
  expect(keys).toEqual(Array.from({ length: written }, (_, i) => `k${i}`))
})

test('an Automerge program edits offline and sends its changes to any node, and only then is Automerge loaded', async () => {
  const cluster = clusterForTest()
  const spy = cluster.file(
    'spy.cjs',
    "const M = require('module'), load = M._load; M._load = (name, ...rest) => { if (/automerge/.test(name)) console.error('LOADED'); return load(name, ...rest) }",
  )
  const a = await cluster.create([], [process.execPath, '--require', spy]).start()
  const b = await cluster.add()
  const onB = (...words: string[]) => cluster.cli([...words, '--dir', b.dir])
  await onB('doc', 'patch', 'd', '[{"op":"add","path":"/text","value":"Hello"}]', '--copies', '2')
  await a.put('other', 1)
  expect(a.output).not.toContain('LOADED')

  await onB('doc', 'export', 'd', `${cluster.home}/d`)
  const loaded = Automerge.load<any>(readFileSync(`${cluster.home}/d`))
  const edited = Automerge.change(loaded, (doc) => Automerge.splice(doc, ['text'], 5, 0, ', world'))
  await onB('doc', 'splice', 'd', '/text', '0', '1', 'J')
  await cluster.client([a]).docApply('d', Automerge.getChanges(loaded, edited))
  await Promise.all([a, b].map((node) => node.shows('d', { text: 'Jello, world' })))
  await until('it is seen to load', () => a.output.includes('LOADED'))
  expect((await onB('doc', 'import', 'copy', cluster.file('saved', Automerge.save(edited)))).code).toBe(0)
  expect(await b.get('copy')).toEqual({ text: 'Hello, world' })
})

long('export, then import into an empty cluster, gives the same visible state, also when done twice', async () => {
  const cluster = clusterForTest()
  const [source, target] = await Promise.all([cluster.create().start(), cluster.create().start()])
  const ops = `[{"op":"put","key":"json","value":{"ns":1734567890123456789,"p":1.50,"__proto__":"007"}},
    {"op":"put","key":"bytes","value":"/wA=","encoding":"base64"},{"op":"put","key":"brief","value":"007","ttl":"1h"},
    {"op":"incr","key":"big","by":18014398509481985},{"op":"incr","key":"zero","by":0},{"op":"map.put","key":"map","field":"é","value":[]},
    {"op":"doc.patch","key":"doc","patch":[{"op":"add","path":"/t","value":"é"}]},{"op":"doc.splice","key":"doc","path":"/t","index":0,"insert":"x"}]`
  expect(
    (
      await cluster.cli([
        'batch',
        cluster.file('ops', iconv.encode(ops.replaceAll('\n', '\r\n'), 'utf-16')),
        '--dir',
        source.dir,
      ])
    ).code,
  ).toBe(0)
  await source.write(...Array.from({ length: 5000 }, (_, i) => ({ op: 'set.add', key: 'set', member: `m${i}` })))

  const { stdout: input } = await cluster.cli(['export', '--dir', source.dir])
  for (const _ of [1, 2]) {
    expect((await cluster.cli(['import', '-', '--dir', target.dir], { input })).stdout).toBe('Imported 8 records.\n')
  }
  const [before, after] = await Promise.all([source, target].map((node) => node.http('GET', '/v1/kv')))
  expect(after!.text).toBe(before!.text)
  expect(before!.text).toContain('"p":1.50,"__proto__":"007"')
})

long('an import says exactly what was written', async () => {
  const cluster = clusterForTest()
  const node = await cluster.add()
  const rows = `key,value\n${Array.from({ length: 2500 }, (_, i) => `k${i},${i}\n`).join('')}`
  const run = (text: string) => cluster.cli(['import', cluster.file('rows.csv', text), '--dir', node.dir])
  expect(await run(`${rows}short\n`)).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/line 2502.*Nothing was written/),
  })
  expect(await node.entries()).toEqual([])
  await node.write({ op: 'incr', key: 'k2400', by: 1 })
  expect((await run(rows)).stderr).toMatch(
    /"k2400" is a counter.*first 2000 of 2500 records were written, up to line 2002/,
  )
  expect(await node.entries()).toHaveLength(2001)
})

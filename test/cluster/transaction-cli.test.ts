import { beforeAll, expect, onTestFinished, test } from 'vitest'
import type { Status } from '#daemon/api/status'
import { describeStatus } from '../../cli/terminal/status-text.ts'
import { long } from '../length.ts'
import { clusterForFile } from './fixtures.ts'
import { type Node, ownLoopbackHost, until } from './harness.ts'
import { CountingProxy } from './proxy.ts'

const cluster = clusterForFile()
const SOON = '--timeout 50ms'
let home: Node
let till: Node

const run = (node: Node, line: string, input: string | Uint8Array = '') =>
  cluster.cli([...line.split(' '), '--dir', node.dir], { input })
const said = (code: number, stderr: RegExp) => ({ code, stderr: expect.stringMatching(stderr) })
const printed = (stdout: RegExp, code = 0) => ({ code, stdout: expect.stringMatching(stdout) })
const guardAt = async (node: Node, bucket: string) => (await node.http('GET', `/v1/guards/${bucket}`)).json
const putting = (key: string, rest = {}) => JSON.stringify({ ops: [{ op: 'put', key, value: 1 }], ...rest })

async function guard(bucket: string, stock = 0): Promise<void> {
  if (stock > 0) await home.write({ op: 'incr', key: `${bucket}/n`, by: stock })
  await home.http('POST', `/v1/guards/${bucket}`)
  await until('the till knows the guard', async () => (await guardAt(till, bucket)).home)
}

/** Afterwards the two have all of each other's writes. */
async function withoutHome(work: () => Promise<void>): Promise<void> {
  await home.stop()
  await work()
  await home.start()
  for (const [from, to] of [
    [till, home],
    [home, till],
  ] as const) {
    const mark = Math.random()
    await from.put('mark', mark)
    await to.shows('mark', mark)
  }
}

beforeAll(async () => {
  home = await cluster.create().startAt(ownLoopbackHost())
  till = await cluster.add()
  await cluster.tree()
})

test('status says nothing of transactions while no bucket is guarded, or if the node is too old', async () => {
  const { transactions: _, ...old } = await home.status()
  for (const status of [await home.status(), old as Status]) {
    expect(describeStatus(status)).not.toMatch(/guarded|transactions/)
  }
})

test('a bucket is guarded, written in a transaction, and sold from a share', async () => {
  expect(await run(home, 'guard shop')).toMatchObject(printed(/^Guarded "shop"/))
  expect(await run(till, 'guard shop --force')).toMatchObject(said(2, /"n0".*coppice guard take/))
  const stock = JSON.stringify({ id: 'stock', ops: [{ op: 'incr', key: 'shop/tea', by: 5 }] })
  expect(await run(till, 'tx -', stock)).toMatchObject({ code: 0, stdout: 'committed stock\n', stderr: '' })
  expect(await run(till, 'share shop/tea 2 --id two')).toMatchObject({ code: 0, stdout: 'committed two\n' })
  expect(await run(till, 'take shop/tea')).toMatchObject({ code: 0, stdout: '' })
  expect(await run(till, 'take shop/tea 2')).toMatchObject(said(6, /is 1, which is less than 2/))
  expect(describeStatus(await till.status())).toMatch(
    /guarded +shop: home n0\ntransactions +0 pending\nshare +shop\/tea: 1$/m,
  )
  expect(await till.get('shop/tea')).toBe(4)
})

long('guarding again changes nothing, and a command is never mistaken for a bucket', async () => {
  expect(await run(home, 'guard add show --strict')).toMatchObject({ code: 0 })
  expect(await run(home, 'guard add show')).toMatchObject(printed(/already the home of "show"/))
  expect(await run(home, 'guard show')).toMatchObject(printed(/^show +n0 \(this node\) +0 +strict$/m))
  expect(await run(home, 'put show/x 1')).toMatchObject(said(2, /coppice tx/))
  expect(await run(home, 'guard --json remove')).toMatchObject(said(2, /Put the flags after "coppice guard remove"/))
  for (const verb of ['show', 'take', 'remove']) {
    expect(await run(home, `guard ${verb} remove`)).toMatchObject(said(1, /"remove" is not guarded/))
  }
  expect(await run(till, 'guard take show plain')).toMatchObject(said(1, /"plain" is not guarded/))
  expect(await guardAt(home, 'show')).toMatchObject({ isHome: true, epoch: 1 })
  expect(await run(till, 'guard remove show')).toMatchObject(printed(/^Removed the guard of "show"/))
})

long('a file is read however it was saved, with its numbers exact, and a bad one is refused', async () => {
  await guard('file')
  const value = '[12345678901234567890123,0.10000000000000000001]'
  const text = `\ufeff{"id": "é/1",\r\n "ops": [{"op": "put", "key": "file/é", "value": ${value}}]}\r\n`
  const file = cluster.file('tx.json', Buffer.from(text, 'utf16le'))
  expect(JSON.parse((await run(till, `tx ${file} --json --copies 2`)).stdout)).toEqual({
    id: 'é/1',
    bucket: 'file',
    outcome: 'committed',
    copies: 2,
  })
  expect((await run(till, 'get file/é')).stdout).toBe(`${value}\n`)
  for (const place of ['file é/1', 'file/é/1']) {
    expect(await run(home, `tx show ${place}`)).toMatchObject({ code: 0, stdout: 'committed é/1\n' })
  }
  expect(await run(home, 'tx show file other')).toMatchObject(said(1, /no transaction "other"/))
  expect(await run(home, `tx ${file} --id more --copies 3 ${SOON}`)).toMatchObject({
    ...said(5, /of 3 nodes/),
    stdout: 'committed more\n',
  })
  expect(await run(till, 'tx - --id late', putting('file/x', { if: [{ key: 'file/é', absent: true }] }))).toMatchObject(
    {
      ...said(6, /if\[0\], "file\/é", does not hold/),
      stdout: 'aborted late\n',
    },
  )
  expect(await run(till, 'tx show file late')).toMatchObject(printed(/^aborted late/, 6))

  for (const [input, cause] of [
    ['', /one JSON object/],
    ['[]', /one JSON object/],
    ['{\n"ops": nope}', /line 2/],
    ['{}\n{}', /second object/],
    ['{"ops": null}', /list/],
    ['{"ops": [null]}', /ops\[0\]/],
    [putting('file/x').replace('{', '{"if": [{"key": "file/é", "absent": true}], "if": [], '), /"if" twice/],
    [putting('file/x', { iff: [] }), /iff/],
    [putting('plain/x'), /not guarded/],
  ] as const) {
    expect(await run(till, 'tx -', input), input).toMatchObject({ ...said(2, cause), stdout: '' })
  }
  expect(await home.get('file/x')).toBeUndefined()
})

long('after a lost reply, the command names the id that is safe to retry with', async () => {
  await guard('lost')
  const proxy = await CountingProxy.to(home.api)
  onTestFinished(() => proxy.close())
  proxy.loseNextReply = true
  const input = JSON.stringify({ ops: [{ op: 'incr', key: 'lost/n' }] })
  const { code, stderr } = await cluster.cli(['tx', '-', '--api', `http://${proxy.address}`], { input })
  const id = /--id "(.+?)"/.exec(stderr)?.[1]
  expect([code, (await run(home, `tx - --id ${id}`, input)).stdout]).toEqual([3, `committed ${id}\n`])
  expect(await home.get('lost/n')).toBe(1)
})

long('shares are listed, taken from once for each key, and revoked', async () => {
  await guard('s', 10)
  expect(await run(till, 'share s/n 11')).toMatchObject(said(6, /free part/))
  expect(await run(till, 'share s/n 0')).toMatchObject(said(2, /whole number/))
  await run(till, 'share s/n 6')
  for (const _ of [1, 2]) expect((await run(till, 'take s/n 2 --idempotency-key sale --copies 2')).code).toBe(0)
  expect((await run(till, 'batch -', '{"op": "take", "key": "s/n", "amount": 1}')).code).toBe(0)
  for (const line of ['share s/n', 'share show s/', 'share show s', 'share show', 'guard show s']) {
    expect(await run(till, line), line).toMatchObject(printed(/^s\/n +3 +n1 \(this node\) +\S+$/m))
  }
  expect((await run(till, 'share s/ --json')).stdout).toBe('{"shares":[]}\n')
  expect(await run(home, 'take s/n')).toMatchObject(said(6, /is 0/))
  expect(await run(till, 'guard remove s --force')).toMatchObject(said(4, /Shares .* are out/))
  expect(await guardAt(till, 's')).toMatchObject({ isHome: false, epoch: 1 })
  expect(await run(home, 'share revoke s/n nobody')).toMatchObject(said(6, /names no holder/))
  expect(await run(home, 'share revoke s/n n1')).toMatchObject(printed(/^committed/))
  expect(await guardAt(home, 's')).toMatchObject({ shares: [] })
  expect(await home.get('s/n')).toBe(7)
})

long('while the home is away, shares go back, and all else is pending', async () => {
  for (const bucket of ['a', 'b', 'c', 'gone']) await guard(bucket, 5)
  await run(till, 'share a/n 5')
  await withoutHome(async () => {
    expect(await run(till, 'share return a/n 2')).toMatchObject(printed(/^Returned 2 of/))
    expect((await run(till, 'share return a/n --json')).stdout).toBe('{"returned":3,"copies":1}\n')
    expect(await run(till, 'share return a/n')).toMatchObject(printed(/no share/))
    const pending = { ...said(5, /coppice tx show a waits --wait/), stdout: 'pending waits\n' }
    expect(await run(till, `tx - --id waits ${SOON}`, putting('a/x'))).toMatchObject(pending)
    expect(await run(till, `tx show a/waits --wait ${SOON}`)).toMatchObject(pending)
    for (const line of ['tx show', 'tx show a', 'guard show a']) {
      expect(await run(till, line), line).toMatchObject(printed(/^a +waits +n1 +\d{4}-/m))
    }
    expect(await run(till, `guard take b c ${SOON}`)).toMatchObject({
      ...said(5, /"n0", has not answered/),
      stdout: '',
    })
    expect(await run(till, `guard remove gone ${SOON}`)).toMatchObject(said(5, /"n0", has not answered/))
  })
  expect(await run(till, 'tx show a waits --wait')).toMatchObject({ code: 0, stdout: 'committed waits\n' })
  await until(
    'both seats have moved',
    async () => (await guardAt(till, 'b')).isHome && (await guardAt(till, 'c')).isHome,
  )
  expect(await run(home, 'guard take b c')).toMatchObject(printed(/home of "b", "c"/))
})

long('a fork is shown with its way out, and a forced takeover ends it', async () => {
  await guard('f')
  await till.stop()
  await home.http('POST', '/v1/tx', JSON.parse(putting('f/x')))
  await withoutHome(async () => {
    await till.start()
    await till.http('POST', '/v1/guards/f', { force: true })
  })
  const fresh = '--session fork'
  expect(await run(till, `guard show f ${fresh}`)).toMatchObject(
    printed(/forked +n\d is a home too.*\nwhat to do .*--force/),
  )
  expect(await run(till, `tx - ${fresh}`, putting('f/y'))).toMatchObject(said(4, /two homes/))
  expect(await run(till, `guard take f --force ${fresh}`)).toMatchObject({
    code: 0,
    stderr: expect.stringMatching(/was not asked/),
  })
  expect(await guardAt(till, 'f')).toMatchObject({ forked: false, isHome: true })
})

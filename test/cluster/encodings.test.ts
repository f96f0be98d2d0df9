import iconv from 'iconv-lite'
import { beforeAll, expect, test } from 'vitest'
import { long } from '../length.ts'
import { clusterForFile } from './fixtures.ts'
import type { Node } from './harness.ts'

const cluster = clusterForFile()
let node: Node
const run = (input: Uint8Array | string, ...words: string[]) => cluster.cli([...words, '--dir', node.dir], { input })
const ops = (value: string, encoding: string) => iconv.encode(JSON.stringify({ op: 'put', key: 'k', value }), encoding)

beforeAll(async () => {
  node = await cluster.add()
})

long('batch asks for an unclear code page, takes it, and refuses one that does not fit', async () => {
  const asking = { code: 2, stderr: expect.stringMatching(/line 1.*--encoding/) }
  expect(await run(ops('Чай', 'windows-1251'), 'batch', '-')).toMatchObject(asking)
  expect(await run(ops('Чай', 'windows-1251'), 'batch', '-', '--encoding', 'ascii')).toMatchObject(asking)
  expect(await node.get('k')).toBeUndefined()
  await run(ops('Чай', 'windows-1251'), 'batch', '-', '--encoding', 'windows-1251')
  expect(await node.get('k')).toBe('Чай')
})

test('a text value keeps its line ends, and a guess at its code page is shown', async () => {
  const { stderr } = await run(iconv.encode('Café\r\nau lait', 'windows-1252'), 'put', 'text', '--as', 'text')
  expect([await node.get('text'), stderr]).toEqual(['Café\r\nau lait', expect.stringMatching(/windows-1252.*"Café"/)])
})

test('import names a row of totals once', async () => {
  expect(await run('id,item,qty\r\n1,tea,3\r\n2,rice,4\r\nTotal,,7\r\n', 'import', '-')).toMatchObject({
    code: 0,
    stderr: expect.stringMatching(/^coppice: The input, line 4: the row "Total".*\n$/),
  })
})

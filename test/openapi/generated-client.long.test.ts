import { execFile } from 'node:child_process'
import { copyFileSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { beforeAll, expect, test } from 'vitest'
import { clusterForFile } from '../cluster/fixtures.ts'
import type { Node } from '../cluster/harness.ts'
import { CODE_BLOCK, ROOT, readPage } from '../docs/pages.ts'

interface Outcome {
  failed: boolean
  stdout: string
  stderr: string
}

const MODULES = join(ROOT, 'node_modules')
const STRICT = ['--strict', '--noUncheckedIndexedAccess', '--exactOptionalPropertyTypes']
const TARGET = ['--module', 'nodenext', '--target', 'es2023', '--types', 'node']

const cluster = clusterForFile()
let project: string
let open: Node

function run(...words: string[]): Promise<Outcome> {
  return new Promise((resolve) => {
    execFile(process.execPath, words, { cwd: project, timeout: 100_000 }, (error, stdout, stderr) =>
      resolve({ failed: error !== null, stdout, stderr }),
    )
  })
}

const compile = (file: string): Promise<Outcome> => run(join(MODULES, '.bin/tsc'), ...STRICT, ...TARGET, file)
const printing = (stdout: string): Outcome => ({ failed: false, stdout, stderr: '' })

beforeAll(async () => {
  open = await cluster.add()
  project = join(cluster.home, 'project')
  mkdirSync(project)
  symlinkSync(MODULES, join(project, 'node_modules'))
  writeFileSync(join(project, 'package.json'), '{"type": "module"}')
  writeFileSync(join(project, 'openapi.json'), (await open.http('GET', '/v1/openapi.json')).bytes)
  const generated = await run(join(MODULES, '.bin/openapi-typescript'), 'openapi.json', '-o', 'api.d.ts')
  expect(generated).toMatchObject({ failed: false, stderr: '' })
})

test('a strict program compiles against a generated client, and runs on a node', async () => {
  copyFileSync(join(import.meta.dirname, 'program.ts'), join(project, 'program.ts'))
  expect(await compile('program.ts')).toEqual(printing(''))
  const guarded = await cluster.add('--api-token', 'secret')
  expect(await run('program.js', guarded.api, 'secret')).toEqual(printing('done\n'))
})

test("the manual's example of a generated client compiles, and prints what it says", async () => {
  const [, , example = ''] = [...readPage('docs/api.md').matchAll(CODE_BLOCK)].find(([, kind]) => kind === 'ts') ?? []
  const address = 'http://127.0.0.1:7421'
  expect(example).toContain(address)
  writeFileSync(join(project, 'example.ts'), example.replaceAll(address, open.api))
  expect(await compile('example.ts')).toEqual(printing(''))
  expect(await run('example.js')).toEqual(printing(`${/\/\/ prints (.*)/.exec(example)?.[1]}\n`))
})

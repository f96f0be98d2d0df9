import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { expect, onTestFinished, test } from 'vitest'

const ENVIRONMENT = new URL('../../dist/daemon/node/environment.js', import.meta.url)
/** Logs far more than a pipe holds, and exits in the same turn, as a node does when it stops. */
const PROGRAM = `
  const logger = (await import(${JSON.stringify(ENVIRONMENT)})).createLogger('info')
  for (let line = 0; line < 20000; line++) logger.info({ line }, 'x'.repeat(100))
  process.exit(7)`

test.each(['has gone', 'has stopped reading'])('a node can exit when the reader of its log %s', async (trouble) => {
  const child = spawn(process.execPath, ['--input-type=module', '-e', PROGRAM], { stdio: ['ignore', 'ignore', 'pipe'] })
  onTestFinished(() => void child.kill('SIGKILL'))
  if (trouble === 'has gone') child.stderr.destroy()
  expect(await once(child, 'exit')).toEqual([7, null])
})

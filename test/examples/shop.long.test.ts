import { execFile } from 'node:child_process'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { expect, test } from 'vitest'
import { ownLoopbackHost } from '../cluster/harness.ts'

test('examples/shop: no teapot is sold twice, and no gift card overdrawn', { timeout: 180_000 }, async () => {
  const { stdout } = await promisify(execFile)(join(import.meta.dirname, '../../examples/shop/run.sh'), {
    env: { ...process.env, LOOPBACK: ownLoopbackHost() },
  })
  expect(stdout).toContain('till-1 sells 3 teapots and no more, though it sees 4 in stock.')
  expect(stdout.match(/committed|aborted/g)?.sort()).toEqual(['aborted', 'committed'])
  expect(stdout).toContain('The office has 11 orders: 8 teapots sold and 0 left, 45 charged and 5 left.')
})

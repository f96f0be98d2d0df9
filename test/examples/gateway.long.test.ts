import { execFile } from 'node:child_process'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { expect, test } from 'vitest'
import { ownLoopbackHost } from '../cluster/harness.ts'

test('examples/gateway: the hub gets every reading, and the sensor drops only those', {
  timeout: 180_000,
}, async () => {
  const { stdout } = await promisify(execFile)(join(import.meta.dirname, '../../examples/gateway/run.sh'), {
    env: { ...process.env, KEEP: '1s', LOOPBACK: ownLoopbackHost() },
  })
  expect(stdout).toContain('The gateway has 50 readings. The sensor holds 30 that the hub lacks.')
  expect(stdout).toContain('The hub is back, and has 50 readings.\nThe sensor keeps 1s, which is now 0 readings.')
  expect(stdout).toMatch(/^sensor +\w+ +cloudlet +online .*readings \(send-only\)/m)
})

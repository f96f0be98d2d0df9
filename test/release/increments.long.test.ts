import { existsSync, readFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { COMMAND_PATH } from '../../cli/calling/local-node.ts'
import { chainsIn } from '../cluster/chains.ts'
import { clusterForTest } from '../cluster/fixtures.ts'
import { BUILD_TIMEOUT_MS, loadRelease } from './release.ts'

test(
  'the full backup that a node of the release sends does not pass for an increment',
  async () => {
    const cluster = clusterForTest()
    const { path, backup, tryBackup } = chainsIn(cluster)
    const { command } = await loadRelease()
    await backup(await cluster.add(), 'ours')
    const old = await Object.assign(cluster.create(), { command }).start()
    cluster.file('target', 'precious')
    expect(await tryBackup(old, 'target', 'ours')).toMatchObject({
      code: 4,
      stderr: expect.stringMatching(/sent a full backup, as release 0\.1\.0 does/),
    })
    expect(readFileSync(path('target'), 'utf8')).toBe('precious')

    await backup(old, 'theirs')
    await old.stop()
    await Object.assign(old, { command: COMMAND_PATH }).start()
    expect((await tryBackup(old, 'one', 'theirs')).stderr).toMatch(/theirs was made by release 0\.1\.0/)
    expect(existsSync(path('one'))).toBe(false)
  },
  BUILD_TIMEOUT_MS,
)

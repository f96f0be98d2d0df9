import { createWriteStream, statSync } from 'node:fs'
import { open, rename, rm, stat } from 'node:fs/promises'
import { dirname } from 'node:path'
import { pipeline } from 'node:stream/promises'
import { type Command, Option } from 'commander'
import { CoppiceError } from '#daemon/client/errors'
import type { BackupFile } from '#daemon/storage/backup-file'
import type { CheckReport } from '#daemon/storage/check'
import { Failure } from '#daemon/system/failure'
import { formatSize } from '#daemon/text/units'
import { namedDirectory, withNamedNode } from '../calling/target.ts'
import { EXIT, warn } from '../terminal/exit.ts'
import { type CommonFlags, clientCommand } from '../terminal/flags.ts'
import { fileFailure } from '../terminal/input.ts'
import { print, printJson, table } from '../terminal/output.ts'
import { defaultDirectory } from '../terminal/places.ts'

export function addRecoveryCommands(program: Command): void {
  clientCommand(program, 'backup <file>', 'save a consistent copy of a running node; it holds the cluster key')
    .option('--since <earlier>', 'save only what has changed since this full backup or increment')
    .action(backup)

  program
    .command('restore <full> [increment...]')
    .description('make a new node from a backup and its increments, oldest first, in a directory that holds none')
    .addOption(new Option('--dir <directory>', 'the data directory to fill').env('COPPICE_DIR'))
    .option('--json', 'print JSON')
    .action(restore)

  clientCommand(
    program,
    'check',
    'verify the stored data of a running or stopped node, and print a digest of what it shows',
  ).action(check)
}

async function backup(file: string, flags: CommonFlags & { readonly since?: string }): Promise<void> {
  if (statSync(file, { throwIfNoEntry: false })?.isDirectory()) {
    throw new Failure('usage', `${file} is a directory. Name a file in it.`)
  }
  const earlier = flags.since === undefined ? undefined : await readBackup(flags.since)
  const { checkAnswer, checkReplaceable, sinceOf } = await import('#daemon/storage/backup-chain')
  const body = earlier && JSON.stringify({ since: sinceOf(earlier) })
  // An earlier backup stays in place until the new one is whole.
  const draft = `${file}.${process.pid}.part`
  try {
    if (earlier) checkReplaceable(file, earlier)
    await (await open(draft, 'wx', 0o600)).close()
    await withNamedNode(flags, ({ caller }) =>
      caller.run({ method: 'POST', path: '/v1/backup', body, local: true, silenceMs: 0 }, (reply) =>
        pipeline(reply.chunks(0), createWriteStream(draft, { flush: true })),
      ),
    )
    if (earlier) checkAnswer(earlier, draft)
    await rename(draft, file)
    const directory = await open(dirname(file))
    await directory.sync().finally(() => directory.close())
  } catch (error) {
    await rm(draft, { force: true }).catch(() => {})
    throw fileFailure('write', file, error)
  }
  const { size } = await stat(file)
  const saved = `Saved ${formatSize(size)} to ${file}${earlier ? `, an increment since ${earlier.path}` : ''}.`
  await (flags.json ? printJson({ file, bytes: size, since: earlier?.path }) : print(saved))
}

async function restore(
  full: string,
  increments: readonly string[],
  { dir = defaultDirectory(), json }: CommonFlags,
): Promise<void> {
  const { restoreChain } = await import('#daemon/storage/restore')
  const chain: [BackupFile, ...BackupFile[]] = [await readBackup(full, 'restored')]
  for (const path of increments) chain.push(await readBackup(path, 'restored'))
  await restoreChain(chain, dir).catch((error) => Promise.reject(fileFailure('write', dir, error)))
  await (json ? printJson({ dir }) : print(`Restored. Start the node with "coppice start --dir ${dir}".`))
}

async function readBackup(path: string, toBe: 'saved' | 'restored' = 'saved'): Promise<BackupFile> {
  const { damagedBackup, readBackupFile } = await import('#daemon/storage/backup-file')
  try {
    return readBackupFile(path)
  } catch (error) {
    throw fileFailure('read', path, damagedBackup(error, path, toBe))
  }
}

async function check(flags: CommonFlags): Promise<void> {
  const report = await withNamedNode(flags, ({ caller }) =>
    caller.json<CheckReport>({ method: 'POST', path: '/v1/check', local: true, silenceMs: 0 }),
  ).catch(async (error) => {
    const directory = namedDirectory(flags) ?? (flags.api || process.env.COPPICE_API ? undefined : defaultDirectory())
    const stopped = error instanceof CoppiceError && (error.code === 'unreachable' || error.code === 'draining')
    if (!stopped || !directory) throw error
    return (await import('#daemon/storage/stopped')).checkDirectory(directory)
  })
  const rows = [
    ['data', report.ok ? 'ok' : 'damaged'],
    ['keys', String(report.keys)],
    ['digest', report.digest],
    ...report.problems.map((problem) => ['problem', problem]),
  ]
  await (flags.json ? printJson(report) : print(table(rows)))
  if (report.advice) warn(report.ok ? report.advice : `Stored data is damaged. ${report.advice}`)
  if (!report.ok) process.exitCode = EXIT.other
}

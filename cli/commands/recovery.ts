import { createWriteStream, statSync } from 'node:fs'
import { open, rename, rm, stat } from 'node:fs/promises'
import { dirname } from 'node:path'
import { pipeline } from 'node:stream/promises'
import { type Command, Option } from 'commander'
import { CoppiceError } from '#daemon/client/errors'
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
  clientCommand(program, 'backup <file>', 'save a consistent copy of a running node; it holds the cluster key').action(
    backup,
  )

  program
    .command('restore <file>')
    .description('make a new node from a backup, in a directory that holds none')
    .addOption(new Option('--dir <directory>', 'the data directory to fill').env('COPPICE_DIR'))
    .option('--json', 'print JSON')
    .action(async (file: string, { dir = defaultDirectory(), json }: CommonFlags) => {
      const { restoreBackup } = await import('#daemon/storage/backup')
      await restoreBackup(file, dir).catch((error) => Promise.reject(fileFailure('read', file, error)))
      await (json ? printJson({ dir }) : print(`Restored. Start the node with "coppice start --dir ${dir}".`))
    })

  clientCommand(
    program,
    'check',
    'verify the stored data of a running or stopped node, and print a digest of what it shows',
  ).action(check)
}

async function backup(file: string, flags: CommonFlags): Promise<void> {
  if (statSync(file, { throwIfNoEntry: false })?.isDirectory()) {
    throw new Failure('usage', `${file} is a directory. Name a file in it.`)
  }
  // An earlier backup stays in place until the new one is whole.
  const draft = `${file}.${process.pid}.part`
  try {
    await (await open(draft, 'wx', 0o600)).close()
    await withNamedNode(flags, ({ caller }) =>
      caller.run({ method: 'POST', path: '/v1/backup', local: true, silenceMs: 0 }, (reply) =>
        pipeline(reply.chunks(0), createWriteStream(draft, { flush: true })),
      ),
    )
    await rename(draft, file)
    const directory = await open(dirname(file))
    await directory.sync().finally(() => directory.close())
  } catch (error) {
    await rm(draft, { force: true }).catch(() => {})
    throw fileFailure('write', file, error)
  }
  const { size } = await stat(file)
  await (flags.json ? printJson({ file, bytes: size }) : print(`Saved ${formatSize(size)} to ${file}.`))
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

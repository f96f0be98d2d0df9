import type { Command } from 'commander'
import { quote } from '#crdt/errors'
import { CoppiceError } from '#daemon/client/errors'
import { Failure } from '#daemon/system/failure'
import { detailsOf, listGuards, requireGuard } from '../calling/guards.ts'
import { withSession } from '../calling/in-session.ts'
import { type SubmitFlags, showVerdict, submit, withSubmitFlags } from '../calling/submitting.ts'
import { refuseMisplacedCommand } from '../terminal/default-command.ts'
import { warn } from '../terminal/exit.ts'
import { type CommonFlags, clientCommand } from '../terminal/flags.ts'
import { pendingTable } from '../terminal/guard-text.ts'
import { encodingOption, type TextFlags } from '../terminal/input.ts'
import { print, printJson } from '../terminal/output.ts'

const FILE_HELP = `
"coppice tx FILE" is short for "coppice tx submit FILE", and takes its flags. The file holds one JSON object:
  {"id": "booking-17",
   "if": [{"key": "seats/4a", "absent": true}],
   "ops": [{"op": "put", "key": "seats/4a", "value": "Ada"}],
   "after": ["payment-17"]}
Each member is optional. The ops are those of "coppice batch" without documents and take,
and share (amount) and share.revoke (holder).

Exit codes: 0 committed, 6 aborted, 5 pending, 4 expired.`

export function addTransactionCommands(program: Command): void {
  const tx = program
    .command('tx')
    .description('write to guarded buckets, if some conditions hold at their home')
    .addHelpText('after', FILE_HELP)

  const description = 'submit the transaction in a file, or - for standard input (the default)'
  withSubmitFlags(clientCommand(tx, 'submit <file>', description, { isDefault: true }))
    .addOption(encodingOption())
    .addHelpText('after', FILE_HELP)
    .hook('preAction', refuseMisplacedCommand)
    .action(async (file: string, flags: SubmitFlags & TextFlags) =>
      submit(flags, await (await import('../import/transaction-file.ts')).readTransaction(file, flags)),
    )

  clientCommand(tx, 'show [bucket] [id]', "print a transaction's verdict; without an id, list the pending ones")
    .alias('list')
    .option('--wait', 'if it is pending, wait for its verdict until the timeout')
    .action(show)
}

async function show(
  place: string | undefined,
  givenId: string | undefined,
  flags: CommonFlags & { wait?: true },
): Promise<void> {
  const [, bucket = place, id = givenId] = (givenId === undefined && /^([^/]+)\/(.+)?$/s.exec(place ?? '')) || []
  if (bucket === undefined || id === undefined) {
    if (flags.wait) throw new Failure('usage', '--wait is for one transaction. Give its bucket and its id.')
    return listPending(bucket, flags)
  }
  // In the path, the rest of it would pass for the start of the id.
  if (bucket.includes('/')) throw new Failure('usage', `${quote(bucket)} is no bucket. Give the part before its slash.`)
  const verdict = await withSession(flags, ({ client }) => client.verdict(bucket, id, { wait: flags.wait }))
  if (verdict) return showVerdict(verdict, flags)
  throw new CoppiceError(
    'not_found',
    `This node knows no transaction ${quote(id)} in ${quote(bucket)}. It may not have arrived here yet, or its verdict is too old to be kept.`,
  )
}

async function listPending(bucket: string | undefined, flags: CommonFlags): Promise<void> {
  const guards = await withSession(flags, async ({ caller }) => {
    if (bucket !== undefined) return [await requireGuard(caller, bucket)]
    const waiting = (await listGuards(caller)).filter(({ pending }) => pending > 0)
    return detailsOf(caller, waiting)
  })
  const transactions = guards.flatMap(({ bucket, asks }) => asks.map((ask) => ({ bucket, ...ask })))
  if (flags.json) return printJson({ pending: guards.reduce((sum, { pending }) => sum + pending, 0), transactions })
  return transactions.length > 0 ? print(pendingTable(guards)) : warn('This node knows no pending transaction.')
}

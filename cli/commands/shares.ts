import type { Command } from 'commander'
import { quote } from '#crdt/errors'
import { bucketNamedBy, bucketOf } from '#crdt/scope'
import type { Caller } from '#daemon/client/caller'
import type { Share } from '#daemon/client/transaction-types'
import { Failure } from '#daemon/system/failure'
import { detailsOf, listGuards, MAX_SHARES, requireGuard } from '../calling/guards.ts'
import { withSession } from '../calling/in-session.ts'
import { type SubmitFlags, submit, withSubmitFlags } from '../calling/submitting.ts'
import { notePending, type WriteFlags, write, writeCommand } from '../calling/writing.ts'
import { refuseMisplacedCommand } from '../terminal/default-command.ts'
import { warn } from '../terminal/exit.ts'
import { type CommonFlags, clientCommand, wholeNumber } from '../terminal/flags.ts'
import { shareTable } from '../terminal/guard-text.ts'
import { print, printJson } from '../terminal/output.ts'

const positive = wholeNumber(1, Number.MAX_SAFE_INTEGER)

export function addShareCommands(program: Command): void {
  const share = program
    .command('share')
    .description('set part of a guarded counter aside, for a node to take from while offline')
    .addHelpText(
      'after',
      '\n"coppice share KEY AMOUNT" is short for "coppice share ask KEY AMOUNT", and takes its flags.',
    )

  withSubmitFlags(
    clientCommand(share, 'ask', 'ask the home for a share for this node (the default)', { isDefault: true }),
  )
    .argument('<key>')
    .argument('[amount]', "without it, list the counter's shares", positive)
    .hook('preAction', refuseMisplacedCommand)
    .action(async (key: string, amount: number | undefined, flags: SubmitFlags) => {
      if (amount !== undefined) return submit(flags, { ops: [{ op: 'share', key, amount }] })
      if ((flags.id ?? flags.copies) !== undefined) throw new Failure('usage', 'To ask for a share, give its amount.')
      return printShares(await withSession(flags, ({ caller }) => sharesOf(caller, key)), flags)
    })

  clientCommand(share, 'show [prefix]', 'list the shares of the counters under a prefix')
    .alias('list')
    .action(async (prefix: string | undefined, flags: CommonFlags) =>
      printShares(await withSession(flags, ({ caller }) => sharesUnder(caller, prefix ?? '')), flags),
    )

  writeCommand(share, 'return', "give this node's share back, also offline")
    .argument('<key>')
    .argument('[amount]', 'how much of it (default: all)', positive)
    .action(giveBack)

  withSubmitFlags(clientCommand(share, 'revoke', 'end the share of a node that is gone; count the stock first'))
    .argument('<key>')
    .argument('<holder>', 'the node\'s name or id, or the holder that "share show" prints')
    .action((key: string, holder: string, flags: SubmitFlags) =>
      submit(flags, { ops: [{ op: 'share.revoke', key, holder }] }),
    )

  writeCommand(program, 'take', "lower a guarded counter within this node's share, also offline")
    .argument('<key>')
    .argument('[amount]', 'a whole number above zero (default: 1)', positive)
    .action((key: string, amount: number | undefined, flags: WriteFlags) =>
      write(flags, [{ op: 'take', key, amount: amount ?? 1 }]),
    )
}

function giveBack(key: string, given: number | undefined, flags: WriteFlags): Promise<void> {
  return withSession(flags, async ({ caller, client }) => {
    const amount = given ?? (await ownShareOf(caller, key))
    if (amount === 0) {
      return flags.json ? printJson({ returned: 0 }) : print(`This node has no share of ${quote(key)} to return.`)
    }
    const { copies, idempotencyKey } = flags
    const result = await client.batch([{ op: 'share.return', key, amount }], { copies, idempotencyKey })
    notePending(result, flags)
    await (flags.json ? printJson({ returned: amount, ...result }) : print(`Returned ${amount} of ${quote(key)}.`))
  })
}

async function ownShareOf(caller: Caller, key: string): Promise<number> {
  const shares = await sharesOf(caller, key)
  const own = shares.find(({ own }) => own)
  // The node refuses to return a frozen share, and says what to do.
  if (own) return Math.max(1, own.amount)
  if (shares.length < MAX_SHARES) return 0
  throw new Failure(
    'usage',
    `${quote(key)} has too many shares to list. Give the amount, which "coppice status" shows.`,
  )
}

async function sharesOf(caller: Caller, key: string): Promise<Share[]> {
  return (await requireGuard(caller, bucketOf(key), key)).shares.filter((share) => share.key === key)
}

async function sharesUnder(caller: Caller, prefix: string): Promise<readonly Share[]> {
  const named = bucketNamedBy(prefix)
  if (named !== undefined) return (await requireGuard(caller, named, prefix)).shares
  const guards = (await listGuards(caller)).filter(({ bucket }) => bucket.startsWith(prefix.replace(/^\/+/, '')))
  return (await detailsOf(caller, guards, prefix)).flatMap(({ shares }) => shares)
}

async function printShares(shares: readonly Share[], flags: CommonFlags): Promise<void> {
  if (flags.json) await printJson({ shares })
  else if (shares.length > 0) await print(shareTable(shares))
  else warn('No shares are out there, as far as this node knows. "coppice share KEY AMOUNT" asks for one.')
  if (shares.length >= MAX_SHARES) warn(`A node lists at most ${MAX_SHARES} shares of a bucket. Give a longer prefix.`)
}

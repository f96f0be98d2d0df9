import type { Command } from 'commander'
import { quote } from '#crdt/errors'
import type { Guard } from '#daemon/client/transaction-types'
import { guardCall } from '#daemon/client/verdicts'
import { findGuard, listGuards, notGuarded, requireGuard } from '../calling/guards.ts'
import { withSession } from '../calling/in-session.ts'
import { nameNode } from '../calling/target.ts'
import { refuseMisplacedCommand } from '../terminal/default-command.ts'
import { EXIT, warn } from '../terminal/exit.ts'
import { type CommonFlags, clientCommand } from '../terminal/flags.ts'
import { describeGuard, guardTable } from '../terminal/guard-text.ts'
import { print, printJson } from '../terminal/output.ts'

interface GuardFlags extends CommonFlags {
  readonly strict?: true
  readonly force?: true
}

export function addGuardCommands(program: Command): void {
  const guard = program
    .command('guard')
    .description('have one node, its home, decide all writes to a bucket')
    .addHelpText('after', '\n"coppice guard BUCKET" is short for "coppice guard add BUCKET", and takes its flags.')

  clientCommand(guard, 'add <bucket>', 'guard a bucket, with this node as its home (the default)', { isDefault: true })
    .option('--strict', 'be safe against old disk images; each restart of the home then needs "guard take --force"')
    .option('--force', 'guard it although nodes that ignore guards may hold it')
    .hook('preAction', refuseMisplacedCommand)
    .action(add)

  clientCommand(guard, 'show [bucket]', "list the guarded buckets, or show one's home, shares and pending transactions")
    .alias('list')
    .action(show)

  clientCommand(guard, 'take <bucket...>', 'have the home hand these buckets over to this node, together')
    .option('--force', 'do not ask the home: safe only if it is gone, and this node has all that it decided')
    .action(take)

  clientCommand(guard, 'remove <bucket>', 'make a bucket an ordinary one again')
    .option('--force', 'first take it over, as "guard take --force" does')
    .action(remove)
}

function add(bucket: string, flags: GuardFlags): Promise<void> {
  return withSession(flags, async (target) => {
    const { caller } = await nameNode(target)
    const before = await findGuard(caller, bucket)
    // The node tests `keepHome`, since another's guard can arrive at any moment.
    const body = JSON.stringify({ strict: flags.strict, force: flags.force, keepHome: true })
    const call = { ...guardCall('POST', bucket), body, node: caller.current, isWrite: true, isLong: true }
    const text = before?.isHome
      ? `This node is already the home of ${quote(bucket)}.`
      : `Guarded ${quote(bucket)}. This node is its home.`
    await conclude(await caller.json<Guard>(call), text, flags)
  })
}

async function show(bucket: string | undefined, flags: CommonFlags): Promise<void> {
  if (bucket !== undefined) {
    const guard = await withSession(flags, ({ caller }) => requireGuard(caller, bucket))
    return flags.json ? printJson(guard) : print(describeGuard(guard))
  }
  const guards = await withSession(flags, ({ caller }) => listGuards(caller))
  if (flags.json) return printJson({ guards })
  if (guards.length === 0) return warn('This node knows no guarded bucket. "coppice guard BUCKET" guards one.')
  return print(guardTable(guards))
}

function take([first, ...others]: [string, ...string[]], flags: GuardFlags): Promise<void> {
  return withSession(flags, async (target) => {
    const { caller, client } = await nameNode(target)
    const buckets = [...new Set([first, ...others])]
    const before: Guard[] = []
    for (const bucket of buckets) before.push(await requireGuard(caller, bucket))
    const guard = await client.guard(first, { with: buckets.slice(1), force: flags.force })
    await conclude(guard, `This node is the home of ${buckets.map(quote).join(', ')}.`, flags)
    const ousted = flags.force && before.find(({ isHome }) => !isHome)?.home.name
    if (ousted) warn(`The former home, ${quote(ousted)}, was not asked. If it decides anything more, the bucket forks.`)
  })
}

async function remove(bucket: string, flags: GuardFlags): Promise<void> {
  const guard = await withSession(flags, ({ client }) => client.unguard(bucket, { force: flags.force }))
  if (!guard) throw notGuarded(bucket)
  await conclude(guard, `Removed the guard of ${quote(bucket)}.`, flags)
}

async function conclude(guard: Guard & { readonly detail?: string }, done: string, flags: CommonFlags): Promise<void> {
  if (flags.json) await printJson(guard)
  if (guard.outcome !== 'pending') return flags.json ? undefined : print(done)
  warn(guard.detail ?? 'The home has not answered yet.')
  process.exitCode = EXIT.pending
}

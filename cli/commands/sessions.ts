import type { Command } from 'commander'
import { CoppiceError } from '#daemon/client/errors'
import { nodeUrl } from '#daemon/client/url'
import { withSession } from '../calling/in-session.ts'
import { nameNode, sessionFile } from '../calling/target.ts'
import { EXIT, warn } from '../terminal/exit.ts'
import { type CommonFlags, clientCommand, wholeNumber } from '../terminal/flags.ts'
import { print, printJson, table } from '../terminal/output.ts'

export function addSessionCommands(program: Command): void {
  const session = program
    .command('session')
    .description('show, move or reset the session that keeps commands from going back in time')

  clientCommand(session, 'show', "print the session's node and token").action((flags: CommonFlags) => {
    const file = sessionFile(flags)
    const {
      node,
      tokens: [token],
    } = file.read()
    if (flags.json) return printJson({ name: file.name, node: node ?? null, token: token ?? null })
    return print(
      table([
        ['session', file.name],
        ['node', node ?? 'the default one'],
        ['token', token ?? 'none yet'],
      ]),
    )
  })

  clientCommand(session, 'migrate <url>', 'move the session to another node, once that has caught up with it').action(
    async (url: string, flags: CommonFlags) => {
      const node = nodeUrl(url)
      const { waitedMs } = await withSession({ ...flags, dir: undefined, api: node }, ({ client }) =>
        client.migrate(node),
      )
      await sessionFile(flags).update((saved) => ({ ...saved, node }))
      await (flags.json ? printJson({ node, waitedMs }) : print(`Migrated to ${node}; waited ${waitedMs} ms.`))
    },
  )

  clientCommand(session, 'reset', "give up the session's past and its node; later reads may show older data").action(
    async (flags: CommonFlags) => {
      sessionFile(flags).reset()
      if (flags.json) await printJson({ reset: true })
    },
  )

  clientCommand(program, 'wait', "wait until the node's data is safe on other nodes, and it has caught up with them")
    .option(
      '--copies <count>',
      'nodes that must have it, this one included (default: 2, or 1 without peers)',
      wholeNumber(1, 5),
    )
    .action(wait)
}

async function wait(flags: CommonFlags & { copies?: number }): Promise<void> {
  const result = await withSession(flags, async (target) => {
    await nameNode(target).catch((error) => {
      // A scoped token may wait, but may not read the status, which has the name.
      if (!(error instanceof CoppiceError && error.code === 'forbidden')) throw error
      warn(`Using the node at ${target.caller.current}.`)
    })
    return target.client.wait({ copies: flags.copies })
  })
  const { copies, wanted, caughtUp, neighbours } = result
  const safe = copies >= wanted
  const lag =
    neighbours === 0
      ? 'unknown, as the node has no neighbours'
      : 'no: a neighbour is ahead, or a cloudlet has no uplink'
  const rows = [
    ['safe', `${safe ? 'yes' : 'no'}: on ${copies} of the ${wanted} ${wanted === 1 ? 'node' : 'nodes'} wanted`],
    ['caught up', caughtUp ? 'yes' : lag],
  ]
  await (flags.json ? printJson(result) : print(table(rows)))
  if (safe && caughtUp) return
  warn('The time ran out. "coppice status" shows the neighbours, and --timeout waits longer.')
  process.exitCode = !safe && (caughtUp || flags.copies) ? EXIT.pending : EXIT.unreachable
}

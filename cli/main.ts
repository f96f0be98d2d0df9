#!/usr/bin/env node
import { Command } from 'commander'
import { VERSION } from '#daemon/system/version'
import { addDataCommands } from './commands/data.ts'
import { addDocumentCommands } from './commands/documents.ts'
import { addGuardCommands } from './commands/guards.ts'
import { addNodeCommands } from './commands/node.ts'
import { addSessionCommands } from './commands/sessions.ts'
import { addShareCommands } from './commands/shares.ts'
import { addSnapshotCommands } from './commands/snapshots.ts'
import { addStartCommand } from './commands/start.ts'
import { addStreamCommands } from './commands/streams.ts'
import { addTransactionCommands } from './commands/transactions.ts'
import { EXIT, report } from './terminal/exit.ts'
import { nameFlagIn } from './terminal/flag-names.ts'

const program = new Command('coppice')
  .description('A peer-to-peer store of CRDTs for edge devices: always writable, and always in causal order.')
  .version(VERSION)
  .showHelpAfterError('(add --help to see how to use it; text that starts with a dash goes after "--")')
  .exitOverride()
  .addHelpText(
    'after',
    `
Examples:
  coppice start --listen 0.0.0.0:7420    on the first device; creates a cluster
  coppice invite                         prints the line that lets another device in
  coppice start --join <invite>          on any other device
  coppice put shop/hours "9 to 5"

Exit codes: 0 done, 1 not found, 2 bad usage or input, 3 unreachable or timed out,
4 other failure, 5 written but not yet on as many nodes as asked, or still waiting for its home,
6 a condition did not hold, a transaction was aborted, or a share was too small.`,
  )

addStartCommand(program.commandsGroup('Run a node:'))
addDataCommands(program.commandsGroup('Read and write:'))
addDocumentCommands(program)
addStreamCommands(program)
addSnapshotCommands(program)
addGuardCommands(program.commandsGroup('Transactions:'))
addTransactionCommands(program)
addShareCommands(program)
addSessionCommands(program.commandsGroup('Sessions:'))
addNodeCommands(program.commandsGroup('Look after a node:'))

// A reader such as `head` may stop early, which is no failure.
process.stdout.on('error', (error: NodeJS.ErrnoException) =>
  process.exit(error.code === 'EPIPE' ? EXIT.done : report(error)),
)

let running = program
program.hook('preAction', (_program, command) => {
  running = command
})

try {
  await program.parseAsync()
} catch (error) {
  nameFlagIn(error, running)
  process.exitCode = report(error)
}

import type { Command } from 'commander'
import { quote } from '#crdt/errors'
import { withNamedNode } from '../calling/target.ts'
import { EXIT, warn } from '../terminal/exit.ts'
import { type CommonFlags, clientCommand } from '../terminal/flags.ts'
import { print, printJson, table } from '../terminal/output.ts'

export function addIndexCommands(program: Command): void {
  const index = program.command('index').description("manage this node's indexes, which make queries quick")

  clientCommand(index, 'add <name> <prefix> <field...>', 'index some fields of the values under a prefix')
    .option('--wait', 'return once it is built')
    .addHelpText(
      'after',
      `
Name the fields that a query tests for equality first, and then the one that it sorts by:
  coppice index add by-status orders/ /status /at`,
    )
    .action(add)

  clientCommand(index, 'list', 'print the indexes (the default)', { isDefault: true }).action(
    async (flags: CommonFlags) => {
      const indexes = await withNamedNode(flags, ({ client }) => client.indexes())
      if (flags.json) return printJson({ indexes })
      if (indexes.length === 0) return warn('This node has no indexes. "coppice index add" makes one.')
      const rows = indexes.map(({ name, prefix, fields, ready }) => [
        name,
        prefix,
        fields.map((field) => field || '""').join(' '),
        ready ? 'ready' : 'building',
      ])
      return print(table([['NAME', 'PREFIX', 'FIELDS', 'STATE'], ...rows]))
    },
  )

  clientCommand(index, 'remove <name>', 'drop an index')
    .alias('drop')
    .action(async (name: string, flags: CommonFlags) => {
      if (await withNamedNode(flags, ({ client }) => client.dropIndex(name))) {
        return flags.json ? printJson({ removed: name }) : print(`Removed the index ${quote(name)}.`)
      }
      warn(`This node has no index ${quote(name)}. "coppice index list" shows them.`)
      process.exitCode = EXIT.notFound
    })
}

function add(name: string, prefix: string, fields: string[], flags: CommonFlags & { wait?: true }): Promise<void> {
  return withNamedNode(flags, async ({ client }) => {
    const { wait } = flags
    let index = await client.createIndex(name, { prefix, fields, wait })
    // Each call waits for one timeout. With --timeout, that is all that was asked for.
    while (wait && !index.ready && flags.timeout === undefined) {
      index = await client.createIndex(name, { prefix, fields, wait })
    }
    const state = index.ready ? 'is ready' : 'is being built. Queries use it once "coppice index list" says "ready"'
    await (flags.json ? printJson(index) : print(`The index ${quote(name)} ${state}.`))
    if (wait && !index.ready) process.exitCode = EXIT.unreachable
  })
}

import type { Command } from 'commander'
import { quote } from '#crdt/errors'
import type { Status } from '#daemon/api/status'
import type { Index } from '#daemon/client/types'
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
  return withNamedNode(flags, async ({ client, status }) => {
    const { wait } = flags
    const old = (await client.indexes()).find((index) => index.name === name)
    const replaced = old && definitionOf(old) !== definitionOf({ prefix, fields }) ? old : undefined
    let index = await client.createIndex(name, { prefix, fields, wait })
    // Each call waits for one timeout. With --timeout, that is all that was asked for.
    while (wait && !index.ready && flags.timeout === undefined) {
      index = await client.createIndex(name, { prefix, fields, wait })
    }
    const state = index.ready ? 'is ready' : 'is being built. Queries use it once "coppice index list" says "ready"'
    const change = replaced ? ` It replaces the one of that name on ${definitionOf(replaced)}.` : ''
    await (flags.json
      ? printJson({ ...index, replaced: replaced && { prefix: replaced.prefix, fields: replaced.fields } })
      : print(`The index ${quote(name)} ${state}.${change}`))
    warnOfPrefix(prefix, status)
    if (wait && !index.ready) process.exitCode = EXIT.unreachable
  })
}

function definitionOf({ prefix, fields }: Pick<Index, 'prefix' | 'fields'>): string {
  return `the prefix ${JSON.stringify(prefix)} and the fields ${JSON.stringify(fields)}`
}

/** Neither is refused: a key may start with a slash, and a cloudlet may get the bucket later. */
function warnOfPrefix(prefix: string, { buckets, sendOnly }: Status): void {
  if (prefix.startsWith('/')) {
    warn(
      `${quote(prefix)} was taken as the prefix of the keys. If it is a field, add the index again with a prefix before it, or with "" for all keys.`,
    )
  }
  const start = prefix.replace(/^\/+/, '')
  const overlaps = (bucket: string): boolean => bucket.startsWith(start) || start.startsWith(`${bucket}/`)
  if (buckets && ![...buckets, ...sendOnly].some(overlaps)) {
    warn(
      `This cloudlet holds no bucket with keys under ${quote(prefix)}, so the index is empty. Add it on a node that does, or see "coppice buckets add".`,
    )
  }
}

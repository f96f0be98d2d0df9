import { type Command, Option } from 'commander'
import { quote } from '#crdt/errors'
import type { Where } from '#daemon/client/types'
import { withSession } from '../calling/in-session.ts'
import { readCommand, whereOption } from '../calling/reading.ts'
import { writeCommand } from '../calling/writing.ts'
import { warn } from '../terminal/exit.ts'
import { type CommonFlags, clientCommand } from '../terminal/flags.ts'
import { encodingOption } from '../terminal/input.ts'
import { brief, plainEntry, print, printJson } from '../terminal/output.ts'
import { exportEntries } from './export.ts'
import type { ImportFlags } from './import.ts'

interface WatchFlags extends CommonFlags {
  readonly from?: string
  readonly deltas?: boolean
  readonly where?: { readonly parsed: Where }
}

export function addStreamCommands(program: Command): void {
  clientCommand(program, 'watch [prefix]', 'print the present state, then each change, until Ctrl-C')
    .option('--from <id>', 'resume after this event, whose id --json shows; "now" leaves out the present state')
    .addOption(whereOption())
    .option('--deltas', 'print only the members and fields that changed')
    .action(watch)

  writeCommand(
    program,
    'import <file>',
    'write the records of an export, or of a JSON, JSON Lines or CSV file (- for standard input)',
  )
    .option('--key <name>', 'the column or member that holds the key (default: "key", or else "id")')
    .option('--prefix <prefix>', 'put this before every key')
    .addOption(new Option('--format <format>', 'if it is not clear from the file').choices(['json', 'jsonl', 'csv']))
    .addOption(encodingOption())
    .option('--delimiter <character>', 'for CSV, if it is not one of , ; | and tab')
    .option('--keep-case', 'for CSV, keep the case of column names; by default they are put in lower case')
    .action(async (file: string, flags: ImportFlags) => (await import('./import.ts')).runImport(file, flags))

  readCommand(
    program,
    'export [prefix]',
    'print entries from one moment as JSON Lines, which import reads back with their types',
  ).action(exportEntries)
}

function watch(prefix: string | undefined, flags: WatchFlags): Promise<void> {
  const stop = new AbortController()
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => stop.abort())
  return withSession(flags, async ({ client }) => {
    const { from, deltas, where } = flags
    for await (const event of client.watch(prefix, { from, deltas, where: where?.parsed, signal: stop.signal })) {
      for (const { key, next } of event.type === 'change' ? event.entries : []) {
        if (next !== undefined) warn(`${quote(key)} is too large to show whole. --deltas shows each of its changes.`)
      }
      if (flags.json) {
        await printJson(event.type === 'change' ? { ...event, entries: event.entries.map(plainEntry) } : event)
      } else if (event.type === 'change') {
        const written = event.entries.map(
          (entry) =>
            `${entry.key}\t${brief(entry)}${entry.removed?.length ? `\tremoved ${brief({ value: entry.removed })}` : ''}`,
        )
        await print([...written, ...event.deleted.map((key) => `${key}\t(deleted)`)].join('\n'))
      } else {
        await print(`# ${event.type}`)
      }
    }
  })
}

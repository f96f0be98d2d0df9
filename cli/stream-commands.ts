import { type Command, Option } from 'commander'
import { escapeControls } from '#crdt/errors'
import { readAll } from '#daemon/client/http'
import type { Page } from '#daemon/client/types'
import { toBase64 } from '#daemon/client/values'
import { parseJson, stringifyJson } from '#daemon/json'
import { type CommonFlags, clientCommand } from './flags.ts'
import type { ImportFlags } from './import/import.ts'
import { withSession } from './in-session.ts'
import { brief, plainEntry, print, printJson } from './output.ts'
import { writeCommand } from './writing.ts'

export function addStreamCommands(program: Command): void {
  clientCommand(program, 'watch [prefix]', 'print the present state, then each change, until Ctrl-C')
    .option('--from <id>', 'resume after this event; --json shows the ids')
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
    .option('--encoding <name>', 'such as windows-1251, if it is not clear from the file')
    .option('--delimiter <character>', 'for CSV, if it is not one of , ; | and tab')
    .option('--keep-case', 'for CSV, keep the case of column names; by default they are put in lower case')
    .action(async (file: string, flags: ImportFlags) => (await import('./import/import.ts')).runImport(file, flags))

  clientCommand(
    program,
    'export [prefix]',
    'print entries as JSON Lines, which import reads back with their types',
  ).action(exportEntries)
}

function watch(prefix: string | undefined, flags: CommonFlags & { from?: string; deltas?: boolean }): Promise<void> {
  const stop = new AbortController()
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => stop.abort())
  return withSession(flags, async ({ client }) => {
    for await (const event of client.watch(prefix, { from: flags.from, deltas: flags.deltas, signal: stop.signal })) {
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

function exportEntries(prefix: string | undefined, flags: CommonFlags): Promise<void> {
  return withSession(flags, async ({ client, caller }) => {
    for (let after: string | null | undefined; after !== null; ) {
      // Parsed here and not by the client, so that every number keeps its spelling.
      const text: string = await caller.run(
        { method: 'GET', path: '/v1/kv', query: { prefix, after, limit: 5000 } },
        async (reply, node) => String(await readAll(node, reply)),
      )
      const page = parseJson(text, 1024, undefined, () => true) as Page
      const lines: string[] = []
      for (const entry of page.entries) {
        const saved = entry.type === 'document' ? await client.docLoad(entry.key) : undefined
        lines.push(stringifyJson({ ...entry, conflicts: undefined, automerge: saved && toBase64(saved) }))
      }
      if (lines.length > 0) await print(lines.join('\n').replace(/[\x7f-\x9f]/g, escapeControls))
      after = page.next
    }
  })
}

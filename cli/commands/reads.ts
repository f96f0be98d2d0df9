import { type Command, Option } from 'commander'
import { quote } from '#crdt/errors'
import type { Reader } from '#daemon/client/reader'
import type { Condition, Entry, ListOptions, Where } from '#daemon/client/types'
import { completed } from '../calling/pages.ts'
import { ifOption, type ReadFlags, readCommand, versionsOption, whereOption, withReader } from '../calling/reading.ts'
import { EXIT, warn } from '../terminal/exit.ts'
import { wholeNumber } from '../terminal/flags.ts'
import { brief, plainEntry, print, printBare, printJson } from '../terminal/output.ts'

const PAGE = { list: 1000, query: 10_000 }

interface EntryFlags extends ReadFlags {
  readonly versions?: true
}

interface GetFlags extends EntryFlags {
  readonly if?: { readonly parsed: Condition[] }
}

interface RangeFlags extends EntryFlags {
  readonly limit?: number
  readonly reverse?: true
  readonly count?: true
}

interface ListFlags extends RangeFlags {
  readonly after?: string
  readonly before?: string
  readonly keys?: true
}

interface QueryFlags extends RangeFlags {
  readonly where?: { readonly parsed: Where }
  readonly orderBy?: string
  readonly cursor?: string
  readonly explain?: true
}

export function addReadCommands(program: Command): void {
  readCommand(program, 'get <key...>', 'print values, from one causal cut')
    .addOption(versionsOption())
    .addOption(ifOption())
    .action(get)

  rangeCommand(program, 'list [prefix]', 'print keys and values in order, separated by a tab')
    .option('--after <key>', 'only the keys after this one')
    .option('--before <key>', 'only the keys before this one')
    .addOption(new Option('--keys', 'print only the keys').conflicts(['versions', 'count']))
    .action(list)

  rangeCommand(program, 'query [prefix]', 'print the entries whose values match a filter, in the order of a field')
    .addOption(whereOption())
    .option('--order-by <pointer>', 'the field to sort by, such as /placedAt (default: the key)')
    .addOption(new Option('--cursor <cursor>', 'go on where a query with --limit stopped').conflicts('count'))
    .addOption(new Option('--explain', 'say which index answered').conflicts('count'))
    .addHelpText(
      'after',
      `
A filter maps JSON Pointers to a value, or to tests: gt, gte, lt, lte, in and exists.
  coppice query orders/ --where '{"/status": "open", "/total": {"gte": 10}}' --order-by /at --reverse --limit 20`,
    )
    .action(query)
}

function rangeCommand(program: Command, usage: string, description: string): Command {
  return readCommand(program, usage, description)
    .option('--limit <count>', 'print at most this many', wholeNumber(1, Number.MAX_SAFE_INTEGER))
    .option('--reverse', 'from the last to the first')
    .addOption(new Option('--count', 'print only how many there are').conflicts(['limit', 'versions']))
    .addOption(versionsOption())
}

async function get(keys: string[], flags: GetFlags): Promise<void> {
  const { versions } = flags
  const entries = await withReader(flags, (reader) => reader.read(keys, { versions, if: flags.if?.parsed }))
  for (const [index, entry] of entries.entries()) {
    if (entry) {
      await (flags.json || versions ? printEntry(entry, flags) : printBare(entry))
      continue
    }
    // An empty line keeps the others in their places.
    if (keys.length > 1) await print(flags.json ? 'null' : '')
    warn(`There is no key ${quote(keys[index] ?? '')}. "coppice list" shows the keys.`)
    process.exitCode = EXIT.notFound
  }
}

function list(prefix: string | undefined, flags: ListFlags): Promise<void> {
  return withReader(flags, async (reader) => {
    const { after, before, reverse, versions } = flags
    if (flags.count) return printCount(await reader.count(prefix, { after, before }), flags)
    let left = flags.limit ?? Number.POSITIVE_INFINITY
    const range = { after, before, reverse, limit: Math.min(left, PAGE.list) }
    const entries = flags.keys
      ? reader.keys(prefix, range)
      : versions
        ? scanWithVersion(reader, prefix, range)
        : reader.scan(prefix, range)
    for await (const entry of entries) {
      if (!flags.keys) await printWhole(reader, entry as Entry, flags)
      else await (flags.json ? printJson(entry) : print(entry.key))
      if (--left === 0) break
    }
  })
}

/** First notes the version of the prefix, which a node gives only with a page that covers all of it. */
async function* scanWithVersion(reader: Reader, prefix = '', range: ListOptions): AsyncIterable<Entry> {
  const options = { ...range, versions: true }
  const { entries, next, version } = await reader.list(prefix, options)
  warn(
    version
      ? `The prefix ${quote(prefix)} has the version ${version}`
      : `No version of the prefix is shown. That takes a list of all of it in one page, of at most ${PAGE.list} keys.`,
  )
  yield* next === null ? entries : reader.scan(prefix, options)
}

function query(prefix: string | undefined, flags: QueryFlags): Promise<void> {
  return withReader(flags, async (reader) => {
    const { orderBy, reverse, versions } = flags
    const where = flags.where?.parsed
    if (flags.count) return printCount(await reader.count(prefix, { where }), flags)
    for (let { cursor, limit: left = Number.POSITIVE_INFINITY } = flags; ; ) {
      const limit = Math.min(left, PAGE.query)
      const page = await reader.query(prefix ?? '', { where, orderBy, reverse, versions, cursor, limit })
      if (flags.explain && cursor === flags.cursor) {
        warn(page.index === null ? 'No index was used.' : `The index ${quote(page.index)} was used.`)
      }
      for (const entry of page.entries) await printWhole(reader, entry, flags)
      if (page.next === null) return
      cursor = page.next
      left -= page.entries.length
      if (left === 0) return warn(`There are more. Go on with --cursor=${cursor}`)
    }
  })
}

async function printWhole(reader: Reader, first: Entry, flags: EntryFlags): Promise<void> {
  await printEntry(await completed(first, (after) => reader.get(first.key, { after })), flags)
}

function printEntry(entry: Entry, flags: EntryFlags): Promise<void> {
  if (flags.json) return printJson(plainEntry(entry))
  const versions = flags.versions ? [entry.version ?? '', entry.writtenAt ?? ''] : []
  return print([entry.key, ...versions, brief(entry)].join('\t'))
}

function printCount(count: number, flags: ReadFlags): Promise<void> {
  return flags.json ? printJson({ count }) : print(String(count))
}

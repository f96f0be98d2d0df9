import { isUtf8 } from 'node:buffer'
import { type Command, InvalidArgumentError, Option } from 'commander'
import { quote } from '#crdt/errors'
import { MAX_VALUE_BYTES } from '#crdt/value'
import { CoppiceError } from '#daemon/client/errors'
import type { JsonValue, Value } from '#daemon/client/types'
import { Failure } from '#daemon/system/failure'
import { parseJson } from '#daemon/text/json'
import { withSession } from '../calling/in-session.ts'
import { notePending, type WriteFlags, write, writeCommand } from '../calling/writing.ts'
import { duration } from '../terminal/flags.ts'
import { decode, encodingOption, readInput, readText, type TextFlags } from '../terminal/input.ts'
import { print, printJson } from '../terminal/output.ts'
import { addReadCommands } from './reads.ts'

/** Its spaces and escapes are not sent, so it may be larger than a value. */
const MAX_JSON_FILE_BYTES = 8 * MAX_VALUE_BYTES

interface ValueFlags extends WriteFlags, TextFlags {
  readonly file?: string
  readonly as?: 'text' | 'json' | 'bytes'
}

interface PutFlags extends ValueFlags {
  readonly ttl?: number
  readonly ifVersion?: string
  readonly ifAbsent?: true
}

interface DeleteFlags extends WriteFlags {
  readonly prefix?: string
  readonly ifVersion?: string
}

export function addDataCommands(program: Command): void {
  writeCommand(program, 'put <key> [value]', 'write a register; without a value, read it from standard input')
    .option('--file <file>', 'take the value from a file')
    .addOption(encodingOption())
    .option('--ttl <duration>', 'have the key disappear after this long', duration)
    .addOption(
      new Option('--as <kind>', 'default: text for an argument, bytes for a file or input').choices([
        'text',
        'json',
        'bytes',
      ]),
    )
    .option('--if-version <version>', 'only if the key has this version on this node')
    .addOption(new Option('--if-absent', 'only if this node has no such key').conflicts('ifVersion'))
    .action(async (key: string, text: string | undefined, flags: PutFlags) => {
      const ifVersion = flags.ifAbsent ? null : flags.ifVersion
      const value = await readValue(text, flags)
      await write(flags, [{ op: 'put', key, value, ttl: flags.ttl, ifVersion }]).catch((error) => {
        if (flags.ifAbsent && error instanceof CoppiceError && error.code === 'precondition_failed') {
          error.message = `The key ${quote(key)} already exists on this node, so nothing was written. Leave out --if-absent to replace it.`
        }
        throw error
      })
    })

  addReadCommands(program)

  writeCommand(program, 'del [key...]', 'delete keys of any type')
    .addOption(
      new Option('--prefix <prefix>', 'delete every key under this prefix, in batches').conflicts([
        'ifVersion',
        'idempotencyKey',
      ]),
    )
    .option('--if-version <version>', 'only if the key has this version on this node')
    .action(remove)

  writeCommand(program, 'incr', "add to a counter, and print this node's total")
    .argument('<key>')
    .argument('[by]', 'a whole number, which may be negative (default: 1)', integer)
    .action((key: string, by: bigint | undefined, flags: WriteFlags) =>
      write(flags, [{ op: 'incr', key, by: by ?? 1n }], key),
    )

  const set = program.command('set').description('change a set; of a concurrent add and remove, the add wins')
  for (const verb of ['add', 'remove'] as const) {
    writeCommand(set, `${verb} <key> <member...>`, `${verb} members`).action(
      (key: string, members: string[], flags: WriteFlags) =>
        write(
          flags,
          members.map((member) => ({ op: `set.${verb}`, key, member })),
        ),
    )
  }

  const map = program.command('map').description('change a map; each field is a register of its own')
  writeCommand(map, 'put <key> <field> <value>', 'write a field')
    .addOption(new Option('--as <kind>', 'how to read the value').choices(['text', 'json']).default('text'))
    .action(async (key: string, field: string, text: string, flags: ValueFlags) => {
      await write(flags, [{ op: 'map.put', key, field, value: (await readValue(text, flags)) as JsonValue }])
    })
  writeCommand(map, 'del <key> <field>', 'delete a field').action((key: string, field: string, flags: WriteFlags) =>
    write(flags, [{ op: 'map.delete', key, field }]),
  )

  writeCommand(program, 'batch <file>', 'apply the ops in a file (- for standard input), all or none')
    .addOption(encodingOption())
    .addHelpText(
      'after',
      `
The file holds a JSON array of ops, {"ops": [...]}, or one op on each line:
  {"op": "put", "key": "orders/17", "value": {"item": "tea"}}
  {"op": "incr", "key": "stock/tea", "by": -1}
Other ops: delete, set.add and set.remove (member), map.put (field, value), map.delete (field),
doc.patch (patch), doc.splice (path, index, delete, insert), doc.apply (changes),
take and share.return (amount).`,
    )
    .action(async (file: string, flags: WriteFlags & TextFlags) =>
      write(flags, await (await import('../import/batch-file.ts')).readBatch(file, flags)),
    )
}

function remove(keys: string[], flags: DeleteFlags): Promise<void> {
  const { prefix, ifVersion, copies } = flags
  if ((prefix === undefined) === (keys.length === 0)) throw new Failure('usage', 'Give either keys or --prefix.')
  if (ifVersion !== undefined && keys.length > 1) throw new Failure('usage', '--if-version is for a single key.')
  if (prefix === undefined) {
    return write(
      flags,
      keys.map((key) => ({ op: 'delete', key, ifVersion })),
    )
  }
  return withSession(flags, async ({ client }) => {
    const result = await client.deletePrefix(prefix, { copies })
    notePending(result, flags)
    await (flags.json
      ? printJson(result)
      : print(`Deleted ${result.deleted} ${result.deleted === 1 ? 'key' : 'keys'}.`))
  })
}

async function readValue(argument: string | undefined, { file, as, encoding }: ValueFlags): Promise<Value> {
  if (argument !== undefined && file !== undefined) {
    throw new Failure('usage', 'Give either a value or --file, not both.')
  }
  if (argument === undefined && file === undefined && process.stdin.isTTY) {
    throw new Failure('usage', 'There is no value. Give one as an argument, with --file, or through a pipe.')
  }
  if (encoding !== undefined && (argument !== undefined || (as ?? 'bytes') === 'bytes')) {
    throw new Failure('usage', '--encoding is for a file or standard input, with --as text or --as json.')
  }
  if (argument === undefined && (as ?? 'bytes') === 'bytes') return readInput(file ?? '-', MAX_VALUE_BYTES)
  if (argument === undefined && as === 'text') {
    // A value keeps its line ends, so this is not readText.
    const bytes = await readInput(file ?? '-', MAX_VALUE_BYTES)
    return encoding === undefined && isUtf8(bytes) ? bytes.toString() : decode(bytes, file ?? '-', { encoding })
  }
  const text = argument ?? (await readText(file ?? '-', MAX_JSON_FILE_BYTES, { encoding }))
  if (as === 'json') return parseJson(text) as JsonValue
  return as === 'bytes' ? Buffer.from(text) : text
}

function integer(text: string): bigint {
  if (/^[-+]?\d+$/.test(text)) return BigInt(text)
  throw new InvalidArgumentError('It must be a whole number.')
}

import type { Command } from 'commander'
import { quote } from '#crdt/errors'
import type { Grant } from '#daemon/api/tokens'
import type { Call } from '#daemon/client/caller'
import { encodeText } from '#daemon/client/url'
import { withNamedNode } from '../calling/target.ts'
import { warn } from '../terminal/exit.ts'
import { type CommonFlags, clientCommand, collect } from '../terminal/flags.ts'
import { readSecret } from '../terminal/input.ts'
import { print, printJson, table } from '../terminal/output.ts'

const TOKENS = { path: '/v1/tokens', local: true, novelty: { name: 'scoped tokens' } } as const

interface AddFlags extends CommonFlags {
  readonly read?: string[]
  readonly write?: string[]
  readonly fromFile?: string
}

export function addTokenCommands(program: Command): void {
  const token = program.command('token').description("manage this node's API tokens for parts of the data")

  clientCommand(token, 'add <name>', 'print a new token, which is shown only this once')
    .option('--read <prefix>', 'it may read the keys under this prefix; repeatable', collect)
    .option('--write <prefix>', 'it may read and write them; repeatable', collect)
    .option('--from-file <file>', 'accept a token that another node made, so that clients can fail over (- for input)')
    .action(add)

  clientCommand(token, 'list', 'print the names and rights of the tokens (the default)', { isDefault: true }).action(
    async (flags: CommonFlags) => {
      const reply = await call<{ tokens: Grant[] }>(flags, { ...TOKENS, method: 'GET' })
      if (flags.json) return printJson(reply)
      if (reply.tokens.length === 0) return warn('This node has no scoped tokens. "coppice token add" makes one.')
      const shown = (prefixes: readonly string[]): string => prefixes.map((prefix) => prefix || '(all keys)').join(', ')
      const rows = reply.tokens.map(({ name, read, write }) => [name, shown(read), shown(write)])
      return print(table([['NAME', 'READ', 'WRITE'], ...rows]))
    },
  )

  clientCommand(token, 'remove <name>', 'remove a token, and end its watches').action(
    async (name: string, flags: CommonFlags) => {
      const reply = await call(flags, { ...TOKENS, method: 'DELETE', path: `${TOKENS.path}/${encodeText(name)}` })
      await (flags.json ? printJson(reply) : print(`Removed the token ${quote(name)}.`))
    },
  )
}

async function add(name: string, flags: AddFlags): Promise<void> {
  const { read, write, fromFile } = flags
  const body = JSON.stringify({ name, read, write, token: fromFile && (await readSecret(fromFile)) })
  await withNamedNode(flags, async ({ caller, sendsToken }) => {
    const reply = await caller.json<{ token: string }>({ ...TOKENS, method: 'POST', body })
    for (const prefix of [...(read ?? []), ...(write ?? [])].filter((each) => /[,*]/.test(each))) {
      warn(
        `The prefix ${quote(prefix)} is taken literally, with its "," or "*". A prefix needs no wildcard, and each takes a flag of its own, as in --read orders/ --read menu/.`,
      )
    }
    if (!sendsToken) warn('This node has no API token, so a call without any token may do everything. See --api-token.')
    await (flags.json ? printJson(reply) : print(reply.token))
  })
}

function call<T>(flags: CommonFlags, request: Call): Promise<T> {
  return withNamedNode(flags, ({ caller }) => caller.json<T>(request))
}

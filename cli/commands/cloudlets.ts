import type { Command } from 'commander'
import { withNamedNode } from '../calling/target.ts'
import { type CommonFlags, clientCommand } from '../terminal/flags.ts'
import { print, printJson } from '../terminal/output.ts'

export function addCloudletCommands(program: Command): void {
  const buckets = program.command('buckets').description("show or change a cloudlet's buckets")
  clientCommand(buckets, 'list', 'print the buckets that the node holds (the default)', { isDefault: true }).action(
    (flags: CommonFlags) => withNamedNode(flags, ({ status }) => show(status, flags)),
  )
  const changes = {
    add: 'fetch more buckets from a full node',
    remove: 'drop buckets, once the full nodes have all of their writes',
  }
  for (const [verb, description] of Object.entries(changes)) {
    clientCommand(buckets, `${verb} <name...>`, description).action(async (names: string[], flags: CommonFlags) => {
      const body = JSON.stringify({ buckets: names.flatMap((name) => name.split(',')) })
      await show(await post(flags, `/v1/buckets/${verb}`, body), flags)
    })
  }

  clientCommand(
    program,
    'rejoin',
    "free a cloudlet's group from the operations of an uplink that is gone for good",
  ).action(async (flags: CommonFlags) => {
    const reply = await post<{ rejoined: boolean; rewritten: number }>(flags, '/v1/rejoin')
    if (flags.json) return printJson(reply)
    if (!reply.rejoined) return print('Nothing blocks this cloudlet, so nothing was changed.')
    return print(
      `Rejoined, and wrote ${reply.rewritten} undelivered operations again. The rest of the group follows by itself.\n` +
        'Sessions that saw those operations need "coppice session reset".',
    )
  })
}

/** A transfer takes as long as it takes. The timeout is for finding a full node. */
function post<T>(flags: CommonFlags, path: string, body?: string): Promise<T> {
  return withNamedNode(flags, ({ caller }) => caller.json<T>({ method: 'POST', path, body, local: true, silenceMs: 0 }))
}

function show({ buckets }: { buckets: readonly string[] | null }, flags: CommonFlags): Promise<void> {
  return flags.json ? printJson({ buckets }) : print(buckets?.join('\n') ?? 'all (this is a full node)')
}

import { type Command, InvalidArgumentError, Option } from 'commander'
import { Caller } from '#daemon/client/caller'
import { Client } from '#daemon/client/client'
import { CoppiceError } from '#daemon/client/errors'
import { readRunning } from '#daemon/storage/layout'
import { DURATION_HINT, parseDuration } from '#daemon/units'
import { fileFailure } from './input.ts'
import { DEFAULT_API, defaultDirectory } from './places.ts'

export interface CommonFlags {
  readonly dir?: string
  readonly api?: string
  readonly apiToken?: string
  readonly timeout?: number
  readonly json?: boolean
}

export interface Connection {
  readonly client: Client
  /** For the routes that only the CLI uses. */
  readonly caller: Caller
}

export function duration(text: string): number {
  const ms = parseDuration(text)
  if (ms === undefined) throw new InvalidArgumentError(`It must be ${DURATION_HINT}.`)
  return ms
}

export function wholeNumber(least: number, most: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text)
    throw new InvalidArgumentError(`It must be a whole number from ${least} to ${most}.`)
  }
}

/** Adds a command that talks to a running node. */
export function clientCommand(parent: Command, usage: string, description: string): Command {
  return parent
    .command(usage)
    .description(description)
    .optionsGroup('Common options:')
    .option('--dir <directory>', 'use the node that runs in this data directory (env: COPPICE_DIR)')
    .addOption(new Option('--api <url>', 'use the node at this address (env: COPPICE_API)').conflicts('dir'))
    .addOption(new Option('--api-token <token>', "the node's API token").env('COPPICE_API_TOKEN'))
    .option('--timeout <duration>', 'how long the node may wait (default: 5s)', duration)
    .option('--json', 'print JSON')
    .optionsGroup('Options:')
}

/** The data directory that the flags or the environment name, unless they name an address instead. */
export function namedDirectory(flags: CommonFlags): string | undefined {
  return flags.dir ?? ((!flags.api && process.env.COPPICE_DIR) || undefined)
}

export async function withNode<T>(flags: CommonFlags, work: (connection: Connection) => Promise<T>): Promise<T> {
  const { api, token, id } = findNode(flags)
  const caller = new Caller({ nodes: [api], token: flags.apiToken || token, timeout: flags.timeout, retryFor: 0 })
  // The node may have been killed, and another have taken its port.
  if (id) caller.expectedIds.set(caller.current, id)
  try {
    return await work({ client: new Client(caller), caller })
  } finally {
    caller.close()
  }
}

function findNode(flags: CommonFlags): { api: string; token?: string | undefined; id?: string } {
  const named = namedDirectory(flags)
  const api = flags.api ?? (named ? undefined : process.env.COPPICE_API)
  if (api) return { api }
  const directory = named ?? defaultDirectory()
  let running: ReturnType<typeof readRunning>
  try {
    running = readRunning(directory)
  } catch (error) {
    throw fileFailure('read', directory, error)
  }
  if (running || !named) return running ?? { api: DEFAULT_API }
  throw new CoppiceError(
    'unreachable',
    `No node is running in ${named}. Start one with "coppice start --dir ${named}".`,
  )
}

import { type Command, type CommandOptions, InvalidArgumentError, Option } from 'commander'
import { messageOf } from '#crdt/errors'
import { Caller } from '#daemon/client/caller'
import { Client } from '#daemon/client/client'
import { CoppiceError } from '#daemon/client/errors'
import { Session } from '#daemon/client/session'
import type { Status } from '#daemon/status'
import { type Running, readRunning } from '#daemon/storage/layout'
import { DURATION_HINT, parseDuration } from '#daemon/units'
import { warn } from './exit.ts'
import { fileFailure, readSecret } from './input.ts'
import { DEFAULT_API, defaultDirectory } from './places.ts'
import { clusterOf, SessionFile } from './session-file.ts'

export interface CommonFlags {
  readonly dir?: string | undefined
  readonly session?: string
  readonly api?: string
  readonly apiToken?: string
  readonly apiTokenFile?: string
  readonly ca?: string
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
export function clientCommand(
  parent: Command,
  usage: string,
  description: string,
  options: CommandOptions = {},
): Command {
  return parent
    .command(usage, options)
    .description(description)
    .optionsGroup('Common options:')
    .option('--dir <directory>', 'use the node that runs in this data directory (env: COPPICE_DIR)')
    .addOption(new Option('--api <url>', 'use the node at this address (env: COPPICE_API)').conflicts('dir'))
    .addOption(new Option('--api-token <token>', "the node's API token").env('COPPICE_API_TOKEN'))
    .addOption(new Option('--api-token-file <file>', 'the same, from a file').env('COPPICE_API_TOKEN_FILE'))
    .addOption(new Option('--ca <file>', 'PEM certificates to trust for an https address').env('COPPICE_CA'))
    .addOption(new Option('--session <name>', 'use this session in place of the default one').env('COPPICE_SESSION'))
    .option('--timeout <duration>', 'how long the node may wait (default: 5s)', duration)
    .option('--json', 'print JSON')
    .optionsGroup('Options:')
}

/** The data directory that the flags or the environment name, unless they name an address instead. */
export function namedDirectory(flags: CommonFlags): string | undefined {
  return flags.dir ?? ((!flags.api && process.env.COPPICE_DIR) || undefined)
}

export async function withNode<T>(flags: CommonFlags, work: (connection: Connection) => Promise<T>): Promise<T> {
  const { api, token, id, certificate, unlisted } = findNode(flags)
  const given = flags.apiToken || (flags.apiTokenFile ? await readSecret(flags.apiTokenFile) : token)
  // The node's own directory vouches for its certificate, whatever name that bears.
  const trust = certificate
    ? { ca: certificate, allowPartialTrustChain: true, checkServerIdentity: () => undefined }
    : { ca: flags.ca ? await readSecret(flags.ca) : undefined }
  const caller = new Caller(
    { nodes: [api], token: unlisted ? undefined : given, timeout: flags.timeout, retryFor: 0 },
    trust,
  )
  // The node may have been killed, and another have taken its port.
  if (id) caller.expectedIds.set(caller.current, id)
  try {
    return await work({ client: new Client(caller), caller })
  } catch (error) {
    const directory = namedDirectory(flags)
    const isDead = error instanceof CoppiceError && error.message.startsWith('No node is running')
    throw isDead && directory ? notRunningIn(directory) : error
  } finally {
    caller.close()
  }
}

export function fetchStatus(flags: CommonFlags): Promise<Status> {
  return withNode(flags, ({ caller }) => caller.json({ method: 'GET', path: '/v1/status', local: true }))
}

export function sessionFile(flags: CommonFlags): SessionFile {
  return new SessionFile(flags.session ?? 'default')
}

/** As `withNode`, in the saved session, which it then brings up to date. */
export function withSession<T>(flags: CommonFlags, work: (connection: Connection) => Promise<T>): Promise<T> {
  const file = sessionFile(flags)
  const { tokens } = file.read()
  return withNode(flags, async (connection) => {
    const { caller } = connection
    const first = caller.current
    caller.onPartial = (buckets) => {
      caller.onPartial = undefined
      warn(`This node is a cloudlet, so this covers only its buckets: ${buckets.join(', ')}.`)
    }
    let opened = new Session(tokens[0])
    caller.session = new Session(tokens[0])
    caller.sessionFor = (cluster) => {
      opened = new Session(tokens.find((token) => clusterOf(token) === cluster))
      return new Session(opened.token())
    }
    try {
      return await work(connection)
    } finally {
      const token = caller.session.token()
      const moved = caller.current === first ? undefined : caller.current
      if (moved) warn(`The node does not hold that bucket, so the session has migrated to ${moved}.`)
      if (token && (moved || token !== tokens[0])) await save(file, opened, token, moved)
    }
  })
}

/** Another command may have added to the session since this one opened it. */
async function save(file: SessionFile, opened: Session, token: string, moved: string | undefined): Promise<void> {
  const isOurs = (other: string): boolean => clusterOf(other) === clusterOf(token)
  try {
    await file.update(({ node, named, tokens }) => {
      const session = new Session(tokens.find(isOurs))
      session.advance(opened.dots, token)
      return {
        node: moved ?? node,
        named: named && !moved,
        tokens: [session.token() ?? token, ...tokens.filter((other) => !isOurs(other))],
      }
    })
  } catch (error) {
    warn(
      `The session was not saved, so the next command may see older data: ${messageOf(error)}. Set XDG_STATE_HOME to a place that can be written.`,
    )
  }
}

function findNode(flags: CommonFlags): Partial<Running> & { api: string; unlisted?: boolean } {
  const named = namedDirectory(flags)
  const api = flags.api ?? (named ? undefined : process.env.COPPICE_API)
  if (api) return { api }
  const saved = named ? undefined : sessionFile(flags).read()
  if (saved?.node) return { api: saved.node, unlisted: !saved.named }
  const directory = named ?? defaultDirectory()
  let running: Running | undefined
  try {
    running = readRunning(directory)
  } catch (error) {
    throw fileFailure('read', directory, error)
  }
  if (running || !named) return running ?? { api: DEFAULT_API }
  throw notRunningIn(named)
}

function notRunningIn(directory: string): CoppiceError {
  return new CoppiceError(
    'unreachable',
    `No node is running in ${directory}. Start one with "coppice start --dir ${directory}".`,
  )
}

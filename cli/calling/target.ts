import { quote } from '#crdt/errors'
import type { Status } from '#daemon/api/status'
import { Caller } from '#daemon/client/caller'
import { Client } from '#daemon/client/client'
import { CoppiceError } from '#daemon/client/errors'
import { type Running, readRunning } from '#daemon/storage/layout'
import { warn } from '../terminal/exit.ts'
import type { CommonFlags } from '../terminal/flags.ts'
import { fileFailure, readSecret } from '../terminal/input.ts'
import { DEFAULT_API, defaultDirectory } from '../terminal/places.ts'
import { SessionFile } from './session-file.ts'

export interface Target {
  readonly client: Client
  /** For the routes that only the CLI uses. */
  readonly caller: Caller
  readonly sendsToken: boolean
}

export interface NamedTarget extends Target {
  readonly status: Status
}

/** The data directory that the flags or the environment name, unless they name an address instead. */
export function namedDirectory(flags: CommonFlags): string | undefined {
  return flags.dir ?? ((!flags.api && process.env.COPPICE_DIR) || undefined)
}

export async function withNode<T>(flags: CommonFlags, work: (target: Target) => Promise<T>): Promise<T> {
  const { api, token, id, certificate, isMigrated } = findNode(flags)
  const given = flags.apiToken || (flags.apiTokenFile ? await readSecret(flags.apiTokenFile) : token)
  // The node's own directory vouches for its certificate, whatever name that bears.
  const trust = certificate
    ? { ca: certificate, allowPartialTrustChain: true, checkServerIdentity: () => undefined }
    : { ca: flags.ca ? await readSecret(flags.ca) : undefined }
  const caller = new Caller(
    { nodes: [api], token: given, follow: flags.follow, timeout: flags.timeout, retryFor: flags.timeout },
    trust,
  )
  // A node that is down is reported at once.
  caller.retried = new Set(['overloaded'])
  // The node may have been killed, and another have taken its port.
  if (id) caller.expectedIds.set(caller.current, id)
  try {
    return await work({ client: new Client(caller), caller, sendsToken: Boolean(given) })
  } catch (error) {
    const directory = namedDirectory(flags)
    const isDead = error instanceof CoppiceError && error.message.startsWith('No node is running')
    if (isDead && isMigrated) {
      throw new CoppiceError(
        'unreachable',
        `No node is running at ${api}, where this session has migrated to. Start it, move on with "coppice session migrate URL", or start anew with "coppice session reset".`,
      )
    }
    throw isDead && directory ? notRunningIn(directory) : error
  } finally {
    caller.close()
  }
}

/** For a command about one node. It first says which node that is, on standard error, and lets no other answer. */
export function withNamedNode<T>(flags: CommonFlags, work: (target: NamedTarget) => Promise<T>): Promise<T> {
  return withNode(flags, async (target) => work(await nameNode(target)))
}

export async function nameNode(target: Target): Promise<NamedTarget> {
  const { caller } = target
  const status = await statusOf(target)
  caller.expectedIds.set(caller.current, status.id)
  warn(`Using the node ${quote(status.name)} at ${caller.current}.`)
  return { ...target, status }
}

export function statusOf({ caller }: Target): Promise<Status> {
  return caller.json({ method: 'GET', path: '/v1/status', local: true })
}

export function sessionFile(flags: CommonFlags): SessionFile {
  return new SessionFile(flags.session ?? 'default')
}

function findNode(flags: CommonFlags): Partial<Running> & { api: string; isMigrated?: boolean } {
  const named = namedDirectory(flags)
  const api = flags.api ?? (named ? undefined : process.env.COPPICE_API)
  if (api) return { api }
  const saved = named ? undefined : sessionFile(flags).read()
  if (saved?.node) return { api: saved.node, isMigrated: true }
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

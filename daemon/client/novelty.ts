import { CoppiceError } from './errors.ts'
import type { Reply } from './transport.ts'
import { prefixOf } from './url.ts'

/** Something that a call uses, and that a node of release 0.1.0 lacks. */
export interface Novelty {
  /** For the message. */
  readonly name: string
  /** Such a node would overlook it and answer wrongly, rather than refuse. */
  readonly mayBeIgnored?: boolean
}

/** A route that every newer node has. */
export const NEWER_ROUTE = '/v1/indexes'
/** How an old node refuses a parameter, a route or a method that it does not know. */
export const UNKNOWN_STATUSES: ReadonlySet<number> = new Set([400, 404, 405])

/** The novelty of a read, if any of these options is in use. */
export function noveltyOf(options: Readonly<Record<string, unknown>>): Novelty | undefined {
  const used = Object.keys(options).filter((name) => options[name] !== undefined && options[name] !== false)
  return used.length > 0 ? { name: used.map((name) => `"${name}"`).join(' and '), mayBeIgnored: true } : undefined
}

export function isFromNewerNode(reply: Reply): boolean {
  return Number(reply.header('coppice-api')) >= 2
}

export function outdated(node: string, name: string): CoppiceError {
  const otherCause = prefixOf(new URL(node)) ? ' If it is new, check the path in its address.' : ''
  return new CoppiceError(
    'outdated',
    `The node at ${node} is too old for ${name}. Upgrade it, or list a newer node.${otherCause}`,
  )
}

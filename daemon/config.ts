import type { HostPort } from './network/address.ts'
import type { Retention } from './replica/collector.ts'

export const LOG_LEVELS = ['debug', 'info', 'warn', 'error'] as const

/** How to run a node, with every default filled in. */
export interface Config extends Retention {
  readonly dir: string
  /** Absent on a node that only dials out. */
  readonly listen: HostPort | undefined
  readonly announce: readonly HostPort[]
  readonly api: HostPort
  readonly apiToken: string | undefined
  /** In PEM. */
  readonly tls: { readonly cert: string; readonly key: string } | undefined
  readonly join: string | undefined
  readonly peers: readonly HostPort[]
  readonly name: string
  readonly region: string
  /** For the first start. */
  readonly buckets: readonly string[] | undefined
  readonly newIdentity: boolean
  readonly logLevel: (typeof LOG_LEVELS)[number]
}

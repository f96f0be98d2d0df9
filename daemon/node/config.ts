import type { Tls } from '../api/server.ts'
import type { Endpoint, HostPort } from '../network/address.ts'
import type { Keep, Retention } from '../replica/face.ts'

export const LOG_LEVELS = ['debug', 'info', 'warn', 'error'] as const

export type { Tls }

/** The paths of a certificate and its key. */
export type TlsFiles = Record<keyof Tls, string>

/** How to run a node, with every default filled in. */
export interface Config extends Retention, Partial<Keep> {
  readonly dir: string
  /** Absent on a node that only dials out. */
  readonly listen: HostPort | undefined
  readonly listenWs: HostPort | undefined
  readonly announce: readonly Endpoint[]
  readonly metered: boolean
  readonly discover: boolean
  readonly api: HostPort
  readonly apiToken: string | undefined
  readonly tls: Tls | undefined
  readonly tlsFiles: TlsFiles | undefined
  readonly join: string | undefined
  readonly peers: readonly Endpoint[]
  readonly name: string
  readonly region: string
  /** For the first start. */
  readonly buckets: readonly string[] | undefined
  /** The node remembers these, and a later start may only add to them. */
  readonly sendOnly: readonly string[] | undefined
  readonly gateway: boolean
  readonly allowedOrigins: readonly string[]
  readonly verdictRetentionMs: number
  /** In place of what the hardware says. */
  readonly deviceMark: string | undefined
  readonly newIdentity: boolean
  readonly logLevel: (typeof LOG_LEVELS)[number]
}

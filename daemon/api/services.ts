import type { Readable } from 'node:stream'
import type { Face } from '../replica/face.ts'
import type { CheckReport } from '../storage/check.ts'
import type { Metrics } from './metrics.ts'
import type { Status } from './status.ts'
import type { Tokens } from './tokens.ts'

/** What the API serves. */
export interface Services {
  readonly replica: Face
  /** The tag that this cluster's tokens carry. */
  readonly cluster: string
  readonly metrics: Metrics
  readonly tokens: Tokens
  /** Has the process stop, after the answers on their way. */
  exit(): void
  status(): Status
  invite(): { readonly invite: string; readonly addresses: readonly string[] }
  backup(): Promise<Readable>
  check(): Promise<CheckReport>
}

import type { Replica } from '../replica/replica.ts'
import type { Status } from '../status.ts'
import type { CheckReport } from '../storage/check.ts'

/** What the API serves. */
export interface Services {
  readonly replica: Replica
  status(): Status
  invite(): { readonly invite: string; readonly addresses: readonly string[] }
  backup(): Promise<AsyncIterable<Uint8Array>>
  check(): Promise<CheckReport>
}

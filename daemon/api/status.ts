import type { ReplicaStatus } from '../replica/face.ts'
import type { MonthlyTraffic } from '../storage/months.ts'

/** The reply of /v1/status. */
export interface Status extends ReplicaStatus {
  readonly version: string
  readonly api: string
  readonly pid: number
  readonly metered: boolean
  /** This calendar month's bytes, in UTC. */
  readonly month: MonthlyTraffic
}

import type { ReplicaStatus } from '../../replica/face.ts'

/** One tab of the page. It is refreshed only while it is shown. */
export interface View {
  readonly everyMs: number
  /** Fetches and draws, and returns what the user should be alerted to. */
  refresh(status: ReplicaStatus): Promise<string[]>
}

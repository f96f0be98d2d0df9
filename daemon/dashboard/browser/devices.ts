export interface Device {
  readonly id: string
  readonly name: string
  readonly region: string
  readonly role: 'full' | 'gateway' | 'cloudlet'
  /** `null` on a full node. */
  readonly buckets: readonly string[] | null
  /** Buckets that it writes and does not receive. */
  readonly sendOnly: readonly string[]
  readonly version: string
  /** It runs an older release than another node. */
  readonly outdated: boolean
  readonly online: boolean
  /** RFC 3339. */
  readonly lastSeen: string
  /** The name of the node that it is, or was last, linked to. */
  readonly via: string | null
  /** Its writes that no full node has, as last heard. */
  readonly undelivered: number
  readonly warnings: readonly string[]
}

/** The reply of `GET /v1/devices`. */
export interface Fleet {
  /** False if some full node did not answer in time. */
  readonly complete: boolean
  readonly devices: readonly Device[]
}

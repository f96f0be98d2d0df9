import type { ErrorCode } from '#crdt/errors'

/** A node's codes, two for when no node answered, one for a node that is too old, and one for a home that is silent. */
export type CoppiceErrorCode = ErrorCode | 'unreachable' | 'closed' | 'outdated' | 'pending'

/** Why a call failed. Unless `mayHaveApplied` is set, it changed nothing. */
export class CoppiceError extends Error {
  override readonly name = 'CoppiceError'
  /** Set on a write of which some attempt reached a node but had no answer, or that was done in part. */
  mayHaveApplied = false

  constructor(
    readonly code: CoppiceErrorCode,
    detail: string,
    /** The node's RFC 9457 problem, if it sent one. */
    readonly problem: Readonly<Record<string, unknown>> = {},
  ) {
    super(detail)
  }
}

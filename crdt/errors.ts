/** Every cause for which a request is refused, with its HTTP status. */
export const ERROR_STATUS = {
  invalid: 400,
  unauthorized: 401,
  forbidden: 403,
  not_found: 404,
  wrong_method: 405,
  wrong_type: 409,
  changed: 409,
  guarded: 409,
  not_guarded: 409,
  needs_force: 409,
  forked: 409,
  cross_home: 409,
  no_share: 409,
  still_held: 409,
  aborted: 409,
  snapshot_gone: 410,
  expired: 410,
  precondition_failed: 412,
  too_large: 413,
  unsupported_encoding: 415,
  not_held: 421,
  idempotency_mismatch: 422,
  overloaded: 429,
  damaged: 500,
  internal: 500,
  session_behind: 503,
  draining: 503,
  disk_full: 507,
} as const

export type ErrorCode = keyof typeof ERROR_STATUS

/** A request that was turned down and changed nothing. The message names the cause and the way out. */
export class Refusal extends Error {
  override readonly name = 'Refusal'

  constructor(
    readonly code: ErrorCode,
    message: string,
    /** Further members of the problem document. */
    readonly extra: Readonly<Record<string, unknown>> = {},
  ) {
    super(message)
  }
}

/** Guards what no input can cause. The process stops rather than go on from a state it does not understand. */
export function invariant(condition: unknown, expectation: string): asserts condition {
  if (!condition) throw new Error(`broken invariant: ${expectation}`)
}

/** Quotes a user's text for a message: short, on one line, and free of terminal escapes. */
export function quote(text: string): string {
  return escapeControls(JSON.stringify(text.length > 80 ? `${text.slice(0, 77)}...` : text))
}

export function escapeControls(text: string): string {
  return text.replace(/\p{Cc}/gu, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`)
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error)
}

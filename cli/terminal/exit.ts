import { CommanderError } from 'commander'
import { escapeControls, messageOf, Refusal } from '#crdt/errors'
import { CoppiceError, type CoppiceErrorCode } from '#daemon/client/errors'
import { Failure } from '#daemon/system/failure'

export const EXIT = { done: 0, notFound: 1, usage: 2, unreachable: 3, other: 4, pending: 5, changed: 6 } as const

const EXIT_FOR: Partial<Record<CoppiceErrorCode, number>> = {
  not_found: EXIT.notFound,
  invalid: EXIT.usage,
  wrong_type: EXIT.usage,
  too_large: EXIT.usage,
  idempotency_mismatch: EXIT.usage,
  guarded: EXIT.usage,
  not_guarded: EXIT.usage,
  cross_home: EXIT.usage,
  unreachable: EXIT.unreachable,
  session_behind: EXIT.unreachable,
  draining: EXIT.unreachable,
  changed: EXIT.changed,
  precondition_failed: EXIT.changed,
  aborted: EXIT.changed,
  no_share: EXIT.changed,
  pending: EXIT.pending,
}

export function warn(message: string): void {
  process.stderr.write(`coppice: ${escapeControls(message)}\n`)
}

/** Says what went wrong in one line, and returns the exit code for it. */
export function report(error: unknown): number {
  // Commander has spoken for itself.
  if (error instanceof CommanderError) return error.exitCode === 0 ? EXIT.done : EXIT.usage
  const doubt = error instanceof CoppiceError && error.mayHaveApplied ? ' The write may have been applied.' : ''
  warn(messageOf(error) + doubt)
  if (error instanceof CoppiceError || error instanceof Refusal) return EXIT_FOR[error.code] ?? EXIT.other
  return error instanceof Failure && error.kind === 'usage' ? EXIT.usage : EXIT.other
}

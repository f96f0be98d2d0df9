/** The calls about transactions and guards, as the API takes them. */

import type { Call, Caller } from './caller.ts'
import { CoppiceError } from './errors.ts'
import { absent } from './failures.ts'
import type { Verdict, VerdictOptions } from './transaction-types.ts'
import { encodeText } from './url.ts'

export const NOVELTY = { name: 'transactions' }

export function findVerdict(
  caller: Caller,
  bucket: string,
  id: string,
  { wait, ...options }: VerdictOptions,
): Promise<Verdict | undefined> {
  const path = `/v1/tx/${encodeText(bucket)}/${encodeText(id)}`
  return caller
    .json<Verdict>({ method: 'GET', path, query: { wait }, novelty: NOVELTY, ...options })
    .catch(verdictIn)
    .catch(absent)
}

export function guardCall(method: Call['method'], bucket: string): Call {
  return { method, path: `/v1/guards/${encodeText(bucket)}`, novelty: NOVELTY }
}

/** For a call whose result is of no use unless it has committed. */
export function committed(verdict: Verdict): Verdict {
  const { outcome, id, detail = '' } = verdict
  if (outcome === 'committed') return verdict
  const error = new CoppiceError(
    outcome,
    outcome === 'pending'
      ? `The home has not answered in time. The transaction ${id} runs when it is reached, so do not repeat it: ask for its verdict.`
      : detail,
    { ...verdict },
  )
  error.mayHaveApplied = outcome !== 'aborted'
  throw error
}

export function verdictIn(error: unknown): Verdict {
  if (!(error instanceof CoppiceError) || (error.code !== 'aborted' && error.code !== 'expired')) throw error
  const { type: _type, title: _title, status: _status, code: _code, ...verdict } = error.problem
  return verdict as unknown as Verdict
}

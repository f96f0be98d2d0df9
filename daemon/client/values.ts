import { messageOf, quote, Refusal } from '#crdt/errors'
import { platform } from '#platform'
import { parseJson, plainNumber, stringifyJson } from '../text/json.ts'
import { DURATION_HINT, parseDuration } from '../text/units.ts'
import { CoppiceError } from './errors.ts'
import type { TakeOp, TransactionOp } from './transaction-types.ts'
import type { Duration, Entry, Op } from './types.ts'

/** `{"entries": [{"conflicts": [{"field":` lies above a value, and a document may be deeper than any value. */
export const REPLY_DEPTH = 1024

export function parseReply<T>(text: string): T {
  return parseJson(text, REPLY_DEPTH, plainNumber) as T
}

/** Gives bytes back as bytes. */
export function toEntry<T extends Entry>(sent: T & { readonly encoding?: string }): T {
  if (sent.encoding !== 'base64') return sent
  const { encoding: _, ...entry } = sent
  return { ...entry, value: platform.fromBase64(String(sent.value)) } as unknown as T
}

export const { toBase64 } = platform

export function opJson(op: Op<object> | TakeOp | TransactionOp<object>): string {
  try {
    if (op.op === 'doc.apply') {
      return stringifyJson({
        ...op,
        changes: op.changes.map((each) => (typeof each === 'string' ? each : toBase64(each))),
      })
    }
    if (op.op !== 'put' || (op.ttl === undefined && !(op.value instanceof Uint8Array))) return stringifyJson(op)
    const bytes = op.value instanceof Uint8Array && { value: toBase64(op.value), encoding: 'base64' }
    return stringifyJson({ ...op, ...bytes, ttl: typeof op.ttl === 'number' ? `${Math.ceil(op.ttl)}ms` : op.ttl })
  } catch (error) {
    throw noJsonForm('write', error)
  }
}

/** Keeps a `bigint` or an `ExactNumber` exact. */
export function requestJson(body: unknown): string {
  try {
    return stringifyJson(body)
  } catch (error) {
    throw noJsonForm('request', error)
  }
}

function noJsonForm(what: string, error: unknown): CoppiceError {
  const detail = error instanceof Refusal ? error.message : `This ${what} has no JSON form: ${messageOf(error)}`
  return new CoppiceError('invalid', detail)
}

export function isPlain(options: object): boolean {
  return Object.values(options).every((option) => option === undefined)
}

export function toMs(duration: Duration): number {
  const ms = typeof duration === 'number' ? Math.ceil(duration) : parseDuration(duration)
  if (ms !== undefined && Number.isSafeInteger(ms) && ms >= 0) return ms
  throw new CoppiceError('invalid', `${quote(String(duration))} is not ${DURATION_HINT}.`)
}

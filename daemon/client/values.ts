import { messageOf, quote, Refusal } from '#crdt/errors'
import { ExactNumber, parseJson, stringifyJson } from '../json.ts'
import { DURATION_HINT, parseDuration } from '../units.ts'
import { CoppiceError } from './errors.ts'
import type { Duration, Entry, Op } from './types.ts'

/** `{"entries": [{"conflicts": [{"field":` lies above a value, and a document may be deeper than any value. */
const REPLY_DEPTH = 1024

export function parseReply<T>(text: string): T {
  return parseJson(text, REPLY_DEPTH, toNumber, Number.POSITIVE_INFINITY) as T
}

function toNumber(digits: string): number | bigint | ExactNumber {
  if (/^-?[1-9]\d*$/.test(digits)) return BigInt(digits)
  const number = Number(digits)
  return significant(digits) === significant(String(number)) ? number : new ExactNumber(digits)
}

function significant(digits: string): string {
  return digits.replace(/e.*$|[-.]/gi, '').replace(/^0+|0+$/g, '')
}

/** Gives bytes back as bytes. */
export function toEntry(sent: Entry & { readonly encoding?: string }): Entry {
  if (sent.encoding !== 'base64') return sent
  const { encoding: _, ...entry } = sent
  return { ...entry, type: 'register', value: Buffer.from(String(sent.value), 'base64') }
}

export function toBase64(bytes: Uint8Array): string {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString('base64')
}

export function opJson(op: Op): string {
  try {
    const isBytes = op.op === 'put' && op.value instanceof Uint8Array
    return stringifyJson(isBytes ? { ...op, value: toBase64(op.value), encoding: 'base64' } : op)
  } catch (error) {
    const detail = error instanceof Refusal ? error.message : `This write has no JSON form: ${messageOf(error)}`
    throw new CoppiceError('invalid', detail)
  }
}

export function toMs(duration: Duration): number {
  const ms = typeof duration === 'number' ? Math.ceil(duration) : parseDuration(duration)
  if (ms !== undefined && Number.isSafeInteger(ms) && ms >= 0) return ms
  throw new CoppiceError('invalid', `${quote(String(duration))} is not ${DURATION_HINT}.`)
}

import { messageOf } from '#crdt/errors'
import { opSchema, toWrite, validate } from '#daemon/api/schemas'
import type { TakeOp } from '#daemon/client/transaction-types'
import type { Op } from '#daemon/client/types'
import { Failure } from '#daemon/system/failure'
import { FileError } from '../decoding/text.ts'
import { inputName, readText, type TextFlags } from '../terminal/input.ts'
import { jsonItems } from './json-items.ts'

const MAX_BYTES = 64 * 2 ** 20

/** Reads `{"ops": [...]}`, a bare array, or one op after another. */
export async function readBatch(path: string, flags: TextFlags): Promise<Array<Op | TakeOp>> {
  const whole = await readText(path, MAX_BYTES, flags)
  if (whole.trim() === '') {
    throw new Failure('usage', `${inputName(path)} is empty. Give it ops, as "coppice batch --help" shows.`)
  }
  // Without its wrapping, and with its lines where they were.
  const wrapping = /^\s*\{\s*"ops"\s*:/i.exec(whole)?.[0]
  const text = wrapping ? wrapping.replace(/./g, '') + whole.slice(wrapping.length).trimEnd().replace(/\}$/, '') : whole
  const ops: Array<Op | TakeOp> = []
  try {
    for await (const { line, value } of jsonItems([text], text.trimStart().startsWith('['))) {
      ops.push(checked(value, line))
    }
  } catch (error) {
    throw error instanceof FileError
      ? new Failure('usage', `${error.describe(inputName(path))} Nothing was written.`)
      : error
  }
  return ops
}

function checked(op: unknown, line: number): Op | TakeOp {
  try {
    toWrite(validate(opSchema, op, 'op'))
    return op as Op | TakeOp
  } catch (error) {
    throw new FileError(line, messageOf(error))
  }
}

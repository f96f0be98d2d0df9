import { quote } from '#crdt/errors'
import { parseEnvelope, repeatedIn } from '#daemon/api/request-json'
import { txOpSchema, validate } from '#daemon/api/schemas'
import type { TransactionRequest } from '#daemon/client/transaction-types'
import { Failure } from '#daemon/system/failure'
import { FileError } from '../decoding/text.ts'
import { inputName, readText, type TextFlags } from '../terminal/input.ts'
import { type Item, jsonItems } from './json-items.ts'

/** Its spaces and escapes are not stored, so it may be larger than a transaction. */
const MAX_BYTES = 16 * 2 ** 20

/** Checks what the client would lose or change on its way. The node checks the rest. */
export async function readTransaction(path: string, flags: TextFlags): Promise<TransactionRequest> {
  const text = await readText(path, MAX_BYTES, flags)
  const fault = (what: string): Failure => new Failure('usage', `${inputName(path)} ${what}`)
  if (!text.trimStart().startsWith('{')) throw fault('must hold one JSON object, as "coppice tx --help" shows.')
  const items: Item[] = []
  try {
    for await (const item of jsonItems([text], false)) {
      if (items.push(item) > 1)
        throw new FileError(item.line, 'a second object starts here. A file is one transaction.')
    }
  } catch (error) {
    throw error instanceof FileError ? new Failure('usage', error.describe(inputName(path))) : error
  }
  const repeated = repeatedIn.get(Object(parseEnvelope(Buffer.from(text)).parsed))
  if (repeated !== undefined) throw fault(`has ${quote(repeated)} twice. Give it once.`)
  const request = items[0]?.value as TransactionRequest
  const { ops = [] } = request
  if (!Array.isArray(ops)) throw fault('must have a list as its "ops".')
  for (const [index, op] of ops.entries()) validate(txOpSchema, op, `item ops[${index}]`)
  return request
}

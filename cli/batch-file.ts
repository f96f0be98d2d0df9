import { messageOf } from '#crdt/errors'
import type { Op } from '#daemon/client/types'
import { Failure } from '#daemon/failure'
import { parseJson } from '#daemon/json'
import { inputName, readText } from './input.ts'

const MAX_BYTES = 32 * 2 ** 20

/** Reads `{"ops": [...]}`, a bare array, or one op on each line. The node checks the ops themselves. */
export async function readBatch(path: string): Promise<Op[]> {
  const text = await readText(path, MAX_BYTES)
  const lines = text
    .split(/\r\n?|\n/)
    .map((line, index) => ({ line, number: index + 1 }))
    .filter(({ line }) => line.trim())
  if (lines.length === 0)
    throw new Failure('usage', `${inputName(path)} is empty. Give it ops, as "coppice batch --help" shows.`)
  const parse = (json: string, place: string): unknown => {
    try {
      return parseJson(json, 3)
    } catch (error) {
      throw new Failure('usage', `${inputName(path)}${place}: ${messageOf(error)} Nothing was written.`)
    }
  }
  if (lines.length > 1 && /^\s*\{.*\}\s*$/.test(lines[0]?.line ?? '')) {
    return lines.map(({ line, number }) => parse(line, `, line ${number}`)) as Op[]
  }
  const whole = parse(text, '')
  return [typeof whole === 'object' && whole !== null && 'ops' in whole ? whole.ops : whole].flat() as Op[]
}

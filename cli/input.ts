import { isUtf8 } from 'node:buffer'
import { createReadStream } from 'node:fs'
import { messageOf } from '#crdt/errors'
import { errorCode, Failure } from '#daemon/failure'
import { formatSize } from '#daemon/units'

const CAUSES: Record<string, string> = {
  ENOENT: 'there is no such file or directory',
  EISDIR: 'it is a directory',
  EACCES: 'permission is denied',
}

/** For an error from opening a file that the user named. */
export function fileFailure(verb: 'read' | 'write', path: string, error: unknown): unknown {
  const code = errorCode(error)
  if (error instanceof Failure || !code || !/^E[A-Z]+$/.test(code)) return error
  const cause = CAUSES[code]
  return new Failure(
    cause ? 'usage' : 'other',
    `Cannot ${verb} ${path}: ${cause ?? messageOf(error)}. Check the path and the disk.`,
  )
}

/** The chunks of a file, or of standard input for `-`. */
export async function* openInput(path: string): AsyncIterable<Buffer> {
  try {
    yield* path === '-' ? process.stdin : createReadStream(path)
  } catch (error) {
    throw fileFailure('read', path, error)
  }
}

export async function readInput(path: string, limitBytes: number): Promise<Buffer> {
  const chunks: Buffer[] = []
  let size = 0
  for await (const chunk of openInput(path)) {
    size += chunk.length
    if (size > limitBytes) {
      throw new Failure('usage', `${inputName(path)} is larger than the limit of ${formatSize(limitBytes)}. Split it.`)
    }
    chunks.push(chunk)
  }
  return Buffer.concat(chunks)
}

/** Reads text however it was saved: with a byte-order mark, in UTF-16 or a code page, with any line ends. */
export async function readText(path: string, limitBytes: number): Promise<string> {
  const bytes = await readInput(path, limitBytes)
  if (isUtf8(bytes) && !bytes.includes(0)) {
    return bytes
      .toString()
      .replace(/^\ufeff/, '')
      .replace(/\r\n?/g, '\n')
  }
  const { decodeText, detectEncoding, FileError } = await import('./import/text.ts')
  try {
    let text = ''
    for await (const chunk of decodeText(() => [bytes], await detectEncoding(() => [bytes], undefined))) text += chunk
    return text
  } catch (error) {
    throw error instanceof FileError
      ? new Failure('usage', error.describe(inputName(path)).replace(/, or name the code page.*/, '.'))
      : error
  }
}

export async function readSecret(path: string): Promise<string> {
  const text = (await readText(path, 2 ** 20)).trim()
  if (text === '') throw new Failure('usage', `${inputName(path)} is empty. Put the secret in it.`)
  return text
}

export function inputName(path: string): string {
  return path === '-' ? 'The input' : path
}

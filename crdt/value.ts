import { JsonScanner } from './json-scanner.ts'

/** A JSON value other than a string, held as text so that every digit of its numbers survives. */
export class Json {
  constructor(readonly text: string) {}

  /** Replies and event streams quote the text as it stands, so it must be JSON, on one line. */
  isValid(): boolean {
    try {
      const scanner = new JsonScanner(Buffer.from(this.text))
      scanner.skipValue()
      scanner.end()
      return !/[\n\r]/.test(this.text)
    } catch {
      return false
    }
  }
}

/** What a user stores in a register or a map field. */
export type Value = string | Uint8Array | Json

export function isValue(payload: unknown): payload is Value {
  return typeof payload === 'string' || payload instanceof Json || payload instanceof Uint8Array
}

export const MAX_VALUE_BYTES = 4 * 2 ** 20

export function valueBytes(value: Value): number {
  return Buffer.byteLength(value instanceof Json ? value.text : value)
}

import { once } from 'node:events'
import { escapeControls } from '#crdt/errors'
import type { Entry } from '#daemon/client/types'
import { toBase64 } from '#daemon/client/values'
import { stringifyJson } from '#daemon/text/json'

/** Waits when the reader is slow, so that a long listing does not pile up in memory. */
export async function print(output: string | Uint8Array): Promise<void> {
  if (!process.stdout.write(typeof output === 'string' ? `${output}\n` : output)) await once(process.stdout, 'drain')
}

/** JSON leaves the controls above U+007E as they are, and a terminal would obey them. */
export function printJson(value: unknown): Promise<void> {
  return print(escapeControls(stringifyJson(value)))
}

/** An entry as the API shows it. */
export function plainEntry(entry: Entry): object {
  return entry.value instanceof Uint8Array ? { ...entry, value: toBase64(entry.value), encoding: 'base64' } : entry
}

/** A value exactly, for a pipe. A terminal gets it with its control characters spelled out. */
export function printBare({ value }: Entry): Promise<void> {
  if (value instanceof Uint8Array && !process.stdout.isTTY) return print(value)
  const text =
    value instanceof Uint8Array
      ? Buffer.from(value).toString()
      : typeof value === 'string'
        ? value
        : stringifyJson(value)
  return print(process.stdout.isTTY ? text.replace(/[^\n\t]+/g, escapeControls) : text)
}

/** A value on one line. */
export function brief({ value, error }: Pick<Entry, 'value' | 'error'>): string {
  if (error) return `<${escapeControls(error.detail)}>`
  if (value instanceof Uint8Array) return `<${value.length} bytes>`
  return escapeControls(typeof value === 'string' ? value : stringifyJson(value))
}

export function table(rows: ReadonlyArray<readonly string[]>): string {
  const safe = rows.map((row) => row.map(escapeControls))
  const widths: number[] = []
  for (const row of safe)
    for (const [column, cell] of row.entries()) widths[column] = Math.max(widths[column] ?? 0, cell.length)
  return safe
    .map((row) =>
      row
        .map((cell, column) => cell.padEnd(widths[column] ?? 0))
        .join('  ')
        .trimEnd(),
    )
    .join('\n')
}

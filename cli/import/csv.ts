import { Readable } from 'node:stream'
import { CsvError, parse } from 'csv-parse'
import { parse as parseAll } from 'csv-parse/sync'
import { quote } from '#crdt/errors'
import { countLines, FileError } from './text.ts'

const DELIMITERS = [',', ';', '\t', '|']
/** A title, a date and some notes may stand above the header. */
const HEADER_LINES = 50

export interface CsvOptions {
  /** The names that the key column may have, in lower case, the likeliest first. */
  readonly keyNames: readonly string[]
  readonly delimiter?: string | undefined
  readonly keepCase?: boolean | undefined
}

interface Header {
  readonly line: number
  readonly delimiter: string
  readonly names: readonly string[]
  readonly keyAt: number
  /** Whether a space follows each delimiter, and so is no part of the cells. */
  readonly isSpaced: boolean
}

/** Each row as its key and value. Every cell stays text. `start` is the file's first lines. */
export async function* csvRows(
  text: AsyncIterable<string>,
  start: string,
  options: CsvOptions,
): AsyncIterable<{ line: number; key: string; value: unknown }> {
  const { line: headerLine, delimiter, names, keyAt, isSpaced } = findHeader(start, options)
  const columns = [...names.entries()].filter(([at, name]) => at !== keyAt && name !== '')
  const isPair = columns.length === 1 && columns[0]?.[1].toLowerCase() === 'value'
  const width = names.findLastIndex((name) => name !== '') + 1
  const source = Readable.from(skipLines(text, headerLine))
  const parser = parse({
    delimiter,
    ltrim: isSpaced,
    relax_column_count: true,
    relax_quotes: true,
    record_delimiter: '\n',
    max_record_size: 2 ** 25,
  })
  source.on('error', (error) => parser.destroy(error))

  let next = headerLine + 1
  try {
    for await (const cells of source.pipe(parser) as AsyncIterable<string[]>) {
      const line = next
      next += cells.reduce((lines, cell) => lines + countLines(cell), 1)
      if (cells.every((cell) => cell.trim() === '')) continue
      if (cells.length < width || cells.some((cell, at) => !names[at] && cell.trim() !== '')) {
        const hint =
          cells.length < width
            ? 'Fill in the row, or remove it.'
            : `Put quotes around a cell that holds ${quote(delimiter)}, and give every column a name.`
        throw new FileError(
          line,
          `this row has ${cells.length} cells, and the header names ${columns.length + 1}. ${hint}`,
        )
      }
      const fields = columns.map(([at, name]) => [name, cells[at] ?? ''])
      yield { line, key: cells[keyAt]?.trim() ?? '', value: isPair ? fields[0]?.[1] : Object.fromEntries(fields) }
    }
  } catch (error) {
    if (!(error instanceof CsvError)) throw error
    throw new FileError(
      Math.max(next, headerLine + 1 + Number(error.records ?? 0)),
      'a quote that opens a cell here is never closed. Close it, or double it.',
    )
  }
}

async function* skipLines(text: AsyncIterable<string>, count: number): AsyncIterable<string> {
  let left = count
  for await (let chunk of text) {
    for (; left > 0 && chunk.includes('\n'); left--) chunk = chunk.slice(chunk.indexOf('\n') + 1)
    if (left === 0 && chunk !== '') yield chunk
  }
}

/** The header is the first line that names the key column, and its delimiter is the one by which it does. */
function findHeader(start: string, { keyNames, delimiter, keepCase }: CsvOptions): Header {
  const lines = start.split('\n', HEADER_LINES)
  const readings = lines.flatMap((text, index) =>
    (delimiter ? [delimiter] : DELIMITERS)
      .map((each) => ({ line: index + 1, delimiter: each, cells: cellsOf(text, each) }))
      .filter(({ cells }) => cells.filter(Boolean).length > 1)
      .sort((a, b) => b.cells.length - a.cells.length),
  )
  for (const { line, delimiter, cells } of readings) {
    const lower = cells.map((cell) => cell.toLowerCase())
    const keyName = keyNames.find((name) => lower.includes(name))
    if (keyName === undefined) continue
    const names = keepCase ? cells : lower
    const twice = names.find((name, at) => name !== '' && names.indexOf(name) !== at)
    if (twice) throw new FileError(line, `two columns are called ${quote(twice)}. Rename one.`)
    const isSpaced = delimiter !== '\t' && lines[line - 1]?.split(`${delimiter} `).length === cells.length
    return { line, delimiter, names, keyAt: lower.indexOf(keyName), isSpaced }
  }
  const [likely] = readings
  const found = likely
    ? `Its columns seem to be ${likely.cells.slice(0, 12).map(quote).join(', ')}`
    : 'It needs a header, and at least two columns'
  throw new FileError(
    likely?.line ?? 1,
    `no column is called ${keyNames.map(quote).join(' or ')}. ${found}. Name the key column with --key.`,
  )
}

function cellsOf(line: string, delimiter: string): string[] {
  try {
    return (parseAll(line, { delimiter, relax_quotes: true, trim: delimiter !== '\t' })[0] ?? []).map((cell) =>
      cell.trim(),
    )
  } catch {
    return []
  }
}

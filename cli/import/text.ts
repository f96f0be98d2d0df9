import { isAscii } from 'node:buffer'
import { analyse } from 'chardet'
import iconv from 'iconv-lite'
import { quote } from '#crdt/errors'

/** How much text that is not ASCII is gathered to tell a code page by. */
const SAMPLE_BYTES = 64 * 1024
const SURE = 40

/** Something wrong with a file. */
export class FileError extends Error {
  constructor(
    readonly line: number | undefined,
    problem: string,
  ) {
    super(problem)
  }

  describe(name: string): string {
    return `${name}${this.line === undefined ? '' : `, line ${this.line}`}: ${this.message}`
  }
}

export type Bytes = () => AsyncIterable<Buffer> | Iterable<Buffer>

export interface Encoding {
  readonly name: string
  /** Set when the file does not say, and is not UTF-8. */
  readonly assumed?: true
}

const MARKS: ReadonlyArray<readonly [start: string, name: string]> = [
  ['fffe0000', 'utf-32le'],
  ['0000feff', 'utf-32be'],
  ['fffe', 'utf-16le'],
  ['feff', 'utf-16be'],
]

/** Reads the whole file, since the first byte that is not UTF-8 may be its last. */
export async function detectEncoding(open: Bytes, named: string | undefined): Promise<Encoding> {
  if (named !== undefined && !iconv.encodingExists(named)) {
    throw new FileError(undefined, `${quote(named)} is no encoding that we know. Try windows-1252.`)
  }
  if (named !== undefined && !/^utf-?8$/i.test(named)) return { name: named }
  const decoder = new TextDecoder('utf-8', { ignoreBOM: true })
  const sample: Buffer[] = []
  let [line, good, sampled, first] = [1, 0, 0, true]
  let badLine: number | undefined
  const note = (text: string, chunk: Buffer): void => {
    // A replacement character that the file itself holds is no sign of damage.
    const bad = chunk.includes('\ufffd') ? -1 : text.indexOf('\ufffd')
    if (bad !== -1) badLine ??= line + countLines(text.slice(0, bad))
    line += countLines(text)
    if (!isAscii(chunk)) {
      good += text.replace(/[\p{ASCII}\ufffd]+/gu, '').length - (text.match(/\ufffd/g)?.length ?? 0) / 2
    }
  }
  for await (const chunk of open()) {
    const wide = first ? wideEncoding(chunk) : undefined
    if (wide) return { name: wide }
    first = false
    note(decoder.decode(chunk, { stream: true }), chunk)
    if (sampled < SAMPLE_BYTES && !isAscii(chunk)) sampled += sample[sample.push(chunk) - 1]?.length ?? 0
  }
  note(decoder.decode(), Buffer.alloc(0))
  if (badLine === undefined) return { name: 'utf-8' }
  if (good > 0 || named) {
    throw new FileError(badLine, 'this is not UTF-8, although the rest of the file is. Correct the line.')
  }
  return { name: guessCodePage(Buffer.concat(sample), badLine), assumed: true }
}

function wideEncoding(start: Buffer): string | undefined {
  const hex = start.subarray(0, 4).toString('hex')
  if (hex === '504b0304' || hex.startsWith('1f8b') || hex === 'd0cf11e0') {
    throw new FileError(undefined, 'this is a spreadsheet or an archive, not text. Save it as CSV, or unpack it.')
  }
  const marked = MARKS.find(([mark]) => hex.startsWith(mark))?.[1]
  const zeros = (parity: number): number =>
    start.subarray(0, 2000).filter((byte, at) => byte === 0 && at % 2 === parity).length
  const quarter = Math.min(start.length, 2000) / 8
  return marked ?? (zeros(1) > quarter ? 'utf-16le' : zeros(0) > quarter ? 'utf-16be' : undefined)
}

/** Western text has a few accents among plain letters. Other scripts have whole words of high bytes. */
function guessCodePage(sample: Buffer, line: number): string {
  const latin = sample.toString('latin1')
  // Windows-1252 lacks the first few, and has the others as signs that nobody puts inside a word.
  if (
    !/[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{4}|[a-z][\x80-\x89\x8b\x98\x9b\xa1-\xac\xaf\xb1\xb3\xb6\xb8\xb9\xbc-\xbf][a-z]/i.test(
      latin,
    )
  ) {
    return 'windows-1252'
  }
  const [best] = analyse(sample)
  if (
    best &&
    best.confidence >= SURE &&
    !/^(ISO-8859-1|windows-1252|UTF)/i.test(best.name) &&
    iconv.encodingExists(best.name)
  ) {
    return best.name
  }
  throw new FileError(
    line,
    'this is not UTF-8, and its code page is unclear. Save the file as UTF-8, or name the code page with --encoding, such as windows-1251.',
  )
}

export function countLines(text: string): number {
  let count = 0
  for (let at = text.indexOf('\n'); at !== -1; at = text.indexOf('\n', at + 1)) count++
  return count
}

/** The text, without its byte-order mark, and with every kind of line end as \n. */
export async function* decodeText(open: Bytes, { name }: Encoding): AsyncIterable<string> {
  const decoder = iconv.getDecoder(name as 'utf8')
  let held = ''
  for await (const chunk of open()) {
    const text = held + decoder.write(chunk)
    held = text.endsWith('\r') ? '\r' : ''
    yield text.slice(0, text.length - held.length).replace(/\r\n?/g, '\n')
  }
  yield (held + (decoder.end() ?? '')).replace(/\r\n?/g, '\n')
}

import iconv from 'iconv-lite'
import { describe, expect, test } from 'vitest'
import { stringifyJson } from '#daemon/json'
import { type ImportOptions, readRecords } from '../../cli/import/records.ts'
import { decodeText, detectEncoding, FileError } from '../../cli/import/text.ts'

/** In chunks of seven bytes, so that they end in the middle of characters, strings and line ends. */
async function read(file: string | Buffer, path = 'file', options: ImportOptions = {}): Promise<string> {
  const bytes = Buffer.from(file)
  const open = () => Array.from({ length: Math.ceil(bytes.length / 7) }, (_, i) => bytes.subarray(i * 7, i * 7 + 7))
  try {
    const encoding = await detectEncoding(() => [bytes], undefined)
    const pairs = []
    for await (const { ops } of readRecords(() => decodeText(open, encoding), path, options)) {
      pairs.push([ops[0]!.key, (ops.at(-1) as any).value])
    }
    return stringifyJson(pairs)
  } catch (error) {
    if (error instanceof FileError) return error.describe(path)
    throw error
  }
}

const CSV = 'key,name,price\n007,Café €,"1,50"\nb,"two\nlines",010\n'
const RESULT = '[["007",{"name":"Café €","price":"1,50"}],["b",{"name":"two\\nlines","price":"010"}]]'
const RECORDS = JSON.parse(RESULT).map(([key, value]: any) => ({ key, ...value }))

const AS_SAVED: Record<string, (text: string) => string | Buffer> = {
  clean: (text) => text,
  'a byte-order mark': (text) => `\ufeff${text}`,
  'UTF-16': (text) => iconv.encode(text, 'utf-16'),
  'UTF-16 without a mark': (text) => iconv.encode(text, 'utf-16be'),
  'Windows-1252': (text) => iconv.encode(text, 'windows-1252'),
  CRLF: (text) => text.replaceAll('\n', '\r\n'),
  CR: (text) => text.replaceAll('\n', '\r'),
  'blank lines': (text) => `\n\n${text}\n \n`,
}

describe.each([
  ['CSV', CSV],
  ['JSON Lines', RECORDS.map((record: object) => JSON.stringify(record)).join('\n')],
  ['a JSON array', JSON.stringify(RECORDS, null, 2)],
  ['a JSON object', JSON.stringify(Object.fromEntries(JSON.parse(RESULT)), null, 2)],
])('%s', (_format, text) => {
  test.each(Object.entries(AS_SAVED))('saved with %s', async (_name, save) => {
    expect(await read(save(text))).toBe(RESULT)
  })
})

test.each([
  ['semicolons', 'key;name;price\n007;Café €;1,50\nb;"two\nlines";010'],
  ['a space after each comma', 'key, name, price\n007, Café €, "1,50"\nb, "two\nlines", 010'],
  ['a title above the header', `Prices, "2026\nsep=,\n,,\n${CSV}`],
  ['headers in another case', CSV.replace('key,name,price', ' KEY ,Name,PRICE')],
  ['empty rows and columns', 'key,name,price,\n,,,\n007,Café €,"1,50",\nb,"two\nlines",010,\n'],
])('CSV with %s', async (_name, text) => {
  expect(await read(text)).toBe(RESULT)
})

test('a lone value column is the value, and JSON keeps its digits and __proto__', async () => {
  expect(await read('sku,value\n007,007\n', 'file', { key: 'SKU', prefix: 'p/' })).toBe('[["p/007","007"]]')
  expect(await read('{"__proto__":{"__proto__":1734567890123456789}}')).toBe(
    '[["__proto__",{"__proto__":1734567890123456789}]]',
  )
})

test.each<[string, string | Buffer, RegExp]>([
  ['no key column', 'sku,name\n1,a', /line 1: no column is called "key".*"sku", "name".*--key/],
  ['a short row', `${CSV}c,d\n`, /line 5: this row has 2 cells/],
  ['an empty key', 'title\nkey,name\n,a', /line 3: The key is empty/],
  ['an open quote', 'key,name\na,b\nc,"d\ne,f\n', /line 3: a quote/],
  ['a column twice', 'key,Name,name\n', /two columns are called "name"/],
  ['bad JSON', '{"key":"a","value":1}\n\n{"key":"b","value":}', /line 3: this is not valid JSON/],
  ['JSON that is cut short', '[\n{"key":"a","value":1},\n{"key":', /line 3: this JSON is cut short/],
  ['a bad counter', '{"key":"a","type":"counter","value":1.5}', /line 1: .*integer/],
  [
    'two encodings',
    Buffer.concat([Buffer.from('key,v\né,é\n'), Buffer.from('\xe9,x', 'latin1')]),
    /line 3: this is not UTF-8/,
  ],
  ['an unclear code page', iconv.encode('key,v\n1,ыщэъ', 'koi8-r'), /line 2: .*--encoding/],
  ['a spreadsheet', Buffer.from('504b030414000000', 'hex'), /Save it as CSV/],
])('%s is named with its line', async (_name, file, message) => {
  expect(await read(file)).toMatch(message)
})

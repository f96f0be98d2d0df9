import type { Page } from '../../client/types.ts'
import { fetchJson } from './api.ts'
import type { Query } from './query-box.ts'

const PAGE_SIZE = 25
/** Without an index, a query may read every key. */
const QUERY_TIMEOUT_MS = 120_000

export interface Question extends Query {
  readonly prefix: string
  readonly cursor: string
}

export interface KeyPage extends Page {
  /** Only in the answer to a query, where `null` means a scan. */
  readonly index?: string | null
}

/** Whether a plain list answers it. */
export function isList({ where, orderBy }: Query): boolean {
  return where === '' && orderBy === ''
}

export async function readKeyPage(question: Question, signal: AbortSignal): Promise<KeyPage> {
  const reading = { signal, reviver: exactly }
  if (isList(question)) return fetchJson(`v1/kv?${listParameters(question)}`, reading)
  return fetchJson('v1/query', { ...reading, body: queryBody(question), timeoutMs: QUERY_TIMEOUT_MS })
}

function listParameters({ prefix, cursor, reverse }: Question): URLSearchParams {
  const from: Record<string, string> = reverse ? { reverse: 'true', before: cursor } : { after: cursor }
  return new URLSearchParams({ prefix, ...from, limit: String(PAGE_SIZE) })
}

function queryBody({ prefix, where, orderBy, reverse, cursor }: Question): string {
  const rest = JSON.stringify({ prefix, orderBy: orderBy || undefined, reverse, limit: PAGE_SIZE, cursor })
  if (where === '') return rest
  try {
    JSON.parse(where)
  } catch (error) {
    throw new Error(`The filter is not JSON: ${(error as Error).message}. Write it like the example.`)
  }
  return `{"where":${where},${rest.slice(1)}`
}

/** Keeps the digits of long numbers, in a browser that can. */
function exactly(_name: string, value: unknown, { source = '' } = {}): unknown {
  const { rawJSON } = JSON as { rawJSON?: (text: string) => unknown }
  return typeof value === 'number' && source !== '' && source !== String(value) && rawJSON ? rawJSON(source) : value
}

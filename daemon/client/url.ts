import { quote } from '#crdt/errors'
import { CoppiceError } from './errors.ts'

/**
 * Accepts `host:port` as well as a URL. Returns the origin, and the path under which a proxy serves the node, if any.
 */
export function nodeUrl(text: string): string {
  // A bare path would otherwise be taken for the name of a host.
  const url = parseUrl(text.includes('://') || text.startsWith('/') ? text : `http://${text}`)
  if (url && /^https?:$/.test(url.protocol) && !url.username) return url.origin + prefixOf(url)
  throw new CoppiceError('invalid', `${quote(text)} is not a node's address. Give one such as http://127.0.0.1:7421.`)
}

/** Browsers before 2024 have no `URL.canParse`. */
export function parseUrl(text: string): URL | undefined {
  try {
    return new URL(text)
  } catch {
    return undefined
  }
}

export function encodeText(text: string): string {
  try {
    return encodeURIComponent(text)
  } catch {
    throw new CoppiceError('invalid', `${JSON.stringify(text)} is not valid Unicode. Correct it and retry.`)
  }
}

/** A flag that is off is left out. */
export function queryText(query: Readonly<Record<string, string | number | boolean | undefined>>): string {
  return Object.entries(query)
    .flatMap(([name, value]) => (value === undefined || value === false ? [] : `${name}=${encodeText(String(value))}`))
    .join('&')
}

export function prefixOf({ pathname }: URL): string {
  return pathname.replace(/\/+$/, '')
}

import type { IncomingMessage } from 'node:http'
import { quote, Refusal } from '#crdt/errors'

export function pathOf({ url = '/' }: IncomingMessage): string {
  const end = url.indexOf('?')
  return end === -1 ? url : url.slice(0, end)
}

export function decodeText(text: string): string {
  try {
    return decodeURIComponent(text)
  } catch {
    throw new Refusal('invalid', `${quote(text)} is not percent-encoded UTF-8. Write a literal % as %25.`)
  }
}

/** Stricter than URLSearchParams, which would turn a bad escape into another name without a word. */
export function parseQuery(text = ''): Record<string, string> {
  const query: Record<string, string> = Object.create(null)
  for (const pair of text === '' ? [] : text.replaceAll('+', ' ').split('&')) {
    const [name = '', ...value] = pair.split('=')
    query[decodeText(name)] = decodeText(value.join('='))
  }
  return query
}

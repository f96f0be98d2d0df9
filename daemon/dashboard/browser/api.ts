import { byId } from './dom.ts'

/** One proxy may serve several nodes, and none is to get another's token. */
const TOKEN_ITEM = `token ${location.pathname}`
const SILENT = 'The node does not answer. What is shown may be out of date.'

interface Reading {
  /** JSON, to be sent by POST. */
  readonly body?: string
  readonly signal?: AbortSignal
  readonly timeoutMs?: number
  readonly reviver?: (name: string, value: unknown) => unknown
}

export function keepToken(token: string): void {
  sessionStorage.setItem(TOKEN_ITEM, token)
}

/** It fails with a message for the user, which is empty if the form that asks for the token says it all. */
export async function fetchJson<T>(path: string, reading: Reading = {}): Promise<T> {
  const { body: sent, signal, timeoutMs = 8000, reviver } = reading
  const timeout = AbortSignal.timeout(timeoutMs)
  const token = sessionStorage.getItem(TOKEN_ITEM)
  const silent = (): never => {
    throw new Error(SILENT)
  }
  const response = await fetch(path, {
    ...(sent && { method: 'POST', body: sent }),
    headers: {
      ...(token && { Authorization: `Bearer ${token}` }),
      ...(sent && { 'Content-Type': 'application/json' }),
    },
    signal: signal ? AbortSignal.any([signal, timeout]) : timeout,
  }).catch(silent)
  // A proxy answers with a page of its own for a node that is down.
  if (!response.headers.get('Content-Type')?.includes('json')) silent()
  byId('sign-in').hidden = response.status !== 401
  const body = JSON.parse(await response.text().catch(silent), reviver)
  if (response.ok) return body
  if (response.status === 401) throw new Error(token ? 'That is not the token of this node.' : '')
  throw new Error(body.detail ?? `The node answered with status ${response.status}.`)
}

import { escapeControls } from '#crdt/errors'
import { type Call, type Caller, encodeText } from '#daemon/client/caller'
import { readAll } from '#daemon/client/http'
import type { Entry, Page } from '#daemon/client/types'
import { toBase64 } from '#daemon/client/values'
import { parseJson, stringifyJson } from '#daemon/json'
import type { CommonFlags } from './flags.ts'
import { withSession } from './in-session.ts'
import { print } from './output.ts'

export function exportEntries(prefix: string | undefined, flags: CommonFlags): Promise<void> {
  return withSession(flags, async ({ client, caller }) => {
    for (let after: string | null | undefined; after !== null; ) {
      const page: Page = await read(caller, '/v1/kv', { prefix, after, limit: 5000 })
      const lines: string[] = []
      for (const listed of page.entries) {
        const entry = await completed(caller, listed)
        const saved = entry.type === 'document' ? await client.docLoad(entry.key) : undefined
        lines.push(stringifyJson({ ...entry, conflicts: undefined, automerge: saved && toBase64(saved) }))
      }
      if (lines.length > 0) await print(lines.join('\n').replace(/[\x7f-\x9f]/g, escapeControls))
      after = page.next
    }
  })
}

/** A list has only the first page of a very large set or map. */
async function completed(caller: Caller, first: Entry): Promise<Pick<Entry, 'key' | 'type'> & { value: unknown }> {
  const { key, type } = first
  const pages = [first]
  for (let after = first.next; typeof after === 'string'; after = pages.at(-1)?.next) {
    pages.push(await read(caller, `/v1/kv/${encodeText(key)}`, { after }))
  }
  if (pages.length === 1) return first
  const items = pages.flatMap(({ value }) => Object.entries(value as object))
  return { key, type, value: type === 'set' ? items.map(([, member]) => member) : Object.fromEntries(items) }
}

/** Parsed here and not by the client, so that every number keeps its spelling. */
async function read<T>(caller: Caller, path: string, query: NonNullable<Call['query']>): Promise<T> {
  const text = await caller.run({ method: 'GET', path, query }, async (reply, node) =>
    String(await readAll(node, reply)),
  )
  return parseJson(text, 1024) as T
}

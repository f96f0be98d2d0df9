import { escapeControls } from '#crdt/errors'
import type { Call, Caller } from '#daemon/client/caller'
import { readAll } from '#daemon/client/http'
import type { Entry, Page } from '#daemon/client/types'
import { REPLY_DEPTH, toBase64 } from '#daemon/client/values'
import { parseJson, stringifyJson } from '#daemon/json'
import type { CommonFlags } from './flags.ts'
import { withSession } from './in-session.ts'
import { print } from './output.ts'
import { completed } from './pages.ts'

export function exportEntries(prefix: string | undefined, flags: CommonFlags): Promise<void> {
  return withSession(flags, async ({ client, caller }) => {
    for (let after: string | null | undefined; after !== null; ) {
      const page: Page = await read(caller, { method: 'GET', path: '/v1/kv', query: { prefix, after, limit: 5000 } })
      const lines: string[] = []
      for (const listed of page.entries) {
        const entry = await completed(listed, (from) => pageOf(caller, listed.key, from))
        const saved = entry.type === 'document' ? await client.docLoad(entry.key) : undefined
        lines.push(stringifyJson({ ...entry, conflicts: undefined, automerge: saved && toBase64(saved) }))
      }
      if (lines.length > 0) await print(lines.join('\n').replace(/[\x7f-\x9f]/g, escapeControls))
      after = page.next
    }
  })
}

async function pageOf(caller: Caller, key: string, after: string): Promise<Entry | undefined> {
  const body = JSON.stringify({ keys: [key], after })
  return (await read<Page>(caller, { method: 'POST', path: '/v1/read', body })).entries[0]
}

/** Parsed here and not by the client, so that every number keeps its spelling. */
async function read<T>(caller: Caller, call: Call): Promise<T> {
  return parseJson(await caller.run(call, async (reply, node) => String(await readAll(node, reply))), REPLY_DEPTH) as T
}

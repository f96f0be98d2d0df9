import { escapeControls, quote } from '#crdt/errors'
import type { Call, Caller } from '#daemon/client/caller'
import type { Entry, Page } from '#daemon/client/types'
import { REPLY_DEPTH, toBase64 } from '#daemon/client/values'
import { parseJson, stringifyJson } from '#daemon/text/json'
import { withSession } from '../calling/in-session.ts'
import { completed } from '../calling/pages.ts'
import { warn } from '../terminal/exit.ts'
import type { CommonFlags } from '../terminal/flags.ts'
import { print } from '../terminal/output.ts'

export function exportEntries(prefix: string | undefined, flags: CommonFlags): Promise<void> {
  return withSession(flags, async ({ client, caller }) => {
    const lineOf = async (entry: Entry): Promise<string> => {
      const saved = entry.type === 'document' ? await client.docLoad(entry.key) : undefined
      const line = stringifyJson({
        ...entry,
        conflicts: undefined,
        error: undefined,
        automerge: saved && toBase64(saved),
      })
      return line.replace(/[\x7f-\x9f]/g, escapeControls)
    }
    const unopened: Entry[] = []
    for (let after: string | null | undefined; after !== null; ) {
      const page: Page = await read(caller, { method: 'GET', path: '/v1/kv', query: { prefix, after, limit: 5000 } })
      const lines: string[] = []
      for (const listed of page.entries) {
        const entry = await completed(listed, (from) => pageOf(caller, listed.key, from))
        if (entry.error) unopened.push(entry)
        else lines.push(await lineOf(entry))
      }
      if (lines.length > 0) await print(lines.join('\n'))
      after = page.next
    }
    // Last, since an import stops at such a document.
    for (const entry of unopened) {
      await print(await lineOf(entry))
      warn(`The node cannot open ${quote(entry.key)}, so its line has its history but no value, and import refuses it.`)
    }
  })
}

async function pageOf(caller: Caller, key: string, after: string): Promise<Entry | undefined> {
  const body = JSON.stringify({ keys: [key], after })
  return (await read<Page>(caller, { method: 'POST', path: '/v1/read', body })).entries[0]
}

/** Parsed here and not by the client, so that every number keeps its spelling. */
async function read<T>(caller: Caller, call: Call): Promise<T> {
  return parseJson(await caller.run(call, (reply) => reply.text()), REPLY_DEPTH) as T
}

import { escapeControls, quote } from '#crdt/errors'
import type { Call, Caller } from '#daemon/client/caller'
import { type Pin, pinned, Reader } from '#daemon/client/reader'
import type { Entry, Page } from '#daemon/client/types'
import { REPLY_DEPTH, toBase64 } from '#daemon/client/values'
import { parseJson, stringifyJson } from '#daemon/text/json'
import { type FromCut, inOneCut } from '../calling/cut.ts'
import { withSession } from '../calling/in-session.ts'
import { completed } from '../calling/pages.ts'
import { pinOf, type ReadFlags } from '../calling/reading.ts'
import { warn } from '../terminal/exit.ts'
import { print } from '../terminal/output.ts'

export function exportEntries(prefix: string | undefined, flags: ReadFlags): Promise<void> {
  return withSession(flags, ({ caller }) => {
    const pin = pinOf(flags, caller)
    const work = (fromCut: FromCut): Promise<void> => printEntries(caller, prefix, fromCut)
    return pin ? work((read) => read(pin)) : inOneCut(caller, prefix, work)
  })
}

async function printEntries(caller: Caller, prefix: string | undefined, fromCut: FromCut): Promise<void> {
  const pageOf = (call: Call): Promise<Page> => fromCut((pin) => readExactly(caller, call, pin))
  const lineOf = async (entry: Entry): Promise<string> => {
    const saved =
      entry.type === 'document' ? await fromCut((pin) => new Reader(caller, pin).docLoad(entry.key)) : undefined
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
    const page: Page = await pageOf({ method: 'GET', path: '/v1/kv', query: { prefix, after, limit: 5000 } })
    const lines: string[] = []
    for (const listed of page.entries) {
      const entry = await completed(listed, async (from) => {
        const body = JSON.stringify({ keys: [listed.key], after: from })
        return (await pageOf({ method: 'POST', path: '/v1/read', body })).entries[0]
      })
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
}

/** Parsed here and not by the client, so that every number keeps its spelling. */
async function readExactly(caller: Caller, call: Call, pin: Pin | undefined): Promise<Page> {
  return parseJson(await caller.run(pinned(call, pin), (reply) => reply.text()), REPLY_DEPTH) as Page
}

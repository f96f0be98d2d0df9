import type { Caller } from './caller.ts'
import { CoppiceError } from './errors.ts'
import { TRANSIENT } from './failures.ts'
import { noveltyOf } from './novelty.ts'
import { checkUnused, whereOf } from './options.ts'
import { notANode } from './replies.ts'
import { sleep } from './sleep.ts'
import type { Reply } from './transport.ts'
import type { WatchEvent, WatchOptions } from './types.ts'
import { encodeText } from './url.ts'
import { parseReply, requestJson, toEntry } from './values.ts'

/** A node says something every 5 s. */
const SILENCE_MS = 12_000
const PAUSE_MS = 200
const BEHIND_MS = 300_000
/** A node takes 16 KiB of URL and headers. */
const MAX_FILTER_LENGTH = 12_000

type Fields = Record<string, string | undefined>

export async function* watch(
  caller: Caller,
  prefix: string,
  { from, where, deltas, signal, timeout, ...rest }: WatchOptions,
): AsyncIterable<WatchEvent> {
  checkUnused(rest, false)
  const filter = where && requestJson(whereOf(where))
  if (filter && encodeText(filter).length > MAX_FILTER_LENGTH) {
    throw new CoppiceError(
      'too_large',
      `A watch's filter goes in its URL, where it may take ${MAX_FILTER_LENGTH} characters. Watch with a wider one.`,
    )
  }
  let lastId = from === 'now' ? undefined : from
  let servedAt: number | undefined
  const isOver = (): boolean => signal?.aborted || caller.closed.aborted
  while (!isOver()) {
    let source = caller.current
    let response: Reply | undefined
    try {
      const headers: Record<string, string> = lastId ? { 'Last-Event-ID': lastId } : {}
      const newer = { where: filter, from: from === 'now' && !lastId ? from : undefined }
      const query = { prefix, deltas, ...newer }
      response = await caller.run(
        { method: 'GET', path: '/v1/watch', query, headers, novelty: noveltyOf(newer), signal, timeout },
        async (reply, node) => {
          source = node
          if (reply.header('content-type')?.startsWith('text/event-stream')) return reply
          reply.discard()
          throw notANode(node, reply.status)
        },
      )
    } catch (error) {
      if (isOver()) return
      if (servedAt === undefined || !isPassing(error, performance.now() - servedAt)) throw error
    }
    for await (const events of response ? eventsOf(response) : []) {
      // What the session reads next is at least as new as what it is told here. Each id covers those before it.
      try {
        await caller.see(source, events.at(-1)?.id?.split('~')[1] ?? '', { signal, timeout })
      } catch (error) {
        if (isOver()) return
        throw error
      }
      for (const { event, id = '', data = '' } of events) {
        lastId = id
        if (event === 'reset' || event === 'ready') yield { type: event, id }
        if (event !== 'change') continue
        const { entries, deleted } = parseReply<Extract<WatchEvent, { type: 'change' }>>(data)
        yield { type: event, id, entries: entries.map(toEntry), deleted }
      }
    }
    if (response) servedAt = performance.now()
    await sleep(PAUSE_MS * Math.random())
  }
}

/** Once it has begun, a watch outlasts any outage. It gives up on a past that the nodes seem to have lost. */
function isPassing(error: unknown, sinceMs: number): boolean {
  if (!(error instanceof CoppiceError)) return false
  if (error.code === 'session_behind') return sinceMs < BEHIND_MS
  return TRANSIENT.has(error.code)
}

/** The events that have come together. Ends, without an error, when the stream does or breaks. */
async function* eventsOf(response: Reply): AsyncIterable<Fields[]> {
  const decoder = new TextDecoder()
  let pending = ''
  // Kept apart, since looking into `pending` would copy all of it each time.
  let last = ''
  try {
    for await (const bytes of response.chunks(SILENCE_MS)) {
      const chunk = decoder.decode(bytes, { stream: true })
      const isOver = (last + chunk).includes('\n\n')
      pending += chunk
      last = chunk.slice(-1)
      const blocks = isOver ? pending.split('\n\n') : [pending]
      pending = blocks.pop() ?? ''
      const events = blocks.map(fieldsOf).filter(({ id }) => id !== undefined)
      if (events.length > 0) yield events
    }
  } catch {
    // The caller resumes from the last whole event.
  }
}

function fieldsOf(block: string): Fields {
  return Object.fromEntries(
    block
      .replace(/^: id /, 'id: ')
      .split('\n')
      .map((line) => [line.slice(0, line.indexOf(':')), line.slice(line.indexOf(':') + 2)]),
  )
}

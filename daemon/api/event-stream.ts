import { PassThrough } from 'node:stream'
import type { Outlet, WatchEvent } from '../watch/watcher.ts'

/** With more streams than this, events are gathered for a moment, since a write to a socket is what costs. */
const MANY_STREAMS = 32
const GATHER_MS = 50
/** A dropped watcher that reads nothing for this long loses what was still on its way. */
const LINGER_MS = 30_000

const encoded = new WeakMap<WatchEvent, Buffer>()
const waiting = new Set<EventStream>()
let openStreams = 0

/** One watcher's server-sent events. */
export class EventStream implements Outlet {
  readonly body = new PassThrough({ highWaterMark: 256 * 1024 })
  #gathered: Buffer[] = []

  constructor() {
    openStreams++
    this.body.once('close', () => openStreams--)
  }

  get unsentBytes(): number {
    return this.body.writableLength
  }

  send(event: WatchEvent): void {
    const { type, id, data } = event
    // An idle event is a comment, which a plain EventSource ignores.
    const bytes =
      encoded.get(event) ??
      Buffer.from(type === 'idle' ? `: id ${id}\n\n` : `event: ${type}\nid: ${id}\ndata: ${data}\n\n`)
    encoded.set(event, bytes)
    this.#gathered.push(bytes)
    if (waiting.size === 0 && openStreams > MANY_STREAMS) setTimeout(flushAll, GATHER_MS)
    else if (waiting.size === 0) queueMicrotask(flushAll)
    waiting.add(this)
  }

  flush(): void {
    const gathered = this.#gathered.splice(0)
    if (!this.body.writable) return
    // Large events are shared between the watchers, not copied for each.
    const isSmall = gathered.length > 1 && gathered.every(({ length }) => length < 4096)
    for (const bytes of isSmall ? [Buffer.concat(gathered)] : gathered) this.body.write(bytes)
  }

  drained(): Promise<void> {
    this.flush()
    if (!this.body.writableNeedDrain) return Promise.resolve()
    return new Promise((resolve) => {
      const done = (): void => {
        this.body.off('drain', done).off('close', done)
        resolve()
      }
      this.body.on('drain', done).on('close', done)
    })
  }

  end(): void {
    this.flush()
    this.body.end()
    setTimeout(() => this.body.destroy(), LINGER_MS).unref()
  }
}

function flushAll(): void {
  for (const stream of waiting) stream.flush()
  waiting.clear()
}

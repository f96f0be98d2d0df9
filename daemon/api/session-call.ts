import * as z from 'zod/mini'
import type { Dot } from '#crdt/dot'
import { Refusal } from '#crdt/errors'
import type { Reader } from '#crdt/read'
import type { Attempt } from '#crdt/receipt'
import { bucketNamedBy, bucketOf } from '#crdt/scope'
import { formatToken, parseToken, type Token } from '#crdt/token'
import { Vector } from '#crdt/vector'
import type { Write } from '#crdt/write'
import { MAX_COPIES, type Patience } from '../replica/face.ts'
import { brokeOff, closeSignal } from './connection.ts'
import { json, type Reply, type Request } from './route.ts'
import { count, duration } from './schemas.ts'
import type { Services } from './services.ts'

const DEFAULT_TIMEOUT_MS = 5000

/** The query parameters of every route that carries a session, and of those that write. */
export const sessionQuery = { timeout: z.optional(duration) }
export const writeQuery = { ...sessionQuery, copies: z.optional(count(1, MAX_COPIES)) }

type SessionRequest = Request<{ readonly timeout?: number | undefined; readonly copies?: number | undefined }, unknown>

/** One request's part in a session. From its making on, the reply carries a token, whatever the outcome. */
export class SessionCall {
  readonly past: readonly Dot[]
  readonly #deadline: number

  constructor(
    private readonly request: SessionRequest,
    private readonly services: Services,
    /** What the request has seen beside its session. */
    further?: Token,
  ) {
    const { cluster } = services
    const header = request.incoming.headers['coppice-session']
    const token = header ? parseToken(String(header)) : { cluster, dots: [] }
    if (token.cluster !== cluster || (further && further.cluster !== cluster)) {
      throw new Refusal(
        'invalid',
        'The session token is from another cluster. Use a node of that one, or start anew with "coppice session reset".',
        { cluster },
      )
    }
    this.past = further ? [...token.dots, ...further.dots] : token.dots
    this.#deadline = performance.now() + (request.query.timeout ?? DEFAULT_TIMEOUT_MS)
    if (header && !header.includes(',')) request.headers['Coppice-Session'] = String(header)
    else this.#answerWith(token.dots)
  }

  /** What is left of the request's timeout. Its waits also end when its client goes. */
  get patience(): Patience {
    return { timeoutMs: this.#deadline - performance.now(), signal: closeSignal(this.request.incoming) }
  }

  /** Waits for the session's past, and returns how long that took. */
  async attach(keys: readonly string[] = []): Promise<number> {
    const waitedMs = await this.services.replica.attach(this.past, keys, this.patience)
    if (this.past.length > 0) this.services.metrics.attachWaits.observe(waitedMs)
    return waitedMs
  }

  /** Replaces a list of tokens by one. */
  async fold(seen = Vector.of(this.past)): Promise<void> {
    this.#answerWith(await this.services.replica.tokenFor(seen))
  }

  /** The token covers what `look` saw even if it refuses, since "not found" must not be undone either. */
  async read<T>(keys: readonly string[], look: (reader: Reader) => T): Promise<T> {
    await this.attach(keys)
    this.#noteWindow(keys)
    const seen = Vector.of(this.past)
    const reader = this.services.replica.reader(seen, keys)
    reader.onBytes = (more) => this.request.share.take(more)
    try {
      return look(reader)
    } finally {
      await this.fold(seen)
    }
  }

  /** What must be held to read under `prefix`. If that names no one bucket, a cloudlet says which it answers for. */
  keysUnder(prefix: string): string[] {
    const { scope, sendOnly = [] } = this.services.replica.self
    const isWide = bucketNamedBy(prefix) === undefined
    this.#noteWindow(isWide ? sendOnly.filter((bucket) => bucket.startsWith(prefix.replace(/^\/+/, ''))) : [prefix])
    if (!isWide) return [prefix]
    if (scope) this.request.headers['Coppice-Buckets'] = [...scope, ...sendOnly].map(encodeURIComponent).join()
    return []
  }

  /** In a send-only bucket, that a key is absent here says nothing. */
  checkAbsent(key: string): void {
    const { replica } = this.services
    if (replica.self.sendOnly?.includes(bucketOf(key))) throw replica.notInWindow(key)
  }

  async write(writes: readonly Write[], attempt: Attempt | undefined): Promise<Reply> {
    if (!this.request.share.isSmall) await this.services.replica.makeRoom(writes)
    await this.attach(writes.map(({ key }) => key))
    const { replica } = this.services
    // The client has given up, and may since have written something newer through another node.
    if (this.request.incoming.socket.destroyed) throw brokeOff()
    const dot = await replica.write(writes, attempt)
    // A new operation follows all of the session's past. One from an earlier attempt may not.
    await this.fold(Vector.of(dot.repeated ? [...this.past, dot] : [dot]))

    const wanted = this.request.query.copies ?? 1
    if (wanted === 1) return json({ copies: 1 })
    const copies = await replica.copiesOf(dot, writes, wanted, this.patience)
    if (copies >= wanted) return json({ copies })
    const detail = `The write stands, but only ${copies} of ${wanted} nodes have confirmed it so far. "coppice wait --copies ${wanted}" waits for more.`
    return { ...json({ code: 'copies_pending', copies, detail }), status: 202 }
  }

  /** Says which buckets of the reply hold only what this node has written and still keeps. */
  #noteWindow(keys: readonly string[]): void {
    const buckets = this.services.replica.self.sendOnly?.filter((bucket) =>
      keys.some((key) => bucketOf(key) === bucket),
    )
    if (buckets?.length) this.request.headers['Coppice-Window'] = buckets.map(encodeURIComponent).join()
  }

  #answerWith(dots: readonly Dot[]): void {
    this.request.headers['Coppice-Session'] = formatToken({ cluster: this.services.cluster, dots })
  }
}

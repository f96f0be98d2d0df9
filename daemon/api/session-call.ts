import * as z from 'zod/mini'
import type { Dot } from '#crdt/dot'
import { Refusal } from '#crdt/errors'
import type { Query } from '#crdt/query/plan'
import type { Selection } from '#crdt/query/selection'
import type { Reader } from '#crdt/read'
import type { Attempt } from '#crdt/receipt'
import { bucketNamedBy, bucketOf, toScope } from '#crdt/scope'
import { formatToken, parseToken, type Token } from '#crdt/token'
import { Vector } from '#crdt/vector'
import type { PlainWrite } from '#crdt/write'
import { MAX_COPIES, type Patience, type Precondition } from '../replica/face.ts'
import { brokeOff, closeSignal } from './connection.ts'
import { json, type Reply, type Request } from './route.ts'
import { count, duration, flag } from './schemas.ts'
import type { Services } from './services.ts'

export const DEFAULT_TIMEOUT_MS = 5000
/** Release 0.1.0 ignores what it does not know, so a client that has asked for more looks for this in `Coppice-Api`. */
const API_LEVEL = '2'

/** The query parameters of every route that carries a session, of those that read, and of those that write. */
export const sessionQuery = { timeout: z.optional(duration) }
export const snapshotQuery = { ...sessionQuery, snapshot: z.optional(z.string()) }
export const readQuery = { ...snapshotQuery, versions: flag }
export const writeQuery = { ...sessionQuery, copies: z.optional(count(1, MAX_COPIES)) }

type SessionRequest = Request<
  {
    readonly timeout?: number | undefined
    readonly copies?: number | undefined
    readonly snapshot?: string | undefined
  },
  unknown
>

/** One request's part in a session. From its making on, the reply carries a token, whatever the outcome. */
export class SessionCall {
  readonly past: readonly Dot[]
  readonly #deadline: number
  #seen: readonly Dot[] | undefined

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
    this.request.rights?.check('read', keys)
    const waitedMs = await this.services.replica.attach(this.past, keys, this.patience)
    if (this.past.length > 0) this.services.metrics.attachWaits.observe(waitedMs)
    return waitedMs
  }

  /** As `attach`, for a request about a bucket and none of its keys. The node must receive that. */
  async attachTo(bucket: string): Promise<void> {
    const { replica } = this.services
    toScope([bucket])
    this.request.rights?.checkAnyOf(bucket)
    await replica.attach(this.past, [`${bucket}/`], this.patience)
    replica.checkReceived([bucket])
  }

  /** Adds to the session what the reply is about to show. */
  see(...dots: Dot[]): Promise<void> {
    this.#seen = [...(this.#seen ?? this.past), ...dots]
    return this.fold(Vector.of(this.#seen))
  }

  /** Replaces a list of tokens by one. */
  async fold(seen = Vector.of(this.past)): Promise<void> {
    this.#answerWith(await this.services.replica.tokenFor(seen))
  }

  /** What a reply says of the request, so that a client knows that it was understood. */
  get echo(): { snapshot?: string | undefined } {
    return { snapshot: this.request.query.snapshot }
  }

  /** The token covers what `look` saw even if it refuses, since "not found" must not be undone either. */
  async read<T>(keys: readonly string[], look: (reader: Reader) => T): Promise<T> {
    const { replica } = this.services
    const { snapshot } = this.request.query
    await this.#beginReading(keys)
    const seen = Vector.of(this.past)
    const reader = replica.reader(seen, keys, snapshot === undefined ? undefined : replica.queries.snapshot(snapshot))
    try {
      return look(this.#metered(reader))
    } finally {
      await this.fold(seen)
    }
  }

  /** Finds the first `most` results of a query, or with 0 counts all, and lets `look` read what was searched. */
  async select<T>(query: Query, most: number, look: (selection: Selection, reader: Reader) => T): Promise<T> {
    const { replica } = this.services
    const keys = this.keysUnder(query.prefix)
    await this.#beginReading(keys)
    const seen = Vector.of(this.past)
    const result = await replica.queries.select({
      query,
      most,
      snapshot: this.request.query.snapshot,
      signal: this.patience.signal,
      finish: (selection, snapshot) =>
        look(selection, this.#metered(replica.reader(seen.join(replica.pastOf(query.prefix)), keys, snapshot))),
    })
    await this.fold(seen)
    return result
  }

  /** What must be held to read under `prefix`. If that names no one bucket, a cloudlet says which it answers for. */
  keysUnder(prefix: string): string[] {
    const { rights, headers } = this.request
    rights?.check('read', [prefix])
    headers['Coppice-Api'] = API_LEVEL
    const { scope, sendOnly = [] } = this.services.replica.self
    const isWide = bucketNamedBy(prefix) === undefined
    this.#noteWindow(isWide ? sendOnly.filter((bucket) => bucket.startsWith(prefix.replace(/^\/+/, ''))) : [prefix])
    if (!isWide) return [prefix]
    const named = [...(scope ?? []), ...sendOnly].filter((bucket) => !rights || bucket.startsWith(prefix))
    if (scope) headers['Coppice-Buckets'] = named.map(encodeURIComponent).join()
    return []
  }

  /** In a send-only bucket, that a key is absent here says nothing. */
  checkAbsent(key: string): void {
    const { replica } = this.services
    if (replica.self.sendOnly?.includes(bucketOf(key))) throw replica.notInWindow(key)
  }

  async write(
    writes: readonly PlainWrite[],
    attempt: Attempt | undefined,
    preconditions: readonly Precondition[] = [],
  ): Promise<Reply> {
    return this.confirm(await this.commit(writes, attempt, preconditions), writes)
  }

  async commit(
    writes: readonly PlainWrite[],
    attempt?: Attempt,
    preconditions: readonly Precondition[] = [],
  ): Promise<Dot> {
    const { replica } = this.services
    const keys = writes.map(({ key }) => key)
    this.request.rights?.check('write', keys)
    for (const { key } of preconditions) this.checkAbsent(key)
    if (!this.request.share.isSmall) await replica.makeRoom(writes)
    await this.attach(keys)
    // The client has given up, and may since have written something newer through another node.
    if (this.request.incoming.socket.destroyed) throw brokeOff()
    const dot = await replica.write(writes, attempt, preconditions)
    // A new operation follows all of the session's past. One from an earlier attempt may not.
    await this.fold(Vector.of(dot.repeated ? [...this.past, dot] : [dot]))
    return dot
  }

  /** Waits for the copies that were asked for. */
  async confirm(dot: Dot | undefined, writes: readonly PlainWrite[], more?: object): Promise<Reply> {
    const wanted = this.request.query.copies ?? 1
    if (wanted === 1 || !dot) return json({ ...more, copies: 1 })
    const copies = await this.services.replica.copiesOf(dot, writes, wanted, this.patience)
    if (copies >= wanted) return json({ ...more, copies })
    const detail = `The write stands, but only ${copies} of ${wanted} nodes have confirmed it so far. "coppice wait --copies ${wanted}" waits for more.`
    return { ...json({ ...more, code: 'copies_pending', copies, detail }), status: 202 }
  }

  async #beginReading(keys: readonly string[]): Promise<void> {
    const { query, headers } = this.request
    headers['Coppice-Api'] = API_LEVEL
    await this.attach(keys)
    this.#noteWindow(keys)
    if (query.snapshot === undefined) return
    // Only an id that this node has made may go into a header.
    this.services.replica.queries.snapshot(query.snapshot)
    headers['Coppice-Snapshot'] = query.snapshot
  }

  #metered(reader: Reader): Reader {
    reader.onBytes = (more) => this.request.share.take(more)
    return reader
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

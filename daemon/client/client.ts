import { platform } from '#platform'
import { ATTACH, type Call, Caller } from './caller.ts'
import { Combiner } from './combiner.ts'
import { CoppiceError } from './errors.ts'
import { bucketsOf, encodeText, nodeUrl, readJson } from './http.ts'
import type {
  CallOptions,
  ConnectOptions,
  Entry,
  GetOptions,
  JsonValue,
  ListOptions,
  NodeStatus,
  Op,
  Page,
  PatchStep,
  PlainObject,
  PutOptions,
  Splice,
  Value,
  WaitOptions,
  WaitResult,
  WatchEvent,
  WatchOptions,
  WriteOptions,
  WriteResult,
} from './types.ts'
import { opJson, toEntry } from './values.ts'
import { watch } from './watch.ts'

/** Makes a client. Nothing is sent until its first call. */
export function connect(options: ConnectOptions): Client {
  return new Client(new Caller(options))
}

/** One session with a cluster. It never goes back in time, whichever node serves it. */
export class Client {
  readonly #caller: Caller
  /** Calls without options of their own share requests. */
  readonly #reads = new Combiner<string, Entry | undefined>((keys, isMixed) => this.#read(keys, { isMixed }))
  readonly #writes = new Combiner<string, WriteResult>(async (calls, isMixed) => {
    const result = await this.#write(calls.join(), { isMixed })
    return calls.map(() => result)
  })

  /** @internal */
  constructor(caller: Caller) {
    this.#caller = caller
  }

  /** The token with which another client, or a plain HTTP request, can go on from here. */
  get session(): string | undefined {
    return this.#caller.session.token()
  }

  /**
   * The node that calls go to first, and that `status` and `wait` are about. Following `not_held` leaves it as it is.
   */
  get node(): string {
    return this.#caller.current
  }

  /** Resolves to `undefined` for a key, member or field that does not exist. */
  get(key: string, given: GetOptions = {}): Promise<Entry | undefined> {
    return isPlain(given) ? this.#reads.add(key, 64, [key]) : this.#get(key, given)
  }

  async #get(key: string, { member, field, after, limit, ...options }: GetOptions): Promise<Entry | undefined> {
    return (await this.#read([key], options, { member, field, after, limit }))[0]
  }

  /** Reads several keys from one causal cut. */
  read(keys: readonly string[], options: CallOptions = {}): Promise<Array<Entry | undefined>> {
    return this.#read(keys, options)
  }

  async #read(
    keys: readonly string[],
    options: CallOptions & Pick<Call, 'isMixed'>,
    part: GetOptions = {},
  ): Promise<Array<Entry | undefined>> {
    const call = { method: 'POST', path: '/v1/read', body: JSON.stringify({ keys, ...part }), ...options } as const
    const { entries } = await this.#caller.json<{ entries: Array<Entry | null> }>(call)
    return entries.map((entry) => (entry ? toEntry(entry) : undefined))
  }

  /** One page of entries, in UTF-8 byte order. */
  async list(prefix = '', { after, limit, ...options }: ListOptions = {}): Promise<Page> {
    const call = { method: 'GET', path: '/v1/kv', query: { prefix, after, limit }, ...options } as const
    return this.#caller.run(call, async (response, node) => {
      const { entries, next } = await readJson<Page>(node, response)
      return { entries: entries.map(toEntry), next, ...bucketsOf(response) }
    })
  }

  /** Every entry under a prefix, page after page. It fails rather than go on at a node with other buckets. */
  async *scan(prefix = '', options: ListOptions = {}): AsyncIterable<Entry> {
    let page = await this.list(prefix, options)
    const { buckets, window } = page
    for (yield* page.entries; page.next !== null; yield* page.entries) {
      page = await this.list(prefix, { ...options, after: page.next })
      if (String(page.buckets) === String(buckets) && String(page.window) === String(window)) continue
      throw new CoppiceError('not_held', 'The scan had to move to a node that holds other buckets. Start it again.')
    }
  }

  put(key: string, value: Value | PlainObject, { ttl, ...options }: PutOptions = {}): Promise<WriteResult> {
    return this.batch([{ op: 'put', key, value, ttl }], options)
  }

  delete(key: string, options?: WriteOptions): Promise<WriteResult> {
    return this.batch([{ op: 'delete', key }], options)
  }

  incr(key: string, by: number | bigint = 1, options?: WriteOptions): Promise<WriteResult> {
    return this.batch([{ op: 'incr', key, by }], options)
  }

  setAdd(key: string, members: string | readonly string[], options?: WriteOptions): Promise<WriteResult> {
    return this.batch(
      [members].flat().map((member) => ({ op: 'set.add', key, member })),
      options,
    )
  }

  setRemove(key: string, members: string | readonly string[], options?: WriteOptions): Promise<WriteResult> {
    return this.batch(
      [members].flat().map((member) => ({ op: 'set.remove', key, member })),
      options,
    )
  }

  mapPut(key: string, field: string, value: JsonValue | PlainObject, options?: WriteOptions): Promise<WriteResult> {
    return this.batch([{ op: 'map.put', key, field, value }], options)
  }

  mapDelete(key: string, field: string, options?: WriteOptions): Promise<WriteResult> {
    return this.batch([{ op: 'map.delete', key, field }], options)
  }

  /** Creates the document if it is absent. */
  docPatch(key: string, patch: readonly PatchStep<PlainObject>[], options?: WriteOptions): Promise<WriteResult> {
    return this.batch([{ op: 'doc.patch', key, patch }], options)
  }

  docSplice(key: string, splice: Splice, options?: WriteOptions): Promise<WriteResult> {
    return this.batch([{ op: 'doc.splice', key, ...splice }], options)
  }

  /** Merges in changes that any Automerge program has made. */
  docApply(key: string, changes: readonly Uint8Array[], options?: WriteOptions): Promise<WriteResult> {
    return this.batch([{ op: 'doc.apply', key, changes }], options)
  }

  /** The bytes that `Automerge.load` takes, or `undefined` for an absent key. */
  async docLoad(key: string, options: CallOptions = {}): Promise<Uint8Array | undefined> {
    const call = { method: 'GET', path: `/v1/docs/${encodeText(key)}`, ...options } as const
    return this.#caller.run(call, (reply) => reply.bytes()).catch(absent)
  }

  /**
   * The present state under `prefix`, then each change in causal order. It reconnects and fails over by itself,
   * with no gap. It ends when the loop over it does, when `signal` aborts, or when the client closes.
   */
  watch(prefix = '', options: WatchOptions = {}): AsyncIterable<WatchEvent> {
    return watch(this.#caller, prefix, options)
  }

  /** Applies all of `ops` or none, and every node shows them at once. */
  async batch(ops: readonly Op<PlainObject>[], options: WriteOptions = {}): Promise<WriteResult> {
    const json = ops.map(opJson).join()
    if (!isPlain(options) || ops.length === 0) return this.#write(json, options)
    return this.#writes.add(
      json,
      json.length,
      ops.map(({ key }) => key),
    )
  }

  async #write(
    opsJson: string,
    { copies, idempotencyKey, ...options }: WriteOptions & Pick<Call, 'isMixed'>,
  ): Promise<WriteResult> {
    if (idempotencyKey !== undefined && !/^[\x20-\x7e]+$/.test(idempotencyKey)) {
      throw new CoppiceError('invalid', 'An idempotency key is one or more printable ASCII characters. A UUID will do.')
    }
    const reply = await this.#caller.json<{ copies: number; code?: string }>({
      method: 'POST',
      path: '/v1/write',
      query: { copies },
      headers: { 'Idempotency-Key': idempotencyKey ?? platform.randomId() },
      body: `{"ops":[${opsJson}]}`,
      ...options,
    })
    return reply.code === 'copies_pending' ? { copies: reply.copies, pending: true } : { copies: reply.copies }
  }

  /** Moves the session to the node at `url`, once that has the session's past. If it fails, the client stays. */
  async migrate(url: string, options: CallOptions = {}): Promise<{ waitedMs: number }> {
    const node = nodeUrl(url)
    this.#caller.list(node)
    const { waitedMs } = await this.#caller.json<{ waitedMs: number }>({ ...ATTACH, node, ...options })
    this.#caller.moveTo(node)
    return { waitedMs }
  }

  /**
   * Gives up the session's past, and goes back to the first of `nodes`. Later reads may show older data. This is the
   * way out of `session_behind` when the only node that had that past is gone.
   */
  reset(): void {
    this.#caller.reset()
  }

  /** Waits until this node's data is on other nodes, and it has caught up. At the timeout it says how far it got. */
  wait({ copies, ...options }: WaitOptions = {}): Promise<WaitResult> {
    return this.#caller.json({ method: 'POST', path: '/v1/wait', query: { copies }, node: this.node, ...options })
  }

  /** The status of the current node. */
  status(options: CallOptions = {}): Promise<NodeStatus> {
    return this.#caller.json({ method: 'GET', path: '/v1/status', local: true, ...options })
  }

  /** Closes all connections. Calls in progress fail with `closed`. */
  close(): void {
    this.#caller.close()
  }
}

function absent(error: unknown): undefined {
  if (error instanceof CoppiceError && error.code === 'not_found') return undefined
  throw error
}

function isPlain(options: object): boolean {
  return Object.values(options).every((option) => option === undefined)
}

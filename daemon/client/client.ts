import { bucketOf } from '#crdt/scope'
import { platform } from '#platform'
import { ATTACH, type Call, Caller } from './caller.ts'
import { Combiner } from './combiner.ts'
import { CoppiceError } from './errors.ts'
import { absent } from './failures.ts'
import { checkVersion } from './options.ts'
import { Reader } from './reader.ts'
import { type Snapshot, withSnapshot } from './snapshot.ts'
import { Submitter } from './submitter.ts'
import { type Transaction, transact } from './transaction.ts'
import type {
  Guard,
  GuardOptions,
  Share,
  ShareOptions,
  SubmitOptions,
  TakeOp,
  TakeOptions,
  TransactionRequest,
  TransactOptions,
  Verdict,
  VerdictOptions,
} from './transaction-types.ts'
import type {
  CallOptions,
  ConnectOptions,
  DeleteOptions,
  DeletePrefixOptions,
  DeletePrefixResult,
  Index,
  IndexOptions,
  JsonValue,
  NodeStatus,
  Op,
  PatchStep,
  PlainObject,
  PutOptions,
  SnapshotOptions,
  Splice,
  Value,
  WaitOptions,
  WaitResult,
  WatchEvent,
  WatchOptions,
  WriteOptions,
  WriteResult,
} from './types.ts'
import { encodeText, nodeUrl } from './url.ts'
import { isPlain, opJson } from './values.ts'
import { findVerdict, guardCall } from './verdicts.ts'
import { watch } from './watch.ts'

const INDEXES = { path: '/v1/indexes', local: true, novelty: { name: 'indexes' } } as const

interface Written {
  readonly copies: number
  readonly code?: string
}

/** Makes a client. Nothing is sent until its first call. */
export function connect(options: ConnectOptions): Client {
  return new Client(new Caller(options))
}

/** One session with a cluster. It never goes back in time, whichever node serves it. */
export class Client extends Reader {
  readonly #caller: Caller
  readonly #submitter: Submitter
  /** Calls without options of their own share requests. */
  readonly #writes = new Combiner<string, WriteResult>(async (calls, isMixed) => {
    const result = await this.#write(calls.join(), { isMixed })
    return calls.map(() => result)
  })

  /** @internal */
  constructor(caller: Caller) {
    super(caller)
    this.#caller = caller
    this.#submitter = new Submitter(caller)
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

  /**
   * Gives `work` the calls that read, which then all see one moment. The snapshot ends when `work` does. It stays on
   * one node, so its reads do not fail over.
   */
  snapshot<T>(work: (snapshot: Snapshot) => T | Promise<T>, options: SnapshotOptions = {}): Promise<T> {
    return withSnapshot(this.#caller, work, options)
  }

  async put(key: string, value: Value | PlainObject, options: PutOptions = {}): Promise<WriteResult> {
    checkVersion(options)
    const { ttl, ifVersion, ...rest } = options
    return this.batch([{ op: 'put', key, value, ttl, ifVersion }], rest)
  }

  async delete(key: string, options: DeleteOptions = {}): Promise<WriteResult> {
    checkVersion(options)
    const { ifVersion, ...rest } = options
    return this.batch([{ op: 'delete', key, ifVersion }], rest)
  }

  /** Deletes every key under a prefix that is not empty. It is not atomic: a failure may leave some of them. */
  async deletePrefix(prefix: string, { copies, ...options }: DeletePrefixOptions = {}): Promise<DeletePrefixResult> {
    const reply = await this.#caller.json<Written & { deleted: number }>({
      method: 'DELETE',
      path: '/v1/kv',
      query: { prefix, copies },
      novelty: { name: 'deleting a prefix' },
      isWrite: true,
      isLong: true,
      ...options,
    })
    return { deleted: reply.deleted, ...resultOf(reply) }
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

  /**
   * The present state under `prefix`, then each change in causal order. It reconnects and fails over by itself,
   * with no gap. It ends when the loop over it does, when `signal` aborts, or when the client closes.
   */
  watch(prefix?: string, options?: WatchOptions): AsyncIterable<WatchEvent>
  watch<T>(prefix?: string, options?: WatchOptions): AsyncIterable<WatchEvent<T>>
  watch(prefix = '', options: WatchOptions = {}): AsyncIterable<WatchEvent> {
    return watch(this.#caller, prefix, options)
  }

  /** Applies all of `ops` or none, and every node shows them at once. */
  async batch(ops: ReadonlyArray<Op<PlainObject> | TakeOp>, options: WriteOptions = {}): Promise<WriteResult> {
    const json = ops.map(opJson).join()
    // Another node would take from its own share, and could not know that this one has.
    if (ops.some(isTake)) return this.#write(json, { ...options, node: this.node, novelty: { name: 'shares' } })
    // In a shared request, a condition would be tested without regard to the other calls' writes.
    if (ops.some(isConditional)) return this.#write(json, { ...options, novelty: { name: '"ifVersion"' } })
    if (!isPlain(options) || ops.length === 0) return this.#write(json, options)
    return this.#writes.add(
      json,
      json.length,
      ops.map(({ key }) => key),
    )
  }

  async #write(
    opsJson: string,
    { copies, idempotencyKey, ...options }: WriteOptions & Pick<Call, 'isMixed' | 'novelty' | 'node'>,
  ): Promise<WriteResult> {
    if (idempotencyKey !== undefined && !/^[\x20-\x7e]+$/.test(idempotencyKey)) {
      throw new CoppiceError('invalid', 'An idempotency key is one or more printable ASCII characters. A UUID will do.')
    }
    const reply = await this.#caller.json<Written>({
      method: 'POST',
      path: '/v1/write',
      query: { copies },
      headers: { 'Idempotency-Key': idempotencyKey ?? platform.randomId() },
      body: `{"ops":[${opsJson}]}`,
      isWrite: true,
      ...options,
    })
    return resultOf(reply)
  }

  /**
   * Runs `work`, and has the home commit its writes if all that it read still holds. If not, it runs `work` again, so
   * that must do nothing else that lasts. It fails with `aborted`, or with `pending` if the home is out of reach.
   */
  transact<T>(work: (transaction: Transaction) => T | Promise<T>, options: TransactOptions = {}): Promise<T> {
    return transact(this.#submitter, this, work, options)
  }

  /** Resolves to the verdict, whatever it is, or at the timeout to `pending`. */
  submit(request: TransactionRequest, options: SubmitOptions = {}): Promise<Verdict> {
    return this.#submitter.submit(request, options)
  }

  /** Resolves to `undefined` for an id that the node does not know. */
  verdict(bucket: string, id: string, options: VerdictOptions = {}): Promise<Verdict | undefined> {
    return findVerdict(this.#caller, bucket, id, options)
  }

  /** Asks the home to set `amount` of a counter aside for the current node. */
  share(key: string, amount: number | bigint, { id, ...options }: ShareOptions = {}): Promise<Verdict> {
    return this.submit({ id, ops: [{ op: 'share', key, amount }] }, options)
  }

  /** Lowers a counter within the current node's share, also offline. It never moves to another node. */
  take(key: string, amount: number | bigint = 1, { ops = [], ...options }: TakeOptions = {}): Promise<WriteResult> {
    return this.batch([{ op: 'take', key, amount }, ...ops], options)
  }

  /** The first thousand shares of the counters under a prefix, which must name a bucket. */
  async shares(prefix: string, options: CallOptions = {}): Promise<Share[]> {
    const call = { ...guardCall('GET', bucketOf(prefix)), query: { prefix }, node: this.node, ...options }
    return (await this.#caller.json<{ shares: Share[] }>(call).catch(absent))?.shares ?? []
  }

  /** Makes the current node the home of a bucket: it guards the bucket, or has the seat handed over. */
  guard(bucket: string, { strict, force, with: others, ...options }: GuardOptions = {}): Promise<Guard> {
    const body = JSON.stringify({ strict, force, with: others })
    return this.#caller.json({
      ...guardCall('POST', bucket),
      body,
      node: this.node,
      isWrite: true,
      isLong: true,
      ...options,
    })
  }

  /** Resolves to `undefined` for a bucket that is not guarded. */
  guardOf(bucket: string, options: CallOptions = {}): Promise<Guard | undefined> {
    return this.#caller.json<Guard>({ ...guardCall('GET', bucket), ...options }).catch(absent)
  }

  /** Resolves to the guard that there was, if any. */
  unguard(
    bucket: string,
    { force, ...options }: Omit<GuardOptions, 'strict' | 'with'> = {},
  ): Promise<Guard | undefined> {
    const call = { ...guardCall('DELETE', bucket), body: JSON.stringify({ force }), node: this.node, isWrite: true }
    return this.#caller.json<Guard>({ ...call, ...options }).catch(absent)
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

  /** Makes queries under `prefix` quick on the current node. They give the same entries without it. */
  async createIndex(name: string, { prefix, fields, wait, ...options }: IndexOptions): Promise<Index> {
    const body = JSON.stringify({ prefix, fields })
    return this.#caller.json({ ...INDEXES, method: 'PUT', path: indexPath(name), query: { wait }, body, ...options })
  }

  /** Resolves to whether the current node had such an index. */
  async dropIndex(name: string, options: CallOptions = {}): Promise<boolean> {
    const call = { ...INDEXES, method: 'DELETE', path: indexPath(name), ...options } as const
    return (await this.#caller.json(call).catch(absent)) !== undefined
  }

  /** The indexes of the current node. */
  async indexes(options: CallOptions = {}): Promise<Index[]> {
    return (await this.#caller.json<{ indexes: Index[] }>({ ...INDEXES, method: 'GET', ...options })).indexes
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

function resultOf({ copies, code }: Written): WriteResult {
  return code === 'copies_pending' ? { copies, pending: true } : { copies }
}

function indexPath(name: string): string {
  return `${INDEXES.path}/${encodeText(name)}`
}

function isTake({ op }: Op<object> | TakeOp): boolean {
  return op === 'take' || op === 'share.return'
}

function isConditional(op: Op<object> | TakeOp): boolean {
  return (op.op === 'put' || op.op === 'delete') && op.ifVersion !== undefined
}

import type { Call, Caller } from './caller.ts'
import { Combiner } from './combiner.ts'
import { CoppiceError } from './errors.ts'
import { absent } from './failures.ts'
import { noveltyOf, outdated } from './novelty.ts'
import { whereOf } from './options.ts'
import { bucketsOf, readJson } from './replies.ts'
import type {
  CallOptions,
  CountOptions,
  Entry,
  GetOptions,
  KeysOptions,
  ListOptions,
  Page,
  QueryOptions,
  QueryPage,
  ReadOptions,
} from './types.ts'
import { encodeText } from './url.ts'
import { isPlain, requestJson, toEntry } from './values.ts'

/** The snapshot to read from, and the node that keeps it. @internal */
export interface Pin {
  readonly node: string
  readonly snapshot: string
}

/**
 * The calls that read: those of a client, and all that a snapshot has. Each has a signature without `T`, or TypeScript
 * would infer one from where the result goes.
 */
export class Reader {
  readonly #caller: Caller
  readonly #pin: Pin | undefined
  /** Calls without options of their own share requests. */
  readonly #reads = new Combiner<string, Entry | undefined>((keys, isMixed) => this.#read(keys, { isMixed }))
  readonly #versionedReads = new Combiner<readonly string[], Array<Entry | undefined>>(async (lists, isMixed) => {
    const entries = await this.#read(lists.flat(), { isMixed, versions: true })
    return lists.map((keys) => entries.splice(0, keys.length))
  })

  /** @internal */
  constructor(caller: Caller, pin?: Pin) {
    this.#caller = caller
    this.#pin = pin
  }

  /** Resolves to `undefined` for a key, member or field that does not exist. */
  get(key: string, options?: GetOptions): Promise<Entry | undefined>
  get<T>(key: string, options?: GetOptions): Promise<Entry<T> | undefined>
  get(key: string, options: GetOptions = {}): Promise<Entry | undefined> {
    return isPlain(options) ? this.#reads.add(key, 64, [key]) : this.#get(key, options)
  }

  async #get(key: string, { member, field, after, limit, ...options }: GetOptions): Promise<Entry | undefined> {
    return (await this.#read([key], options, { member, field, after, limit }))[0]
  }

  /** Reads several keys from one causal cut. */
  read(keys: readonly string[], options?: ReadOptions): Promise<Array<Entry | undefined>>
  read<T>(keys: readonly string[], options?: ReadOptions): Promise<Array<Entry<T> | undefined>>
  read(keys: readonly string[], options: ReadOptions = {}): Promise<Array<Entry | undefined>> {
    const { versions, ...rest } = options
    // As every transaction's are.
    if (versions && isPlain(rest) && keys.length > 0) return this.#versionedReads.add(keys, 64 * keys.length, keys)
    return this.#read(keys, options)
  }

  async #read(
    keys: readonly string[],
    { versions, if: conditions, ...options }: ReadOptions & Pick<Call, 'isMixed'>,
    part: GetOptions = {},
  ): Promise<Array<Entry | undefined>> {
    const call = this.#pinned({
      method: 'POST',
      path: '/v1/read',
      query: { versions },
      body: conditions ? requestJson({ keys, ...part, if: conditions }) : JSON.stringify({ keys, ...part }),
      novelty: noveltyOf({ versions, if: conditions }),
      ...options,
    })
    return this.#caller.run(call, async (reply, node) => {
      const sent = await readJson<{ entries: Array<Entry | null>; if?: unknown[] }>(node, reply)
      if (conditions && sent.if?.length !== conditions.length) throw outdated(node, '"if"')
      return sent.entries.map((entry) => (entry ? toEntry(entry) : undefined))
    })
  }

  /** One page of entries, in UTF-8 byte order. */
  list(prefix?: string, options?: ListOptions): Promise<Page>
  list<T>(prefix?: string, options?: ListOptions): Promise<Page<T>>
  list(prefix = '', options: ListOptions = {}): Promise<Page> {
    return this.#list(prefix, options)
  }

  async #list(
    prefix: string,
    { after, limit, before, reverse, versions, keys, ...options }: ListOptions & { keys?: true },
  ): Promise<Page> {
    const newer = { before: before ?? undefined, reverse, versions, keys }
    const query = { prefix, after: after ?? undefined, limit, ...newer }
    const call = this.#pinned({ method: 'GET', path: '/v1/kv', query, novelty: noveltyOf(newer), ...options })
    return this.#caller.run(call, async (reply, node) => {
      const { entries, next, version } = await readJson<Page>(node, reply)
      return { entries: entries.map(toEntry), next, ...(version && { version }), ...bucketsOf(reply) }
    })
  }

  /** Every entry under a prefix, page after page. It fails rather than go on at a node with other buckets. */
  scan(prefix?: string, options?: ListOptions): AsyncIterable<Entry>
  scan<T>(prefix?: string, options?: ListOptions): AsyncIterable<Entry<T>>
  scan(prefix = '', options: ListOptions = {}): AsyncIterable<Entry> {
    return this.#scan(prefix, options)
  }

  /** As `scan`, without the values. */
  keys(prefix = '', options: KeysOptions = {}): AsyncIterable<Pick<Entry, 'key' | 'type'>> {
    return this.#scan(prefix, { ...options, keys: true })
  }

  async *#scan(prefix: string, options: ListOptions & { keys?: true }): AsyncIterable<Entry> {
    let page = await this.#list(prefix, options)
    const { buckets, window } = page
    for (yield* page.entries; page.next !== null; yield* page.entries) {
      page = await this.#list(prefix, { ...options, [options.reverse ? 'before' : 'after']: page.next })
      if (String(page.buckets) === String(buckets) && String(page.window) === String(window)) continue
      throw new CoppiceError('not_held', 'The scan had to move to a node that holds other buckets. Start it again.')
    }
  }

  /** One page of the entries under a prefix that match `where`. */
  query(prefix: string, options?: QueryOptions): Promise<QueryPage>
  query<T>(prefix: string, options?: QueryOptions): Promise<QueryPage<T>>
  async query(
    prefix: string,
    { where, orderBy, reverse, limit, cursor, versions, ...options }: QueryOptions = {},
  ): Promise<QueryPage> {
    const call = this.#queryCall({ prefix, where: whereOf(where), orderBy, reverse, limit, cursor })
    return this.#caller.run(this.#pinned({ ...call, query: { versions }, ...options }), async (reply, node) => {
      const { entries, next, index } = await readJson<QueryPage>(node, reply)
      return { entries: entries.map(toEntry), next, index, ...bucketsOf(reply) }
    })
  }

  /** How many keys lie under a prefix: all, those that match `where`, or those between `after` and `before`. */
  async count(prefix = '', { where, after, before, ...options }: CountOptions = {}): Promise<number> {
    if (where && (after ?? before) !== undefined) {
      throw new CoppiceError('invalid', 'A count takes "where", or "after" and "before", but not both. Leave one out.')
    }
    const call: Call = where
      ? this.#queryCall({ prefix, where: whereOf(where), count: true })
      : {
          method: 'GET',
          path: '/v1/kv',
          query: { prefix, after, before, count: true },
          novelty: { name: 'counts', mayBeIgnored: true },
          isLong: true,
        }
    return (await this.#caller.json<{ count: number }>(this.#pinned({ ...call, ...options }))).count
  }

  #queryCall(body: object): Call {
    const novelty = { name: 'queries', mayBeIgnored: true }
    return { method: 'POST', path: '/v1/query', body: requestJson(body), novelty, isLong: true }
  }

  /** The bytes that `Automerge.load` takes, or `undefined` for an absent key. */
  async docLoad(key: string, options: CallOptions = {}): Promise<Uint8Array | undefined> {
    const call = this.#pinned({ method: 'GET', path: `/v1/docs/${encodeText(key)}`, ...options })
    return this.#caller.run(call, (reply) => reply.bytes()).catch(absent)
  }

  #pinned(call: Call): Call {
    return pinned(call, this.#pin)
  }
}

/** @internal */
export function pinned(call: Call, pin: Pin | undefined): Call {
  return pin ? { ...call, ...pin, novelty: { name: 'snapshots', mayBeIgnored: true } } : call
}

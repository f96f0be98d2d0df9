import type { ExactNumber } from '../text/json.ts'

declare global {
  /** Merges with the real one. It lets a program compile that has the types of neither Node nor the DOM. */
  interface AbortSignal {
    readonly aborted: boolean
  }
}

/** An integer that a double cannot hold is read as a `bigint`, and any other such number as an `ExactNumber`. */
export type JsonValue =
  | null
  | boolean
  | number
  | bigint
  | ExactNumber
  | string
  | readonly JsonValue[]
  | { readonly [name: string]: JsonValue }

export type Value = JsonValue | Uint8Array

/**
 * An object of any declared type, which TypeScript does not take for a `JsonValue` if it is an interface. It is no
 * `Map`, `Set`, promise or bytes. What lies inside it is checked when it is written.
 */
export interface PlainObject {
  // biome-ignore lint/suspicious/noExplicitAny: an interface fits an index signature of no other type
  readonly [name: string]: any
  readonly [Symbol.toStringTag]?: never
}

/** Milliseconds, or text such as `'10m'`. */
export type Duration = number | string

/** `T` is the caller's word for the type of `value`, and is not checked. Without it, `type` tells. */
export type Entry<T = unknown> = {
  readonly key: string
  readonly value: T
  /** The concurrent values that lost. */
  readonly conflicts?: readonly JsonValue[]
  /** With `versions`: a hash of what the read showed, for `ifVersion` and for conditions. */
  readonly version?: string
  /** With `versions`: when it was last written, in RFC 3339. */
  readonly writtenAt?: string
  /** When a register expires, in RFC 3339. */
  readonly expiresAt?: string
  /**
   * On a page of a set or map: what to pass as `after` for the next, or `null` on the last. A list or a watch gives
   * only the first page of one that holds more than 32 MiB.
   */
  readonly next?: string | null
  /** In a list or a watch: why the node cannot show this document. Its `value` is then `null`. */
  readonly error?: { readonly code: string; readonly detail: string }
} & (unknown extends T
  ?
      | { readonly type: 'register'; readonly value: Value }
      | { readonly type: 'counter'; readonly value: number | bigint }
      | { readonly type: 'set'; readonly value: readonly string[] }
      | { readonly type: 'map' | 'document'; readonly value: { readonly [field: string]: JsonValue } }
  : { readonly type: 'register' | 'counter' | 'set' | 'map' | 'document' })

/** `T` is a further type that values may have, such as an interface. */
export type Op<T = never> =
  | {
      readonly op: 'put'
      readonly key: string
      readonly value: Value | T
      readonly ttl?: Duration | undefined
      readonly expiresAt?: string
      readonly encoding?: 'base64'
      readonly ifVersion?: string | null | undefined
    }
  | { readonly op: 'delete'; readonly key: string; readonly ifVersion?: string | null | undefined }
  | { readonly op: 'incr'; readonly key: string; readonly by?: number | bigint }
  | { readonly op: 'set.add' | 'set.remove'; readonly key: string; readonly member: string }
  | { readonly op: 'map.put'; readonly key: string; readonly field: string; readonly value: JsonValue | T }
  | { readonly op: 'map.delete'; readonly key: string; readonly field: string }
  | { readonly op: 'doc.patch'; readonly key: string; readonly patch: readonly PatchStep<T>[] }
  | ({ readonly op: 'doc.splice'; readonly key: string } & Splice)
  /** Automerge changes or whole saved documents, as bytes or base64. */
  | { readonly op: 'doc.apply'; readonly key: string; readonly changes: ReadonlyArray<Uint8Array | string> }

/** One step of a JSON Patch (RFC 6902). */
export type PatchStep<T = never> =
  | { readonly op: 'add' | 'replace' | 'test'; readonly path: string; readonly value: JsonValue | T }
  | { readonly op: 'remove'; readonly path: string }
  | { readonly op: 'move' | 'copy'; readonly from: string; readonly path: string }

export interface Splice {
  /** A JSON Pointer to text. */
  readonly path: string
  /** In UTF-16 units. */
  readonly index: number
  readonly delete?: number
  readonly insert?: string
}

export interface ConnectOptions {
  /** API URLs, with a path if a proxy needs one. The first that answers is used, until it stops answering. */
  readonly nodes: readonly string[]
  /**
   * Whether a call for a bucket that the node lacks goes to a holder. If not, it fails with `not_held`. Default: true.
   */
  readonly follow?: boolean | undefined
  /** The API token. It is sent only to `nodes`, and to those named in `migrate`. */
  readonly token?: string | undefined
  /** A session to go on with, from `client.session` or a `Coppice-Session` header. */
  readonly session?: string | undefined
  /** How long a node may wait for the session's past or for copies. Default: 5 s. */
  readonly timeout?: Duration | undefined
  /** How long to keep trying when no node can serve a call. Each node is tried at least once. Default: 10 s. */
  readonly retryFor?: Duration | undefined
  /** PEM certificates to trust for `https` nodes, in place of the system's. A browser refuses this option. */
  readonly ca?: string | undefined
}

export interface CallOptions {
  readonly signal?: AbortSignal | undefined
  readonly timeout?: Duration | undefined
}

export interface GetOptions extends CallOptions {
  /** Gives the entry its `version` and `writtenAt`. */
  readonly versions?: boolean | undefined
  /** Only this member of a set, or this field of a map. */
  readonly member?: string | undefined
  readonly field?: string | undefined
  /** A page of a set or map. */
  readonly after?: string | undefined
  readonly limit?: number | undefined
}

export interface ReadOptions extends CallOptions {
  readonly versions?: boolean | undefined
  /** The read fails with `changed` unless all of these hold at its moment. */
  readonly if?: readonly Condition[] | undefined
}

export type Condition =
  | { readonly key: string; readonly version: string | undefined }
  | { readonly key: string; readonly absent: true }
  | { readonly key: string; readonly equals: JsonValue | PlainObject }
  | { readonly key: string; readonly atLeast: number | bigint | ExactNumber }
  | { readonly prefix: string; readonly version: string | undefined }

export interface KeysOptions extends CallOptions {
  /** Only the keys between these two, which are left out themselves. */
  readonly after?: string | null | undefined
  readonly before?: string | null | undefined
  /** From the last key to the first. */
  readonly reverse?: boolean | undefined
  /** The size of a page. */
  readonly limit?: number | undefined
}

export interface ListOptions extends KeysOptions {
  readonly versions?: boolean | undefined
}

export interface Page<T = unknown> {
  readonly entries: readonly Entry<T>[]
  /** Set when a cloudlet answered for a wider prefix than it holds: the only buckets that the page covers. */
  readonly buckets?: readonly string[]
  /** The buckets that the node only sends. Of those, the page has just the values that it wrote and still keeps. */
  readonly window?: readonly string[]
  /** What to pass as `after` for the next page, or with `reverse` as `before`. `null` on the last. */
  readonly next: string | null
  /** With `versions`, on a page that covers its whole prefix: the version of all that lies under it. */
  readonly version?: string
}

/** For each JSON Pointer, the value that must be there, or tests of it. All must hold. */
export type Where = {
  readonly [pointer: string]:
    | null
    | boolean
    | number
    | bigint
    | ExactNumber
    | string
    | readonly JsonValue[]
    | Comparison
}

export interface Comparison {
  readonly gt?: number | bigint | ExactNumber | string | undefined
  readonly gte?: Comparison['gt']
  readonly lt?: Comparison['gt']
  readonly lte?: Comparison['gt']
  readonly in?: ReadonlyArray<JsonValue | PlainObject> | undefined
  readonly exists?: boolean | undefined
}

export interface QueryOptions extends CallOptions {
  readonly where?: Where | undefined
  /** A JSON Pointer. Without it, entries come in the order of their keys. */
  readonly orderBy?: string | undefined
  readonly reverse?: boolean | undefined
  readonly limit?: number | undefined
  /** The `next` of the page before. */
  readonly cursor?: string | null | undefined
  readonly versions?: boolean | undefined
}

export interface QueryPage<T = unknown> extends Omit<Page<T>, 'next' | 'version'> {
  /** What to pass as `cursor` for the next page, or `null` on the last. */
  readonly next: string | null
  /** The name of the index that the node used. */
  readonly index: string | null
}

export interface CountOptions extends CallOptions {
  readonly where?: Where | undefined
  readonly after?: string | undefined
  readonly before?: string | undefined
}

export interface IndexOptions extends CallOptions {
  readonly prefix: string
  /** JSON Pointers. */
  readonly fields: readonly string[]
  /** Answer when the index is ready, or at the timeout. */
  readonly wait?: boolean | undefined
}

export interface Index {
  readonly name: string
  readonly prefix: string
  readonly fields: readonly string[]
  /** Whether it is built, so that queries use it. */
  readonly ready: boolean
}

export interface SnapshotOptions extends CallOptions {
  /** How long the node keeps the snapshot, up to 5 minutes. Default: 30 s. */
  readonly ttl?: Duration | undefined
}

export interface WriteOptions extends CallOptions {
  /** Answer once this many nodes, up to 5, have the write on disk. */
  readonly copies?: number | undefined
  /** Makes a repeat of this call, even by another process, apply once. The client's own retries need none. */
  readonly idempotencyKey?: string | undefined
}

export interface WriteResult {
  /** How many nodes are known to have the write on disk. */
  readonly copies: number
  /** Set when the write stands, but the time ran out before it had the copies asked for. */
  readonly pending?: true
}

export interface WaitOptions extends CallOptions {
  /** How many nodes, the current one included, must have its data. Default: 2, or 1 on a node without peers. */
  readonly copies?: number | undefined
}

export interface WaitResult {
  /** How many nodes are known to have all that the current one had. Its data is safe when this reaches `wanted`. */
  readonly copies: number
  readonly wanted: number
  /** Whether the node has all that its neighbours had. */
  readonly caughtUp: boolean
  readonly neighbours: number
}

/** The lasting part of a node's status. A reply holds more, for people to read. */
export interface NodeStatus {
  readonly id: string
  readonly name: string
  readonly region: string
  /** `null` on a full node. */
  readonly buckets: readonly string[] | null
  /** The id of the region's broker. */
  readonly broker: string
  readonly neighbours: ReadonlyArray<{
    readonly id: string
    readonly name: string
    readonly link: 'eager' | 'lazy' | 'syncing'
  }>
  readonly log: { readonly entries: number; readonly bytes: number }
  readonly traffic: { readonly sentBytes: number; readonly receivedBytes: number }
  readonly warnings: ReadonlyArray<{ readonly code: string; readonly detail: string }>
}

export interface DeleteOptions extends WriteOptions {
  /** Fail with `precondition_failed` unless the key has this version on the node that answers. `null`: is absent. */
  readonly ifVersion?: string | null | undefined
}

export interface DeletePrefixOptions extends CallOptions {
  readonly copies?: number | undefined
}

export interface DeletePrefixResult extends WriteResult {
  /** How many keys the attempt that was answered has deleted. */
  readonly deleted: number
}

export interface PutOptions extends DeleteOptions {
  /** The key disappears after this long. */
  readonly ttl?: Duration | undefined
}

export interface WatchOptions extends CallOptions {
  /** The id of the last event that an earlier watch handled, or `'now'` to leave out the present state. */
  readonly from?: string | undefined
  /** Only the entries that match. One that stops matching is `deleted`. */
  readonly where?: Where | undefined
  /** For sets and maps, send only the members and fields that changed, where that tells the whole story. */
  readonly deltas?: boolean | undefined
}

/** With `delta`, `value` holds only what was added or changed, and `removed` names the rest. */
export type WatchEntry<T = unknown> = Entry<T> & { readonly delta?: true; readonly removed?: readonly string[] }

/** `reset`: forget all under the prefix. `ready`: the events so far form a consistent, current view. */
export type WatchEvent<T = unknown> =
  | { readonly type: 'reset' | 'ready'; readonly id: string }
  | {
      readonly type: 'change'
      readonly id: string
      readonly entries: readonly WatchEntry<T>[]
      readonly deleted: readonly string[]
    }

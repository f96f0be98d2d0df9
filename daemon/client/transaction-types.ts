import type { CallOptions, Condition, Op, PlainObject, WriteOptions } from './types.ts'

/** What a plain write can do with this node's share of a counter. */
export interface TakeOp {
  readonly op: 'take' | 'share.return'
  readonly key: string
  readonly amount: number | bigint
}

export type TransactionOp<T = never> =
  | Exclude<Op<T>, { op: 'doc.patch' | 'doc.splice' | 'doc.apply' }>
  | { readonly op: 'share' | 'share.return'; readonly key: string; readonly amount: number | bigint }
  | { readonly op: 'share.revoke'; readonly key: string; readonly holder: string }

export interface TransactionRequest {
  /** An id runs at most once, wherever and however often it is submitted. Default: a random one. */
  readonly id?: string | undefined
  readonly if?: readonly Condition[] | undefined
  readonly ops?: ReadonlyArray<TransactionOp<PlainObject>> | undefined
  /** The ids of transactions that must have committed before this one. */
  readonly after?: readonly string[] | undefined
}

export interface SubmitOptions extends CallOptions {
  readonly copies?: number | undefined
}

export interface Verdict {
  readonly id: string
  /** Where `verdict` finds it. */
  readonly bucket: string
  /** A pending transaction is on the node's disk, and runs when it reaches its home. */
  readonly outcome: 'committed' | 'aborted' | 'expired' | 'pending'
  /** Why it did not commit, in one word, and the place in it that was the cause, such as `if[0]`. */
  readonly reason?: string
  readonly at?: string
  readonly detail?: string
  /** With `copies`: how many nodes are known to have it. */
  readonly copies?: number
}

export interface VerdictOptions extends CallOptions {
  /** If it is pending, wait for its verdict until the timeout. */
  readonly wait?: boolean | undefined
}

export interface TransactOptions extends SubmitOptions {
  /** How often to run the function at most. Default: 100. */
  readonly attempts?: number | undefined
  readonly after?: readonly string[] | undefined
}

export interface ShareOptions extends SubmitOptions {
  readonly id?: string | undefined
}

export interface TakeOptions extends WriteOptions {
  /** Writes to ordinary buckets, which are made together with the sale or not at all. */
  readonly ops?: ReadonlyArray<Op<PlainObject> | TakeOp> | undefined
}

export interface GuardOptions extends CallOptions {
  /** Each run of a node is a holder of its own: safe against old disk images, but a restart needs an operator. */
  readonly strict?: boolean | undefined
  /** Guard the bucket although old nodes hold it, or take its seat without asking its home. */
  readonly force?: boolean | undefined
  /** Further buckets, whose seats move together with this one's. */
  readonly with?: readonly string[] | undefined
}

export interface Guard {
  readonly bucket: string
  readonly home: { readonly id: string; readonly name: string; readonly holder: string }
  /** Whether the node that answered decides. */
  readonly isHome: boolean
  readonly strict: boolean
  readonly forked: boolean
  /** How many transactions wait for a verdict. */
  readonly pending: number
  /** Set if the home has yet to hear of the request that this answers. */
  readonly outcome?: 'pending'
}

export interface Share {
  readonly key: string
  readonly holder: string
  /** Of the holder's node. */
  readonly name: string
  readonly amount: number
  /** Whether it is that of the node that answered. */
  readonly own: boolean
  readonly frozen: boolean
}

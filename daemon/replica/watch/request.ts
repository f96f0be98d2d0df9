import type { Dot } from '#crdt/dot'
import type { Filter } from '#crdt/query/filter'
import type { Bookmark } from './id.ts'
import type { ChangeData } from './step.ts'

export interface WatchEvent {
  /** `idle` only refreshes the id. */
  readonly type: 'reset' | 'change' | 'ready' | 'idle'
  readonly id: string
  readonly change?: ChangeData | undefined
}

/** Where a watcher's events go. */
export interface Outlet {
  readonly unsentBytes: number
  send(event: WatchEvent): void
  /** How large a page of a catch-up may be without having to wait. */
  readonly roomBytes: number
  fits(bytes: number): boolean
  /** Resolves when all has been sent and a page of `bytes` fits, or it has closed. */
  drained(bytes: number): Promise<void>
  /** After what was sent. */
  end(): void
}

/** What a watcher sees. */
export interface View {
  readonly prefix: string
  readonly filter?: Filter | undefined
}

export interface WatchRequest extends View {
  /** Without a bookmark, it is told of no state but what changes from now on. */
  readonly fromNow?: boolean | undefined
  readonly deltas: boolean
  readonly past: readonly Dot[]
  readonly bookmark: Bookmark | undefined
}

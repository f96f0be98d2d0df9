import type { Random } from '#overlay/chance'
import type { Storage } from './storage.ts'

/** All that a replica needs from the world. The daemon passes the real thing and the simulator its own. */
export interface Environment {
  readonly clock: Clock
  readonly network: Network
  readonly storage: Storage
  readonly logger: Logger
  readonly random: Random
  /** A new id for an origin or a peer, which nobody else will ever draw. */
  newId(): string
}

/** What this node is called where it holds a seat or a share. No copy of its data may go by the same name. */
export interface Holder {
  /** The node's id, a hyphen, and a tag for its device. */
  readonly name: string
  /** Drawn at each start of the process. */
  readonly run: string
  /** Takes another name for good. The node has lost writes, and may have sold or decided what it no longer knows of. */
  renew(): void
}

export interface Clock {
  /** Milliseconds that only move forward. Every timeout uses these. */
  now(): number
  /** The wall clock, which may be wrong and may jump. */
  timeMs(): number
  /** Returns a function that cancels the timer. */
  after(delayMs: number, action: () => void): () => void
  /** Runs `action` after what is ready in this turn of the event loop. */
  soon(action: () => void): void
}

/** A dial that failed after the other end had answered, and so has cost bytes. */
export class BrokenDial extends Error {}

export interface Network {
  /** Connects to the first of `addresses` that answers. */
  dial(addresses: readonly string[]): Promise<Connection>
  accept(handler: (connection: Connection) => void): void
}

export interface Traffic {
  sentBytes: number
  receivedBytes: number
}

/** An ordered, reliable stream of frames between two members of one cluster. */
export interface Connection {
  /** How long it took to open, which is the first hint of how slow it is. */
  readonly handshakeMs: number
  /** The bytes at its socket so far. They also move while a frame is only part of the way here. */
  traffic(): Traffic
  listen(onFrame: (frame: Uint8Array) => void, onClose: () => void): void
  send(frame: Uint8Array): void
  /** Closes after what was sent. */
  close(): void
}

export type Logger = Record<'debug' | 'info' | 'warn' | 'error', (fields: object, message: string) => void>

export function sleep(clock: Clock, delayMs: number): Promise<void> {
  return new Promise((resolve) => clock.after(delayMs, resolve))
}

export function nextTurn(clock: Clock): Promise<void> {
  return new Promise((resolve) => clock.soon(resolve))
}

/** Returns a function that has `action` run soon, once, however often it is called meanwhile. */
export function coalesce(clock: Clock, action: () => void): () => void {
  let scheduled = false
  const run = (): void => {
    scheduled = false
    action()
  }
  return () => {
    if (!scheduled) clock.soon(run)
    scheduled = true
  }
}

import type { Socket } from 'node:net'
import type { Traffic } from '../replica/ports/environment.ts'
import { trafficOf } from './carried.ts'

/** A handshake is given up after a silence of `factor` times its longest step, within these bounds. */
const SILENCE_MS = { least: 10_000, most: 60_000, factor: 8 }
/** TCP, pnet, Noise and the stream take about six round trips, and TLS and a WebSocket two more. */
export const HANDSHAKE_MS = 180_000
/** Beyond `few` strangers, one that has had this long to show the key gives way to the next. */
const STRANGERS = { few: 256, ms: 5000 }
const LOOK_MS = 250
const CLOSE_MS = 1000

interface Handshake {
  readonly startedAt: number
  heardAt: number
  heardBytes: number
  longestMs: number
}

/** All of a node's sockets to its peers. It bounds the callers, counts the bytes, and ends the handshakes that have stalled. */
export class Sockets {
  /** Sent and received in handshakes that failed. */
  wastedBytes = 0
  readonly #open = new Set<Socket>()
  readonly #handshakes = new Map<Socket, Handshake>()
  readonly #callers = new Set<Socket>()
  /** Callers that have yet to show that they hold the key, oldest first. */
  readonly #strangers = new Set<Socket>()
  #closed: Traffic = { sentBytes: 0, receivedBytes: 0 }
  #timer: NodeJS.Timeout | undefined

  /** Since the node started, with the calls that came to nothing. */
  get traffic(): Traffic {
    return Array.from(this.#open, trafficOf).reduce(sum, this.#closed)
  }

  /**
   * Takes a call, unless there are `most` already. Up to a third may be strangers, and beyond that the oldest is cut off. A
   * member needs one round trip to show the key, so idle callers cannot keep it out.
   */
  admit(socket: Socket, most: number): boolean {
    const [oldest] = this.#strangers
    const hasHadTime = oldest && performance.now() - (this.#handshakes.get(oldest)?.startedAt ?? 0) > STRANGERS.ms
    const room = Math.min(hasHadTime ? STRANGERS.few : most, Math.ceil(most / 3))
    if (oldest && this.#strangers.size >= room) this.#forget(oldest.destroy())
    if (this.#callers.size >= most) return false
    this.#callers.add(socket)
    this.#strangers.add(socket)
    this.add(socket)
    return true
  }

  showedKey(socket: Socket): void {
    this.#strangers.delete(socket)
  }

  add(socket: Socket): void {
    const now = performance.now()
    this.#open.add(socket)
    this.#handshakes.set(socket, { startedAt: now, heardAt: now, heardBytes: 0, longestMs: 0 })
    this.#timer ??= setTimeout(() => this.#look(), LOOK_MS).unref()
    socket.on('error', () => {})
    socket.once('close', () => {
      const traffic = trafficOf(socket)
      if (this.#handshakes.has(socket)) this.wastedBytes += traffic.sentBytes + traffic.receivedBytes
      this.#closed = sum(this.#closed, traffic)
      this.#open.delete(socket)
      this.#forget(socket)
    })
  }

  /** Returns how long its handshake took. */
  established(socket: Socket): number {
    const startedAt = this.#handshakes.get(socket)?.startedAt ?? performance.now()
    this.#handshakes.delete(socket)
    return performance.now() - startedAt
  }

  /** Gives the links a moment to be `ended`, and their peers to take what was sent last. */
  async close(ended: Promise<void>): Promise<void> {
    for (const socket of this.#handshakes.keys()) socket.destroy()
    const closed = Array.from(this.#open, (socket) => new Promise((resolve) => socket.once('close', resolve)))
    let timer: NodeJS.Timeout | undefined
    // Unlike libp2p's own timers, this one keeps the process alive, so that the rest of the node gets to stop.
    const late = new Promise((resolve) => {
      timer = setTimeout(resolve, CLOSE_MS)
    })
    await Promise.race([Promise.all([ended, ...closed]), late])
    clearTimeout(timer)
    for (const socket of this.#open) socket.destroy()
  }

  #forget(socket: Socket): void {
    for (const sockets of [this.#handshakes, this.#callers, this.#strangers]) sockets.delete(socket)
  }

  #look(): void {
    const now = performance.now()
    for (const [socket, handshake] of this.#handshakes) {
      if (socket.bytesRead > handshake.heardBytes) {
        handshake.longestMs = Math.max(handshake.longestMs, now - handshake.heardAt)
        handshake.heardAt = now
        handshake.heardBytes = socket.bytesRead
      }
      const patienceMs = Math.min(SILENCE_MS.most, Math.max(SILENCE_MS.least, SILENCE_MS.factor * handshake.longestMs))
      if (now - handshake.heardAt > patienceMs || now - handshake.startedAt > HANDSHAKE_MS) {
        socket.destroy(new DOMException('no answer', 'TimeoutError'))
      }
    }
    this.#timer = this.#handshakes.size > 0 ? setTimeout(() => this.#look(), LOOK_MS).unref() : undefined
  }
}

function sum(a: Traffic, b: Traffic): Traffic {
  return { sentBytes: a.sentBytes + b.sentBytes, receivedBytes: a.receivedBytes + b.receivedBytes }
}

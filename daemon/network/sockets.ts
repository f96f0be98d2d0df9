import type { Socket } from 'node:net'
import type { Traffic } from '../replica/ports/environment.ts'
import { trafficOf } from './carried.ts'

/** A handshake is given up after a silence of `factor` times its longest step, within these bounds. */
const SILENCE_MS = { least: 10_000, most: 60_000, factor: 8 }
/** TCP, pnet, Noise and the stream take about six round trips, and TLS and a WebSocket two more. */
export const HANDSHAKE_MS = 180_000
const LOOK_MS = 250

interface Handshake {
  readonly startedAt: number
  heardAt: number
  heardBytes: number
  longestMs: number
}

/** All of a node's sockets to its peers. It counts their bytes, and ends the handshakes that have stalled. */
export class Sockets {
  readonly #open = new Set<Socket>()
  readonly #handshakes = new Map<Socket, Handshake>()
  #closed: Traffic = { sentBytes: 0, receivedBytes: 0 }
  #timer: NodeJS.Timeout | undefined

  /** Since the node started, with the calls that came to nothing. */
  get traffic(): Traffic {
    return Array.from(this.#open, trafficOf).reduce(sum, this.#closed)
  }

  add(socket: Socket): void {
    const now = performance.now()
    this.#open.add(socket)
    this.#handshakes.set(socket, { startedAt: now, heardAt: now, heardBytes: 0, longestMs: 0 })
    this.#timer ??= setTimeout(() => this.#look(), LOOK_MS).unref()
    socket.on('error', () => {})
    socket.once('close', () => {
      this.#closed = sum(this.#closed, trafficOf(socket))
      this.#open.delete(socket)
      this.#handshakes.delete(socket)
    })
  }

  /** Returns how long its handshake took. */
  established(socket: Socket): number {
    const startedAt = this.#handshakes.get(socket)?.startedAt ?? performance.now()
    this.#handshakes.delete(socket)
    return performance.now() - startedAt
  }

  destroyAll(): void {
    for (const socket of this.#open) socket.destroy()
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

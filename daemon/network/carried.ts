import type { Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import type { Logger, MessageStreamDirection, StreamMessageEvent } from '@libp2p/interface'
import { AbstractMultiaddrConnection, type SendResult } from '@libp2p/utils'
import { multiaddr } from '@multiformats/multiaddr'
import type { Traffic } from '../replica/ports/environment.ts'

/** Feeds keep to their windows, so only a peer that has stopped reading gets this far behind. */
export const MAX_UNSENT_BYTES = 24 * 2 ** 20
/** A socket that is closed with bytes still coming in drops what it has yet to send. So it first waits for the peer. */
const LINGER_MS = 10_000
/** Well under the largest message that a WebSocket takes. */
const WRITE_BYTES = 2 ** 20
/** libp2p wants an address for each connection. Nothing reads it. */
const NOWHERE = multiaddr('/ip4/0.0.0.0/tcp/0')

/** Node counts what is only queued as written, and takes that back when the socket is destroyed. */
const mostSent = new WeakMap<Socket, number>()

/** What has passed through a TCP socket so far, with all that TLS, pnet and Noise add. */
export function trafficOf(tcp: Socket): Traffic {
  const { bytesWritten = 0, bytesRead, writableLength } = tcp
  const sentBytes = Math.max(mostSent.get(tcp) ?? 0, bytesWritten - (tcp.destroyed ? 0 : writableLength))
  mostSent.set(tcp, sentBytes)
  return { sentBytes, receivedBytes: bytesRead }
}

/**
 * Hands libp2p a TCP socket, or a WebSocket on one. Its own transports hide the socket, whose bytes are what a link
 * costs, and its only sign of life while a large message is on its way.
 */
export class Carried extends AbstractMultiaddrConnection {
  constructor(
    readonly tcp: Socket,
    private readonly stream: Duplex,
    direction: MessageStreamDirection,
    log: Logger,
  ) {
    super({ remoteAddr: NOWHERE, direction, log })
    stream.on('data', (data) => this.onData(data))
    stream.on('error', (error) => this.abort(error))
    stream.on('end', () => this.#end())
    for (const event of ['end', 'close']) stream.on(event, () => this.onTransportClosed())
  }

  /** It never asks libp2p to wait, which would join all that waits into one frame that arrives whole or not at all. */
  sendData(data: StreamMessageEvent['data']): SendResult {
    for (let at = 0; at < data.byteLength; at += WRITE_BYTES) {
      this.stream.write(data.subarray(at, Math.min(data.byteLength, at + WRITE_BYTES)))
    }
    if (this.stream.writableLength > MAX_UNSENT_BYTES) this.stream.destroy(new Error('the peer does not read'))
    return { sentBytes: data.byteLength, canSendMore: true }
  }

  async sendClose(): Promise<void> {
    this.#end()
  }

  /** A reset frees the link of all that was still to be sent. Node cannot make one under TLS, or after the end. */
  sendReset(): void {
    if (this.stream === this.tcp && this.tcp.writable) this.tcp.resetAndDestroy()
    else this.tcp.destroy()
  }

  sendPause(): void {
    this.stream.pause()
  }

  sendResume(): void {
    this.stream.resume()
  }

  #end(): void {
    if (this.tcp.destroyed) return
    const timer = setTimeout(() => this.tcp.destroy(), LINGER_MS).unref()
    this.tcp.once('close', () => clearTimeout(timer))
    this.stream.end()
  }
}

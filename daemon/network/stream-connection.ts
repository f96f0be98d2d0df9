import type { Connection as Libp2pConnection, Stream, StreamMessageEvent } from '@libp2p/interface'
import { LengthPrefixedDecoder } from '@libp2p/utils'
import { encode } from 'it-length-prefixed'
import { MAX_FRAME_BYTES } from '#overlay/messages'
import type { Connection, Traffic } from '../replica/ports/environment.ts'
import { MAX_UNSENT_BYTES } from './carried.ts'

const CLOSE_MS = 1000
/** A Noise message is of no use until all of it has come, so frames are gathered only up to this size. */
const GATHER_BYTES = 4096
const SLIGHT_BYTES = 32
/** More than our own windows ever use, so that yamux's never holds a link back. */
const YAMUX_WINDOW_BYTES = 20 * 2 ** 20

/**
 * Frames on the one stream of a libp2p connection. It never pauses the stream and never waits for it to
 * drain: back-pressure is the windows' job, which unlike yamux's reach all the way to the peer's disk.
 */
export class StreamConnection implements Connection {
  readonly #decoder = new LengthPrefixedDecoder({ maxDataLength: MAX_FRAME_BYTES, maxBufferSize: 2 * MAX_FRAME_BYTES })
  #undecodedBytes = 0
  #unsent: Uint8Array[] = []
  #unsentBytes = 0
  #closing = false

  constructor(
    private readonly connection: Libp2pConnection,
    private readonly stream: Stream,
    readonly traffic: () => Traffic,
    readonly handshakeMs: number,
  ) {
    stream.maxWriteBufferLength = MAX_UNSENT_BYTES
    widenWindow(stream)
  }

  listen(onFrame: (frame: Uint8Array) => void, onClose: () => void): void {
    this.stream.addEventListener('message', ({ data }) => {
      let frames: Uint8Array[]
      try {
        frames = this.#framesIn(data)
      } catch (error) {
        this.connection.abort(error as Error)
        return
      }
      for (const frame of frames) onFrame(Buffer.from(frame.buffer, frame.byteOffset, frame.length))
    })
    // After the frames that came before it, which libp2p may still hold in a microtask.
    const closed = (): void => void setImmediate(onClose)
    this.stream.addEventListener('close', closed)
    this.stream.addEventListener('remoteCloseWrite', closed)
    if (this.stream.status !== 'open' || this.stream.readableEnded) closed()
  }

  /** The small frames of one turn share one Noise message and one system call. */
  send(frame: Uint8Array): void {
    // A mark still goes with the frame before it.
    if (this.#unsentBytes + frame.length > GATHER_BYTES && frame.length > SLIGHT_BYTES) this.#flush()
    if (this.#unsent.length === 0) queueMicrotask(() => this.#flush())
    this.#unsent.push(...encode.single(frame))
    this.#unsentBytes += frame.length
  }

  close(): void {
    if (this.#closing) return
    this.#flush()
    this.#closing = true
    const signal = AbortSignal.timeout(CLOSE_MS)
    this.stream
      .close({ signal })
      .then(() => this.connection.close({ signal }))
      .catch((error) => this.connection.abort(error))
  }

  #framesIn(data: StreamMessageEvent['data']): Uint8Array[] {
    const frames: Uint8Array[] = []
    this.#undecodedBytes += data.byteLength
    for (const frame of this.#decoder.decode(data)) {
      frames.push(frame.subarray())
      this.#undecodedBytes -= frame.byteLength + Math.ceil((32 - Math.clz32(frame.byteLength)) / 7)
      // Left to find the end by itself, the decoder makes and catches an error, which costs more than a small frame.
      if (this.#undecodedBytes === 0) break
    }
    return frames
  }

  #flush(): void {
    const unsent = this.#unsent
    this.#unsent = []
    this.#unsentBytes = 0
    if (unsent.length === 0 || this.#closing) return
    try {
      this.stream.send(Buffer.concat(unsent))
    } catch (error) {
      this.connection.abort(error as Error)
    }
  }
}

/**
 * js-libp2p's yamux keeps to a window of 256 KiB unless it pings, and its option for a larger one breaks with peers that
 * lack it. It also answers every frame with a window update, which doubles the packets. So this grants a large window
 * as the protocol allows, and more only when half is used. Should the library's fields change, it does nothing.
 */
function widenWindow(stream: Stream): void {
  const yamux = stream as { sendWindowUpdate?: () => void; recvWindow?: number; recvWindowCapacity?: number }
  const send = yamux.sendWindowUpdate?.bind(stream)
  if (!send || yamux.recvWindow === undefined) return
  yamux.recvWindow = YAMUX_WINDOW_BYTES
  yamux.sendWindowUpdate = () => {
    if ((yamux.recvWindowCapacity ?? 0) <= YAMUX_WINDOW_BYTES / 2) send()
  }
}

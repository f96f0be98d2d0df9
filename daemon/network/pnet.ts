import { randomBytes } from 'node:crypto'
import type { AbortOptions, ConnectionProtector, MultiaddrConnection, StreamMessageEvent } from '@libp2p/interface'
import { AbstractMultiaddrConnection, byteStream, type SendResult } from '@libp2p/utils'
import { xsalsa20 } from '@noble/ciphers/salsa.js'

const NONCE_BYTES = 24
const BLOCK_BYTES = 64
/**
 * Every libp2p dialler opens with this, so a caller that sends it under the key is no idle stranger. Noise admits it.
 */
const OPENING = Buffer.from('\x13/multistream/1.0.0\n')

type Bytes = StreamMessageEvent['data']

/**
 * libp2p's private network, version 1: each side sends a nonce, and then all else under XSalsa20 with the shared key.
 *
 * `@libp2p/pnet` speaks the same, but keeps all its ciphers in one WebAssembly memory and never frees them. After
 * some 5,000 connections that memory grows, which breaks the live ones. Here a connection owns all of its state.
 */
export class Pnet implements ConnectionProtector {
  readonly #protected = new WeakMap<MultiaddrConnection, Protected>()

  constructor(
    private readonly key: Uint8Array,
    /** Told of each caller that has shown the key. */
    private readonly onMember: (socket: MultiaddrConnection) => void,
  ) {}

  /** Whether the other end has sent its nonce, and then nothing that makes sense under our key. */
  isInDoubt(socket: MultiaddrConnection): boolean {
    const stream = this.#protected.get(socket)
    return stream !== undefined && !stream.hasOpened
  }

  async protect(socket: MultiaddrConnection, options?: AbortOptions): Promise<MultiaddrConnection> {
    const stream = await this.#exchangeNonces(socket, options)
    if (socket.direction === 'outbound') return stream
    if (!OPENING.equals(await take(stream, OPENING.length, options))) throw new Error('the caller has another key')
    stream.unshift(OPENING)
    this.onMember(socket)
    return stream
  }

  async #exchangeNonces(socket: MultiaddrConnection, options?: AbortOptions): Promise<MultiaddrConnection> {
    const ours = randomBytes(NONCE_BYTES)
    socket.send(ours)
    const theirs = await take(socket, NONCE_BYTES, options)
    const stream = new Protected(socket, streamCipher(this.key, ours), streamCipher(this.key, theirs))
    this.#protected.set(socket, stream)
    return stream
  }
}

/** Reads the next `count` bytes, and leaves the rest in the stream. */
async function take(stream: MultiaddrConnection, count: number, options?: AbortOptions): Promise<Uint8Array> {
  const bytes = byteStream(stream)
  const taken = await bytes.read({ ...options, bytes: count })
  // Nobody would hear of a close that is past, so the rest of the handshake would wait for its timeout.
  if (stream.status !== 'open') throw new Error('the connection closed during the handshake')
  bytes.unwrap()
  return Uint8Array.from(taken.subarray())
}

type Cipher = (data: Bytes) => Uint8Array

/** The library counts blocks in 32 bits. It throws after 256 GiB, so such a link closes and is made anew. */
function streamCipher(key: Uint8Array, nonce: Uint8Array): Cipher {
  let position = 0
  return (data) => {
    // It starts only at a block's edge, so the used part of the last block is gone through again.
    const usedBytes = position % BLOCK_BYTES
    const blocks = new Uint8Array(usedBytes + data.byteLength)
    blocks.set(data.subarray(), usedBytes)
    xsalsa20(key, nonce, blocks, blocks, (position - usedBytes) / BLOCK_BYTES)
    position += data.byteLength
    return blocks.subarray(usedBytes)
  }
}

class Protected extends AbstractMultiaddrConnection {
  /** Whether the first bytes, once they have come, are those that libp2p opens with. */
  hasOpened: boolean | undefined

  constructor(
    private readonly socket: MultiaddrConnection,
    private readonly encrypt: Cipher,
    decrypt: Cipher,
  ) {
    super({ remoteAddr: socket.remoteAddr, direction: socket.direction, log: socket.log })
    socket.addEventListener('message', ({ data }) => {
      try {
        const plain = decrypt(data)
        this.hasOpened ??= plain.subarray(0, OPENING.length).every((byte, index) => byte === OPENING[index])
        this.onData(plain)
      } catch (error) {
        this.abort(error as Error)
      }
    })
    socket.addEventListener('drain', () => this.onMuxerDrain())
    socket.addEventListener('close', ({ error }) => this.onTransportClosed(error))
  }

  sendData(data: Bytes): SendResult {
    return { sentBytes: data.byteLength, canSendMore: this.socket.send(this.encrypt(data)) }
  }

  sendClose(options?: AbortOptions): Promise<void> {
    return this.socket.close(options)
  }

  sendReset(error: Error): void {
    this.socket.abort(error)
  }

  sendPause(): void {
    this.socket.pause()
  }

  sendResume(): void {
    this.socket.resume()
  }
}

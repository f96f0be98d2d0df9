import { MAX_FRAME_BYTES, type Message, type MessageOf, message } from '#overlay/messages'
import { decode, encode, expect, Malformed, Nicknames } from '#overlay/shape'
import type { Connection, Logger, Traffic } from '../ports/environment.ts'
import { Deflater, type Effort, Inflater } from './compression.ts'

/** A message beyond the first size goes in fragments, of which only a few are on their way at a time. */
const FRAGMENT = { from: 256 * 1024, bytes: 32 * 1024, inFlight: 16 }
/** Of one message, and of all that wait behind it. A vector of a million origins takes 14 MB. */
const MAX_WAITING_BYTES = 128 * 2 ** 20

/** A connection that speaks messages. A peer that breaks the protocol closes its own channel, and no more. */
export class Channel {
  onMessage: (message: Message) => void = () => {}
  /** Called once, whichever side closes. */
  onClose: (reason: string) => void = () => {}
  /** Called for each frame, also for those that are only part of a message. */
  onFrame: (kind: Message['kind']) => void = () => {}
  /** How hard to compress, if the peer can inflate. */
  effort: Effort = 'none'
  isOpen = true
  /** The peer's, once it has greeted. */
  revision = 0
  /** Encoded messages that wait, in order, behind one that is going out in fragments. */
  readonly #outbox: Uint8Array[] = []
  #outboxBytes = 0
  /** How much of the first has gone. */
  #sentBytes = 0
  #unacknowledged = 0
  #fragments: Uint8Array[] = []
  #fragmentBytes = 0
  readonly #sentNames = new Nicknames()
  readonly #receivedNames = new Nicknames()
  readonly #deflater = new Deflater()
  readonly #inflater = new Inflater(FRAGMENT.from)

  constructor(
    readonly connection: Connection,
    private readonly traffic: Traffic,
    private readonly logger: Logger,
  ) {
    connection.listen(
      (frame) => this.#receive(frame),
      () => this.close('connection lost'),
    )
  }

  send(outgoing: Message | undefined): void {
    if (!outgoing || !this.isOpen) return
    const frame = encode(message, outgoing, this.#sentNames)
    if (this.#outbox.length === 0 && frame.length <= (this.revision ? FRAGMENT.from : MAX_FRAME_BYTES)) {
      this.#transmit(frame)
      return
    }
    this.#outboxBytes += frame.length
    if (this.revision && this.#outboxBytes <= MAX_WAITING_BYTES) {
      this.#outbox.push(frame)
      this.#drain()
      return
    }
    const advice = this.revision ? '' : ' Upgrade that node.'
    this.logger.warn({ kind: outgoing.kind }, `A peer cannot take a message of this size; closing its link.${advice}`)
    this.close('message too large')
  }

  close(reason: string): void {
    if (!this.isOpen) return
    this.isOpen = false
    this.connection.close()
    this.onClose(reason)
  }

  /** Closes the channel if `error` is the peer's fault, and throws it if it is ours. */
  reject(error: unknown): void {
    if (!(error instanceof Malformed)) throw error
    this.logger.warn({ cause: error.message }, 'a peer broke the protocol; closing its link')
    this.close('protocol error')
  }

  #transmit(plain: Uint8Array): void {
    const frame = this.revision ? this.#deflater.pack(plain, this.effort) : plain
    this.traffic.sentBytes += frame.length
    this.connection.send(frame)
  }

  #drain(): void {
    for (let [next] = this.#outbox; next; [next] = this.#outbox) {
      if (next.length <= FRAGMENT.from) {
        this.#transmit(next)
      } else {
        if (this.#unacknowledged >= FRAGMENT.inFlight) return
        const bytes = next.subarray(this.#sentBytes, this.#sentBytes + FRAGMENT.bytes)
        this.#sentBytes += bytes.length
        this.#unacknowledged++
        this.#transmit(encode(message, { kind: 'fragment', bytes, isLast: this.#sentBytes === next.length }))
        if (this.#sentBytes < next.length) continue
      }
      this.#outbox.shift()
      this.#outboxBytes -= next.length
      this.#sentBytes = 0
    }
  }

  #receive(frame: Uint8Array): void {
    if (!this.isOpen) return
    this.traffic.receivedBytes += frame.length
    try {
      const received = decode(message, this.#inflater.unpack(frame), this.#receivedNames)
      this.onFrame(received.kind)
      if (received.kind === 'fragment') this.#assemble(received)
      else if (received.kind === 'fragmentAck') this.#acknowledged()
      else this.onMessage(received)
    } catch (error) {
      this.reject(error)
    }
  }

  #assemble({ bytes, isLast }: MessageOf<'fragment'>): void {
    this.#fragmentBytes += bytes.length
    expect(bytes.length > 0 && this.#fragmentBytes <= MAX_WAITING_BYTES, 'a smaller message')
    this.#fragments.push(bytes)
    // Past the outbox, or two large messages that cross would wait for each other.
    this.#transmit(encode(message, { kind: 'fragmentAck' }))
    if (!isLast) return
    const whole = Buffer.concat(this.#fragments)
    this.#fragments = []
    this.#fragmentBytes = 0
    this.onMessage(decode(message, whole, this.#receivedNames))
  }

  #acknowledged(): void {
    expect(this.#unacknowledged-- > 0, 'a fragment before its ack')
    this.#drain()
  }
}

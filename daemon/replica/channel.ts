import { type Message, message } from '#overlay/messages'
import { decode, encode, Malformed, Nicknames } from '#overlay/shape'
import type { Connection, Logger } from './environment.ts'

export interface Traffic {
  sentBytes: number
  receivedBytes: number
}

/** A connection that speaks messages. A peer that breaks the protocol closes its own channel, and no more. */
export class Channel {
  onMessage: (message: Message) => void = () => {}
  /** Called once, whichever side closes. */
  onClose: (reason: string) => void = () => {}
  isOpen = true
  readonly #sentNames = new Nicknames()
  readonly #receivedNames = new Nicknames()

  constructor(
    private readonly connection: Connection,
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
    this.traffic.sentBytes += frame.length
    this.connection.send(frame)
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

  #receive(frame: Uint8Array): void {
    if (!this.isOpen) return
    this.traffic.receivedBytes += frame.length
    try {
      this.onMessage(decode(message, frame, this.#receivedNames))
    } catch (error) {
      this.reject(error)
    }
  }
}

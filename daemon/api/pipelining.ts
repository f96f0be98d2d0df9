import type { IncomingMessage, ServerResponse } from 'node:http'
import { Refusal } from '#crdt/errors'
import { whenOver } from './connection.ts'

/** Beyond the first size a request is refused. Even that must wait in memory, so beyond the second it is cut off. */
const HEAD_BYTES = { served: 8 * 2 ** 20, answered: 32 * 2 ** 20 }
const WAIT_MS = 30_000

/** Bounds the requests that were sent before the one ahead of them on their connection had its answer. */
export class Pipelining {
  #headBytes = 0

  /** Says no if it has closed the connection. */
  admit(incoming: IncomingMessage, outgoing: ServerResponse, headBytes: number): boolean {
    const { socket } = incoming
    if (this.#headBytes > HEAD_BYTES.answered) socket.destroy()
    if (socket.destroyed) return false
    this.#headBytes += headBytes
    const overdue = setTimeout(() => outgoing.socket ?? socket.destroy(), WAIT_MS)
    whenOver(incoming, outgoing, () => {
      this.#headBytes -= headBytes
      clearTimeout(overdue)
    })
    return true
  }

  checkRoom(): void {
    if (this.#headBytes <= HEAD_BYTES.served) return
    throw new Refusal(
      'overloaded',
      'Too many pipelined requests are waiting on this node. Read their replies, and retry.',
    )
  }
}

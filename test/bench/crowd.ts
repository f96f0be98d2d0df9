import { once } from 'node:events'
import { type IncomingMessage, request } from 'node:http'
import { connect, type Socket } from 'node:net'
import type { Node } from '../cluster/harness.ts'

/** Clients that crowd one node, and the answers that they got. */
export class Crowd {
  readonly #sockets: Socket[] = []

  constructor(
    readonly node: Node,
    /** How many of each status, or of each way for a connection to fail. */
    private readonly answers: Record<string, number>,
  ) {}

  /** Sends a request `width` times at once, in each of `rounds`, and reads the replies. */
  async send(width: number, rounds: number, method: string, path: string, body?: string | Buffer, headers = {}) {
    const bytes = typeof body === 'string' ? Buffer.from(body) : body
    for (let round = 0; round < rounds; round++) {
      await Promise.all(Array.from({ length: width }, () => this.one(method, path, bytes, headers)))
    }
  }

  async one(method: string, path: string, body?: string | Buffer, headers = {}): Promise<void> {
    const all = { 'Content-Type': 'application/json', ...headers }
    const sent = request(this.node.api + path, { method, headers: all, agent: false }).on('error', () => {})
    try {
      const [reply] = (await once(sent.end(body), 'response')) as [IncomingMessage]
      await once(reply.resume(), 'end')
      this.#note(String(reply.statusCode))
    } catch (error: any) {
      this.#note(error.code)
    }
  }

  /** Opens `count` connections. Each sends its `text`, and then reads no further than a status line. */
  async stall(count: number, text: (index: number) => string): Promise<void> {
    for (let index = 0; index < count; index++) {
      const socket = connect(Number(new URL(this.node.api).port), '127.0.0.1').on('error', () => {})
      this.#sockets.push(socket)
      socket.once('data', (chunk) => {
        socket.pause()
        this.#note(chunk.toString('latin1', 9, 12))
      })
      await new Promise((resolve) => socket.write(text(index), resolve))
    }
  }

  leave(): void {
    for (const socket of this.#sockets.splice(0)) socket.destroy()
  }

  #note(answer: string): void {
    this.answers[answer] = (this.answers[answer] ?? 0) + 1
  }
}

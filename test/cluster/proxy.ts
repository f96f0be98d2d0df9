import { once } from 'node:events'
import { type AddressInfo, connect, createServer, type Socket } from 'node:net'

/** Forwards TCP on loopback, and counts the bytes in both directions. */
export class CountingProxy {
  address = ''
  target = ''
  bytes = 0
  /** Drops the next reply and breaks its connection, as if it had been lost on the way. */
  loseNextReply = false
  readonly #sockets = new Set<Socket>()
  readonly #server = createServer()

  static async to(target: string): Promise<CountingProxy> {
    const proxy = new CountingProxy()
    proxy.target = target
    const [host, port] = target.replace('http://', '').split(':')
    proxy.#server.on('connection', (near) => {
      const far = connect(Number(port), host)
      proxy.#forward(near, far, false)
      proxy.#forward(far, near, true)
    })
    await once(proxy.#server.listen(0, '127.0.0.1'), 'listening')
    proxy.address = `127.0.0.1:${(proxy.#server.address() as AddressInfo).port}`
    return proxy
  }

  close(): void {
    this.#server.close()
    for (const socket of this.#sockets) socket.destroy()
  }

  #forward(from: Socket, to: Socket, isReply: boolean): void {
    this.#sockets.add(from.setNoDelay())
    from.on('error', () => {}).on('close', () => to.end())
    from.on('data', (chunk) => {
      this.bytes += chunk.length
      if (!(isReply && this.loseNextReply)) return void to.write(chunk)
      this.loseNextReply = false
      to.destroy()
    })
  }
}

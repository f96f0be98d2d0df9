import { once } from 'node:events'
import { type AddressInfo, connect, createServer, type Socket } from 'node:net'
import { parseAddress } from '#daemon/network/address'
import { Libp2pNetwork } from '#daemon/network/libp2p-network'
import { type Message, message } from '#overlay/messages'
import { decode, encode, Nicknames } from '#overlay/shape'
import { ownLoopbackHost } from '../cluster/harness.ts'
import type { Dice } from '../sim/random.ts'

const ANSWER_MS = 10_000
/** The callers are a fleet of this many devices, each of which has restarted since its last call. */
const DEVICES = 50

/** Opens a TCP connection and closes it once the node has spoken, as uptime monitors do. Some send a request first. */
export async function knock(address: string, speaks: boolean): Promise<void> {
  const socket = connect(parseAddress(address)!)
  if (speaks) socket.write(`HEAD / HTTP/1.1\r\nHost: ${address}\r\n\r\n`)
  await new Promise((resolve, reject) => {
    socket.on('data', resolve).on('error', reject)
    socket.on('close', () => reject(new Error('it closed the connection without a word')))
    socket.setTimeout(ANSWER_MS, () => reject(new Error('it says nothing')))
  }).finally(() => socket.destroy())
}

/** A member of the cluster that only dials out, and hangs up as soon as it has become a neighbour. */
export class Greeter {
  private constructor(
    private readonly network: Libp2pNetwork,
    private readonly dice: Dice,
  ) {}

  static async start(clusterKey: string, dice: Dice): Promise<Greeter> {
    return new Greeter(await Libp2pNetwork.start(clusterKey, undefined), dice)
  }

  async greet(address: string): Promise<void> {
    const connection = await this.network.dial([address])
    const id = `device-${this.dice.below(DEVICES)}`
    const member = { id, name: id, peer: this.dice.id(), region: 'default', addresses: [] }
    const hello: Message = { kind: 'hello', intent: 'low', member, degree: { all: 0, random: 0 } }
    const timer = setTimeout(() => connection.close(), ANSWER_MS)
    try {
      const frame = await new Promise<Uint8Array>((resolve, reject) => {
        connection.listen(resolve, () => reject(new Error('no welcome came')))
        connection.send(encode(message, hello, new Nicknames()))
      })
      const answer = decode(message, frame, new Nicknames())
      if (answer.kind !== 'welcome' || !answer.accepted) throw new Error('the greeting was refused')
    } finally {
      clearTimeout(timer)
      connection.close()
    }
  }

  stop(): Promise<void> {
    return this.network.stop()
  }
}

/** Stands before a node's peer port, so that the links to it can be cut. */
export class Relay {
  address = ''
  /** The peer port, once the node has one. */
  target: string | undefined
  readonly #sockets = new Set<Socket>()
  readonly #server = createServer((near) => this.#forward(near))

  static async at(host: string): Promise<Relay> {
    const relay = new Relay()
    await once(relay.#server.listen(0, host), 'listening')
    relay.address = `${host}:${(relay.#server.address() as AddressInfo).port}`
    return relay
  }

  cut(): void {
    for (const socket of this.#sockets) socket.destroy()
  }

  close(): void {
    this.#server.close()
    this.cut()
  }

  #forward(near: Socket): void {
    if (!this.target) return void near.destroy()
    const far = connect(parseAddress(this.target)!)
    for (const [from, to] of [
      [near, far],
      [far, near],
    ] as const) {
      this.#sockets.add(from.setNoDelay())
      from.on('error', () => {}).pipe(to)
      from.on('close', () => {
        this.#sockets.delete(from)
        to.destroySoon()
      })
    }
  }
}

/** Each has a host of its own, so that nothing can be given the same port in the meantime. */
export async function freeAddress(): Promise<string> {
  const host = ownLoopbackHost()
  const server = createServer()
  await once(server.listen(0, host), 'listening')
  const { port } = server.address() as AddressInfo
  await once(server.close(), 'close')
  return `${host}:${port}`
}

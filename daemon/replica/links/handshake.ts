import { messageOf } from '#crdt/errors'
import type { Message, MessageOf } from '#overlay/messages'
import { expect } from '#overlay/shape'
import { BrokenDial, type Connection, type Environment, type Traffic } from '../ports/environment.ts'
import { Channel } from './channel.ts'

/** On a slow link it is longer: this many times what the connection took to open. */
const GREETING = { ms: 5000, handshakes: 3 }

export interface Greeted<Kind extends Message['kind']> {
  readonly channel: Channel
  readonly greeting: MessageOf<Kind>
  /** How long the greeting took to come. */
  readonly waitedMs: number
}

export type AnyGreeted = Greeted<'hello'> | Greeted<'welcome'>

/**
 * The first message of each side of a connection. Outcomes are called back rather than promised, so that
 * the next frame finds its link in place.
 */
export class Handshakes {
  readonly #pending = new Set<Channel>()
  #stopped = false

  constructor(
    private readonly env: Environment,
    private readonly traffic: Traffic,
  ) {}

  accept(onHello: (hello: Greeted<'hello'>) => void): void {
    this.env.network.accept((connection) => this.#await(connection, 'hello', onHello, () => {}))
  }

  dial(
    addresses: readonly string[],
    /** Gives nothing if the connection is no longer wanted. */
    hello: () => MessageOf<'hello'> | undefined,
    onWelcome: (welcome: Greeted<'welcome'>) => void,
    onFailure: (reason: string, hasCost: boolean) => void,
  ): void {
    const fail = (reason: string, hasCost = true): void => {
      if (!this.#stopped) onFailure(reason, hasCost)
    }
    this.env.network.dial(addresses).then(
      (connection) => {
        const [channel, greeting] = [this.#await(connection, 'welcome', onWelcome, fail), hello()]
        if (greeting) channel.send(greeting)
        else channel.close('it has called us meanwhile')
      },
      (error) => fail(messageOf(error), error instanceof BrokenDial),
    )
  }

  stop(): void {
    this.#stopped = true
    for (const channel of this.#pending) channel.close('stopping')
  }

  #await<Kind extends 'hello' | 'welcome'>(
    connection: Connection,
    kind: Kind,
    onGreeted: (greeted: Greeted<Kind>) => void,
    onFailure: (reason: string) => void,
  ): Channel {
    const { clock, logger } = this.env
    const channel = new Channel(connection, this.traffic, logger)
    const startedAt = clock.now()
    const waitMs = Math.max(GREETING.ms, GREETING.handshakes * connection.handshakeMs)
    const cancel = clock.after(waitMs, () => channel.close(`no ${kind} came`))
    const finish = (): void => {
      cancel()
      this.#pending.delete(channel)
    }
    this.#pending.add(channel)
    channel.onClose = (reason) => {
      finish()
      onFailure(reason)
    }
    channel.onMessage = (message) => {
      expect(message.kind === kind, `a ${kind}`)
      finish()
      channel.onClose = () => {}
      channel.revision = (message as MessageOf<'hello' | 'welcome'>).revision ?? 0
      onGreeted({ channel, greeting: message as MessageOf<Kind>, waitedMs: clock.now() - startedAt })
    }
    if (this.#stopped) channel.close('stopping')
    return channel
  }
}

import '../system/compat.ts'
import { lookup } from 'node:dns/promises'
import { once } from 'node:events'
import { type AddressInfo, connect, createServer, isIP, type Server, type Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import { noise } from '@chainsafe/libp2p-noise'
import { yamux } from '@chainsafe/libp2p-yamux'
import type {
  Libp2p,
  Connection as Libp2pConnection,
  MessageStreamDirection,
  Stream,
  Upgrader,
} from '@libp2p/interface'
import { BlackHoleDatastore } from 'datastore-core/black-hole'
import { createLibp2p } from 'libp2p'
import { messageOf } from '#crdt/errors'
import { WIRE_VERSION } from '#overlay/messages'
import { BrokenDial, type Connection, type Network, type Traffic } from '../replica/ports/environment.ts'
import { errorCode } from '../system/failure.ts'
import { type Endpoint, type HostPort, parseEndpoint } from './address.ts'
import { Carried, trafficOf } from './carried.ts'
import { MAX_PEER_SOCKETS } from './descriptors.ts'
import { Pnet } from './pnet.ts'
import { HANDSHAKE_MS, Sockets } from './sockets.ts'
import { StreamConnection } from './stream-connection.ts'

const PROTOCOL = `/coppice/${WIRE_VERSION}`

/** Finds the addresses of a host name. */
export type Resolver = (host: string) => Promise<string[]>

const systemResolver: Resolver = async (host) => (await lookup(host, { all: true })).map(({ address }) => address)

/**
 * libp2p over TCP or WebSockets, inside pnet, under Noise, with yamux.
 *
 * Its key pair is new at each start. The cluster key is what admits a node, and libp2p refuses to connect two
 * holders of one key pair, which would keep a cloned device from ever replicating with its original.
 */
export class Libp2pNetwork implements Network {
  /** The TCP port that was bound, if any. */
  port: number | undefined
  #onConnection: (connection: Connection) => void = (connection) => connection.close()
  #isStopping = false
  readonly #servers: Server[] = []
  /** A connection has no other field in common with what it was made from. */
  readonly #byTimeline = new WeakMap<object, Socket>()

  private constructor(
    private readonly node: Libp2p<{ getUpgrader: () => Upgrader }>,
    private readonly pnet: Pnet,
    private readonly sockets: Sockets,
    private readonly resolve: Resolver,
  ) {}

  /** Without an address it only dials out, until it is told to `listen`. */
  static async start(clusterKey: string, address?: HostPort, resolve = systemResolver): Promise<Libp2pNetwork> {
    const sockets = new Sockets()
    const pnet = new Pnet(Buffer.from(clusterKey, 'hex'), (carried) => sockets.showedKey((carried as Carried).tcp))
    const node = await createLibp2p({
      start: false,
      services: {
        getUpgrader: (components: { upgrader: Upgrader }) => () => components.upgrader,
        listConnectionsQuickly,
      },
      connectionProtector: () => pnet,
      connectionEncrypters: [noise()],
      // Heartbeats do the work of both kinds of ping.
      streamMuxers: [yamux({ enableKeepAlive: false })],
      connectionMonitor: { enabled: false },
      // libp2p would keep a record of every key pair that it has met. Nothing here reads them.
      datastore: new BlackHoleDatastore(),
      // The defaults turn away a fleet that joins at once from behind one address, let strangers crowd out members,
      // and end a handshake that is only slow.
      connectionManager: {
        inboundConnectionThreshold: Number.POSITIVE_INFINITY,
        maxIncomingPendingConnections: MAX_PEER_SOCKETS,
        maxConnections: 2 * MAX_PEER_SOCKETS,
        inboundUpgradeTimeout: HANDSHAKE_MS,
        inboundStreamProtocolNegotiationTimeout: HANDSHAKE_MS,
        outboundStreamProtocolNegotiationTimeout: HANDSHAKE_MS,
      },
    })
    const network = new Libp2pNetwork(node, pnet, sockets, resolve)
    await node.handle(PROTOCOL, (stream, connection) => network.#onConnection(network.#frame(connection, stream)))
    await node.start()
    if (address) await network.listen(address)
    return network
  }

  get traffic(): Traffic {
    return this.sockets.traffic
  }

  get wastedBytes(): number {
    return this.sockets.wastedBytes
  }

  /** Binds an IP address, and returns the port. After a failure it may be called again. */
  async listen(address: HostPort, maxSockets = MAX_PEER_SOCKETS): Promise<number> {
    const server = createServer({ noDelay: true })
    this.port = await this.#bind(server, address, maxSockets, (tcp) => this.#answer(tcp, tcp))
    return this.port
  }

  /** The same for WebSockets. The two ports share `maxSockets`. */
  async listenWebSockets(address: HostPort, maxSockets = MAX_PEER_SOCKETS): Promise<number> {
    const { webSocketServer } = await import('./websocket.ts')
    const server = webSocketServer((tcp, stream) => this.#answer(tcp, stream))
    return this.#bind(server, address, maxSockets, () => {})
  }

  accept(handler: (connection: Connection) => void): void {
    this.#onConnection = handler
  }

  async dial(addresses: readonly string[]): Promise<Connection> {
    let failure: unknown = new Error('no usable address')
    const tried: Socket[] = []
    for (const endpoint of addresses.map(parseEndpoint)) {
      if (!endpoint) continue
      // Names are resolved at every dial, since they may move.
      const hosts = isIP(endpoint.host)
        ? [endpoint.host]
        : await this.resolve(endpoint.host).catch((error) => {
            failure = error
            return []
          })
      for (const host of hosts) {
        try {
          return await this.#connect(endpoint, host, tried)
        } catch (error) {
          failure = error
        }
      }
    }
    throw new (tried.some(({ bytesRead }) => bytesRead > 0) ? BrokenDial : Error)(describe(failure))
  }

  async stop(): Promise<void> {
    this.#isStopping = true
    for (const server of this.#servers) server.close()
    // In this order, links close after what was sent on them.
    await this.sockets.close(Promise.resolve(this.node.stop()))
  }

  async #bind(server: Server, at: HostPort, maxSockets: number, onSocket: (tcp: Socket) => void): Promise<number> {
    this.#checkRunning()
    server.on('connection', (tcp: Socket) => (this.sockets.admit(tcp, maxSockets) ? onSocket(tcp) : tcp.destroy()))
    // Like the API's, a socket on [::] takes IPv4 too.
    await once(server.listen({ ...at, ipv6Only: false, backlog: MAX_PEER_SOCKETS }), 'listening')
    // Out of descriptors, a call cannot be accepted. The caller tries again.
    this.#servers.push(server.on('error', () => {}))
    return (server.address() as AddressInfo).port
  }

  #answer(tcp: Socket, stream: Duplex): void {
    const carried = this.#carry(tcp, stream, 'inbound')
    this.node.services
      .getUpgrader()
      .upgradeInbound(carried, { signal: closingOf(tcp) })
      .catch((error) => carried.abort(error))
  }

  async #connect({ host, port, url }: Endpoint, ip: string, tried: Socket[]): Promise<Connection> {
    const webSockets = url === undefined ? undefined : await import('./websocket.ts')
    this.#checkRunning()
    const tcp = connect({ host: ip, port, noDelay: true })
    this.sockets.add(tcp)
    tried.push(tcp)
    const signal = closingOf(tcp)
    let carried: Carried | undefined
    try {
      await once(tcp, 'connect', { signal })
      const stream = url && webSockets ? await webSockets.openWebSocket(tcp, url, host) : tcp
      carried = this.#carry(tcp, stream, 'outbound')
      const connection = await this.node.services.getUpgrader().upgradeOutbound(carried, { signal })
      return this.#frame(connection, await connection.newStream(PROTOCOL, { signal }))
    } catch (error) {
      const cause = tcp.errored ?? error
      tcp.destroy()
      // Under the wrong key, pnet turns the handshake into noise, which fails in many ways or just stalls.
      if (!carried || !this.pnet.isInDoubt(carried))
        throw (error as Error).name === 'InvalidPeerIdError' ? error : cause
      throw new Error(
        'it answers, but the handshake fails, most likely because it has another cluster key, or is swamped. If that lasts, check the invite',
      )
    }
  }

  #carry(tcp: Socket, stream: Duplex, direction: MessageStreamDirection): Carried {
    const carried = new Carried(tcp, stream, direction, this.node.logger.forComponent('coppice'))
    this.#byTimeline.set(carried.timeline, tcp)
    return carried
  }

  #frame(connection: Libp2pConnection, stream: Stream): Connection {
    const tcp = this.#byTimeline.get(connection.timeline) as Socket
    return new StreamConnection(connection, stream, () => trafficOf(tcp), this.sockets.established(tcp))
  }

  #checkRunning(): void {
    if (this.#isStopping) throw new Error('this node is stopping')
  }
}

type Connections = Pick<Libp2p, 'getConnections'> & { getConnectionsMap(): { values(): Iterable<Libp2pConnection[]> } }

/** libp2p lists all connections twice for each caller, in a time that grows with the square of their number. */
function listConnectionsQuickly({ connectionManager: manager }: { connectionManager: Connections }): void {
  const ofPeer = manager.getConnections.bind(manager)
  manager.getConnections = (peer) => (peer ? ofPeer(peer) : [...manager.getConnectionsMap().values()].flat())
}

function closingOf(tcp: Socket): AbortSignal {
  const controller = new AbortController()
  tcp.once('close', () => controller.abort(BROKEN))
  return controller.signal
}

/** One for all, since making an error costs more than the rest of a short call. */
const BROKEN = new Error('the connection broke during the handshake')

/** The errors say where a dial broke off, which tells the likely cause. */
function describe(error: unknown): string {
  const name = error instanceof Error ? error.name : ''
  const [, status] = /^Unexpected server response: (\d+)/.exec(messageOf(error)) ?? []
  if (errorCode(error) === 'ECONNREFUSED') return 'nothing listens there'
  if (name === 'InvalidPeerIdError') return "that is this node's own address"
  if (name === 'UnsupportedProtocolError') return 'it runs a Coppice with another wire version'
  if (status)
    return `it answers with HTTP ${status}, not a WebSocket. Check that the proxy passes upgrades on to --listen-ws`
  if (/^ERR_SSL|^EPROTO/.test(errorCode(error) ?? ''))
    return 'it does not speak TLS there. Check the port, or use ws://'
  if (/CERT|SIGNATURE/.test(errorCode(error) ?? '')) {
    return `its certificate is refused (${messageOf(error)}). Check the clock and the name; NODE_EXTRA_CA_CERTS adds an authority`
  }
  return name === 'TimeoutError' ? 'no answer' : messageOf(error)
}

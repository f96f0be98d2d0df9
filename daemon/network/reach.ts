import { isIP } from 'node:net'
import { type Endpoint, formatAddress, type HostPort, isLoopback, isWildcard, reachableAt } from './address.ts'
import type { Listening } from './listening.ts'

/** Where a node can be reached at this moment. That changes as the machine's addresses come and go. */
export class Reach {
  readonly #listenings: readonly Listening[]

  constructor(
    private readonly config: { readonly announce: readonly Endpoint[]; readonly tls: object | undefined },
    private readonly api: Listening,
    /** Absent on a node that only dials out. */
    private readonly peers: Listening | undefined,
    private readonly webSockets?: Listening,
  ) {
    this.#listenings = [api, peers ?? [], webSockets ?? []].flat()
  }

  /** The TCP port for peers, as it is bound. */
  get listensAt(): HostPort | undefined {
    return this.peers?.bound
  }

  /** For commands on this machine. */
  get localApi(): string {
    const { host, port } = this.api.bound ?? this.api.wanted
    return this.#url({ host: isWildcard(host) ? '127.0.0.1' : host, port })
  }

  /** Why it does not listen on all that it should. */
  get problems(): string[] {
    return this.#listenings.flatMap(({ problem }) => problem ?? [])
  }

  /** Tries again to listen on the addresses that were missing. */
  async retry(): Promise<void> {
    await Promise.all(this.#listenings.map((listening) => listening.attempt()))
  }

  /** What to tell the other nodes. */
  announced(): { addresses: string[]; api: string | undefined } {
    const { announce } = this.config
    const [ports = [], webPorts = []] = [this.peers, this.webSockets].map(
      (each) => each?.bound && reachableAt(each.bound),
    )
    const own: Endpoint[] = [...ports, ...webPorts.map((at) => ({ ...at, url: `ws://${formatAddress(at)}` }))]
    // URLs come last on the wire too.
    const addresses = announce.length > 0 ? announce.toSorted((a, b) => Number(!!a.url) - Number(!!b.url)) : own
    return { addresses: addresses.map(formatAddress), api: this.#publicApi(addresses.map(({ host }) => host)) }
  }

  /** The URL that other nodes may point clients to. One on loopback only helps if the peers are there too. */
  #publicApi(peerHosts: readonly string[]): string | undefined {
    const { bound } = this.api
    if (!bound) return undefined
    if (isLoopback(bound.host)) return peerHosts.length > 0 && peerHosts.every(isLoopback) ? this.localApi : undefined
    if (!isWildcard(bound.host)) return this.#url(bound)
    const shared = peerHosts.find((host) => !isLoopback(host) && (bound.host === '::' || isIP(host) !== 6))
    const host = shared ?? reachableAt(bound)[0]?.host
    return host && this.#url({ host, port: bound.port })
  }

  #url(address: HostPort): string {
    return `${this.config.tls ? 'https' : 'http'}://${formatAddress(address)}`
  }
}

import { BlockList, isIP, SocketAddress } from 'node:net'
import { networkInterfaces } from 'node:os'

export interface HostPort {
  readonly host: string
  readonly port: number
}

/** Where to dial a peer: a TCP port, or with `url` a WebSocket there. */
export interface Endpoint extends HostPort {
  readonly url?: string
}

const HOST_PORT = /^(?:\[([\da-f:.]+)\]|([\w.-]+)):(\d{1,5})$/i
const MAX_ANNOUNCED = 8
const MAX_URL_LENGTH = 256

const loopback = new BlockList()
loopback.addSubnet('127.0.0.0', 8)
loopback.addAddress('::1', 'ipv6')

export function parseAddress(text: string): HostPort | undefined {
  const [, bracketed, plain, port] = HOST_PORT.exec(text) ?? []
  const host = bracketed ?? plain
  if (host === undefined || Number(port) > 65_535 || (bracketed && isIP(bracketed) !== 6)) return undefined
  // One spelling for each IPv6 address, so that [::0] is known for the wildcard.
  return { host: bracketed ? new SocketAddress({ address: host, family: 'ipv6' }).address : host, port: Number(port) }
}

/** HOST:PORT, or a `ws://` or `wss://` URL. One with a password would spread to every node and log, so it is none. */
export function parseEndpoint(text: string): Endpoint | undefined {
  if (!/^wss?:\/\//i.test(text)) return parseAddress(text)
  if (text.length > MAX_URL_LENGTH || !URL.canParse(text)) return undefined
  const { protocol, hostname, port, pathname, origin, href } = new URL(text)
  const address = parseAddress(`${hostname}:${port || (protocol === 'wss:' ? 443 : 80)}`)
  return address && href === origin + pathname ? { ...address, url: pathname === '/' ? origin : href } : undefined
}

export function formatAddress({ host, port, url }: Endpoint): string {
  if (url) return url
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`
}

export function isLoopback(host: string): boolean {
  const family = isIP(host)
  return family === 0 ? host.toLowerCase() === 'localhost' : loopback.check(host, family === 6 ? 'ipv6' : 'ipv4')
}

export function isWildcard(host: string): boolean {
  return host === '0.0.0.0' || host === '::'
}

/** The addresses at which others can reach a socket that listens at `address`. */
export function reachableAt(address: HostPort): HostPort[] {
  if (!isWildcard(address.host)) return [address]
  const hosts = Object.values(networkInterfaces())
    .flatMap((entries) => entries ?? [])
    // An IPv6 address with a scope means nothing without the name of an interface.
    .filter(({ family, scopeid }) => family === 'IPv4' || (address.host === '::' && !scopeid))
    // The loopback interface comes last: beside 127.0.0.1 it may hold a router's address, or one that others share.
    .sort((a, b) => Number(a.internal) - Number(b.internal))
    .map((entry) => entry.address)
    .filter((host) => !isLoopback(host))
  const announced = hosts.length > 0 ? [...new Set(hosts)].slice(0, MAX_ANNOUNCED) : ['127.0.0.1']
  return announced.map((host) => ({ host, port: address.port }))
}

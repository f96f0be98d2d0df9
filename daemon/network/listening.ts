import { messageOf } from '#crdt/errors'
import { Failure } from '../failure.ts'
import { formatAddress, type HostPort, isLoopback, isWildcard, parseAddress, reachableAt } from './address.ts'

/** The URL that other nodes may point clients to. One on loopback only helps if the peers are there too. */
export function publicApi(api: HostPort, url: string, addresses: readonly string[]): string | undefined {
  const hosts = addresses.flatMap((address) => parseAddress(address)?.host ?? [])
  if (isLoopback(api.host)) return hosts.length > 0 && hosts.every(isLoopback) ? url : undefined
  const { protocol, port } = new URL(url)
  const host = isWildcard(api.host) ? (hosts.find((each) => !isLoopback(each)) ?? reachableAt(api)[0]?.host) : api.host
  return host && `${protocol}//${formatAddress({ host, port: Number(port || api.port) })}`
}

/** Makes a handler that puts the failure to bind `address` into words. */
export function cannotListen(flag: string, address: HostPort | undefined): (error: unknown) => never {
  return (error) => {
    if (!address) throw error
    // libp2p passes on the system's code only inside its message.
    const causes: Record<string, string> = {
      EADDRINUSE: 'the port is already in use',
      EADDRNOTAVAIL: 'this machine has no such address',
      EACCES: 'the port needs privileges',
      ENOTFOUND: 'that name is unknown',
    }
    const text = messageOf(error)
    const cause = Object.entries(causes).find(([code]) => text.includes(code))?.[1] ?? text.split('\n')[0]
    throw new Failure(
      'other',
      `Cannot listen on ${formatAddress(address)}: ${cause}. Choose another with ${flag} HOST:PORT.`,
    )
  }
}

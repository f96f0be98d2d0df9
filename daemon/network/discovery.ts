/** Finds members on the local network by multicast DNS. This module is loaded only with --discover. */

import { createHmac, hkdfSync, timingSafeEqual } from 'node:crypto'
import { createSocket, type Socket } from 'node:dgram'
import { networkInterfaces } from 'node:os'
import multicastDns from 'multicast-dns'
import { isOrigin } from '#crdt/dot'
import { messageOf } from '#crdt/errors'
import type { Logger } from '../replica/ports/environment.ts'
import { formatAddress, type HostPort, isLoopback, isWildcard, parseAddress } from './address.ts'

const SERVICE = '_coppice._tcp.local'
/** A node speaks when it or its address is new, and then ever more rarely, since multicast may be lost. */
const GAP_MS = { first: 1000, most: 60_000, alone: 5000 }
/** Questions that come closer than this share one answer. */
const ANSWER_MS = 1000
const PROOF_BYTES = 16
const MAX_RECORDS = 16

export interface Presence {
  /** The id of this run. Unlike the node's own, it tells a passer-by nothing. */
  readonly peer: string
  /** Absent on a node that only dials out. */
  readonly listensAt: HostPort | undefined
  readonly isAlone: boolean
}

/**
 * Each node says its run's id and its address, with an HMAC of both under a key derived from the cluster key. Others on
 * the network learn that some Coppice runs there. They cannot tell its cluster, or make a member dial elsewhere.
 */
export class Discovery {
  readonly #key: Buffer
  /** One for each of the machine's addresses, since a device without a default route has no default interface. */
  readonly #sockets = new Map<string, multicastDns.MulticastDNS>()
  #presence: Presence | undefined
  #speakAt = 0
  #gapMs = GAP_MS.first
  #answeredAt = Number.NEGATIVE_INFINITY
  #isAsked = false

  constructor(
    clusterKey: string,
    private readonly logger: Logger,
    private readonly onFound: (peer: string, address: string | undefined) => void,
    /** Why it cannot listen, or nothing once it can. */
    private readonly onProblem: (problem: string | undefined) => void,
  ) {
    this.#key = Buffer.from(hkdfSync('sha256', Buffer.from(clusterKey, 'hex'), '', 'coppice discovery', 32))
  }

  /** Follows the machine's addresses, and speaks when that is due. Call it every second or so. */
  update(presence: Presence): void {
    const now = performance.now()
    const hasMoved = this.#follow(addressesFor(presence.listensAt))
    const before = this.#presence
    this.#presence = presence
    if (hasMoved || presence.peer !== before?.peer || presence.listensAt !== before.listensAt) {
      this.#speakAt = now
      this.#gapMs = GAP_MS.first
    }
    if (presence.isAlone) this.#speakAt = Math.min(this.#speakAt, now + GAP_MS.alone)
    if (now >= this.#speakAt) {
      this.#speakAt = now + this.#gapMs
      this.#gapMs = Math.min(GAP_MS.most, 2 * this.#gapMs)
      this.#isAsked = true
      // An interface that was made anew with the same address shows only by this failing.
      for (const [ip, socket] of this.#sockets) {
        socket.query([{ name: SERVICE, type: 'PTR' }], (error) => error && this.#close(ip, socket))
      }
    }
    this.#answer()
  }

  stop(): void {
    this.#follow([])
  }

  /** Says whether an address has come. */
  #follow(ips: readonly string[]): boolean {
    for (const [ip, socket] of this.#sockets) if (!ips.includes(ip)) this.#close(ip, socket)
    const added = ips.filter((ip) => !this.#sockets.has(ip))
    for (const ip of added) this.#sockets.set(ip, this.#open(ip))
    return added.length > 0
  }

  /** If the address is still there, the next update opens another. */
  #close(ip: string, socket: multicastDns.MulticastDNS): void {
    socket.destroy()
    if (this.#sockets.get(ip) === socket) this.#sockets.delete(ip)
  }

  #open(ip: string): multicastDns.MulticastDNS {
    const udp = createSocket({ type: 'udp4', reuseAddr: true })
    const socket = multicastDns({ socket: udp, interface: ip, bind: '0.0.0.0' })
    screen(udp)
    socket.on('ready', () => this.onProblem(undefined))
    socket.on('warning', (error) => this.logger.debug({ cause: messageOf(error) }, 'discovery skipped a packet'))
    socket.on('error', (error) => {
      this.onProblem(`--discover cannot use UDP port 5353: ${messageOf(error)}. It keeps trying.`)
      this.#close(ip, socket)
    })
    socket.on('query', ({ questions = [] }) => {
      this.#isAsked ||= questions.some(({ name }) => name === SERVICE)
      this.#answer()
    })
    socket.on('response', ({ answers = [] }) => {
      for (const answer of answers) if (answer.type === 'TXT') this.#hear(answer.name, [answer.data].flat().map(String))
    })
    return socket
  }

  #answer(): void {
    const now = performance.now()
    if (!this.#isAsked || !this.#presence || now - this.#answeredAt < ANSWER_MS) return
    this.#isAsked = false
    this.#answeredAt = now
    const { peer, listensAt } = this.#presence
    const name = `${peer}.${SERVICE}`
    for (const [ip, socket] of this.#sockets) {
      const address = listensAt ? addressOn(ip, listensAt) : ''
      const data = [`address=${address}`, `proof=${this.#proof(peer, address).toString('base64url')}`]
      socket.respond([
        { name: SERVICE, type: 'PTR', ttl: 120, data: name },
        { name, type: 'TXT', ttl: 120, data },
      ])
    }
  }

  #hear(name: string, texts: readonly string[]): void {
    const field = (key: string): string => texts.find((text) => text.startsWith(key))?.slice(key.length) ?? ''
    const [peer, address] = [name.slice(0, -SERVICE.length - 1), field('address=')]
    const proof = Buffer.from(field('proof='), 'base64url')
    if (!name.endsWith(SERVICE) || !isOrigin(peer) || peer === this.#presence?.peer) return
    if (proof.length !== PROOF_BYTES || !timingSafeEqual(proof, this.#proof(peer, address))) return
    this.onFound(peer, parseAddress(address) && address)
  }

  #proof(peer: string, address: string): Buffer {
    return createHmac('sha256', this.#key).update(`${peer} ${address}`).digest().subarray(0, PROOF_BYTES)
  }
}

/** Keeps the decoder from all that is not ours. It can spend a second on a short packet that claims many records. */
function screen(udp: Socket): void {
  const decoders = udp.listeners('message')
  udp.removeAllListeners('message').on('message', (packet, from) => {
    if (packet.length < 12 || !packet.includes('_coppice')) return
    const records = [4, 6, 8, 10].reduce((sum, at) => sum + packet.readUInt16BE(at), 0)
    if (records <= MAX_RECORDS) for (const decode of decoders) decode(packet, from)
  })
}

/** Where those who hear us from `ip` can call, if anywhere. */
function addressOn(ip: string, listensAt: HostPort): string {
  if (isWildcard(listensAt.host)) return formatAddress({ ...listensAt, host: ip })
  return isLoopback(listensAt.host) === isLoopback(ip) ? formatAddress(listensAt) : ''
}

/**
 * The IPv4 addresses to speak from. A modem or a tunnel has no hardware address: it leads to no site, and may be the
 * metered link itself. Loopback serves a node that listens there, or has nothing else.
 */
function addressesFor(listensAt: HostPort | undefined): string[] {
  const all = Object.values(networkInterfaces())
    .flatMap((entries) => entries ?? [])
    .filter(({ family }) => family === 'IPv4')
  const bound = all.filter(({ address }) => address === listensAt?.host && !isLoopback(address))
  const local = all.filter(({ internal, mac }) => !internal && mac !== '00:00:00:00:00:00')
  const ips = (bound.length > 0 ? bound : local).map(({ address }) => address)
  return ips.length === 0 || (listensAt && isLoopback(listensAt.host)) ? [...ips, '127.0.0.1'] : ips
}

/** Peers over WebSockets, for a hub behind a reverse proxy. This module is loaded only when it is needed. */

import { once } from 'node:events'
import { createServer } from 'node:http'
import { isIP, type Server, type Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import { connect as connectTls } from 'node:tls'
import { createWebSocketStream, WebSocket, WebSocketServer } from 'ws'

/** What it carries is encrypted, and so would not compress. A peer's largest write is one frame of the wire. */
const OPTIONS = { perMessageDeflate: false, maxPayload: 5 * 2 ** 20 }

/** Opens a WebSocket on a connected socket. A `wss:` one must show a certificate that this machine trusts. */
export async function openWebSocket(tcp: Socket, url: string, host: string): Promise<Duplex> {
  const secured = (): Socket => connectTls({ socket: tcp, host, ...(isIP(host) ? {} : { servername: host }) })
  const webSocket = new WebSocket(url, { ...OPTIONS, createConnection: url.startsWith('wss:') ? secured : () => tcp })
  // The peer speaks first, and its bytes may come with the reply.
  const stream = createWebSocketStream(webSocket).on('error', () => {})
  await once(webSocket, 'open')
  return stream
}

/** Takes WebSockets at any path. Each other request is told what this port is, which also suits a health check. */
export function webSocketServer(onStream: (tcp: Socket, stream: Duplex) => void): Server {
  const upgrades = new WebSocketServer({ ...OPTIONS, noServer: true, clientTracking: false })
  return createServer({ noDelay: true }, (_request, reply) => {
    reply.writeHead(426, { 'Content-Type': 'text/plain', Upgrade: 'websocket', Connection: 'close' })
    reply.end('This port takes Coppice peers over WebSockets. A proxy must pass on the Upgrade header.\n')
  }).on('upgrade', (request, socket, head) =>
    upgrades.handleUpgrade(request, socket, head, (webSocket) =>
      onStream(request.socket, createWebSocketStream(webSocket)),
    ),
  )
}

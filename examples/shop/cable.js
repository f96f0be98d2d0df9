import { connect, createServer } from 'node:net'
import { pipeline } from 'node:stream'

/** Stands in for a network: it forwards one port to another, until it is cut. */
export function cable(host, port, toPort) {
  const sockets = new Set()
  let isCut = false
  const server = createServer((near) => {
    if (isCut) return near.destroy()
    sockets.add(near)
    pipeline(near, connect(toPort, host), near, () => sockets.delete(near))
  })
  server.listen(port, host)
  return {
    cut() {
      isCut = true
      for (const socket of sockets) socket.destroy()
    },
    heal() {
      isCut = false
    },
  }
}

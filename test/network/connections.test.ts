import { randomBytes } from 'node:crypto'
import { noise } from '@chainsafe/libp2p-noise'
import { yamux } from '@chainsafe/libp2p-yamux'
import { preSharedKey } from '@libp2p/pnet'
import { tcp } from '@libp2p/tcp'
import { multiaddr } from '@multiformats/multiaddr'
import { createLibp2p } from 'libp2p'
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest'
import { Libp2pNetwork } from '#daemon/network/libp2p-network'
import { StreamConnection } from '#daemon/network/stream-connection'
import { WIRE_VERSION } from '#overlay/messages'
import { asker, call, closing, echo } from './sockets.ts'

const KEY = randomBytes(32).toString('hex')
let server: Libp2pNetwork

beforeAll(async () => {
  server = await Libp2pNetwork.start(KEY, { host: '127.0.0.1', port: 0 })
  server.accept(echo)
})
afterAll(() => server.stop())

test("libp2p's own pnet understands ours, wherever in a block a message ends", async () => {
  const node = await createLibp2p({
    transports: [tcp()],
    connectionProtector: preSharedKey({ psk: Buffer.from(`/key/swarm/psk/1.0.0/\n/base16/\n${KEY}`) }),
    connectionEncrypters: [noise()],
    streamMuxers: [yamux()],
  })
  onTestFinished(() => node.stop())
  const connection = await node.dial(multiaddr(`/ip4/127.0.0.1/tcp/${server.port}`))
  const ask = asker(
    new StreamConnection(connection, await connection.newStream(`/coppice/${WIRE_VERSION}`), () => server.traffic, 0),
  )
  for (const length of [...Array.from({ length: 130 }, (_, index) => index + 1), 200_000]) {
    const frame = randomBytes(length)
    expect(frame.equals(await ask(frame))).toBe(true)
  }
})

test('callers that never show the key do not keep a member out, however many wait', async () => {
  const member = await Libp2pNetwork.start(KEY)
  onTestFinished(() => member.stop())
  const link = asker(await member.dial([`127.0.0.1:${server.port}`]))
  const strangers = await Promise.all(
    Array.from({ length: 400 }, async (_, index) => {
      const socket = await call(server.port!)
      socket.write(randomBytes([0, 10, 24][index % 3]!))
      await Promise.race([new Promise((resolve) => socket.once('data', resolve)), closing(socket)])
      return socket
    }),
  )
  const newLink = asker(await member.dial([`127.0.0.1:${server.port}`]))
  for (const ask of [link, newLink]) expect(String(await ask(Buffer.from('hello')))).toBe('hello')
  for (const socket of strangers) socket.destroy()
})

test('a caller with another key is told the likely cause', async () => {
  const outsider = await Libp2pNetwork.start('00'.repeat(32))
  onTestFinished(() => outsider.stop())
  await expect(outsider.dial([`127.0.0.1:${server.port}`])).rejects.toThrow(/another cluster key/)
})

import { execFileSync } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, onTestFinished, test } from 'vitest'
import { parseEndpoint } from '#daemon/network/address'
import { Libp2pNetwork } from '#daemon/network/libp2p-network'
import { clusterForTest } from '../cluster/fixtures.ts'
import { ownLoopbackHost, until } from '../cluster/harness.ts'
import { NGINX, startNginx } from '../cluster/nginx.ts'
import { findProgram } from '../cluster/programs.ts'
import { long } from '../length.ts'
import { asker, call, echo } from './sockets.ts'

const MANUAL = readFileSync(join(import.meta.dirname, '../../docs/links.md'), 'utf8')

test.each([
  ['wss://Hub.Example.com', { host: 'hub.example.com', port: 443, url: 'wss://hub.example.com' }],
  ['ws://[::1]:8080/peers', { host: '::1', port: 8080, url: 'ws://[::1]:8080/peers' }],
  ['wss://user:secret@hub.example.com', undefined],
  ['wss://hub.example.com/?key=secret', undefined],
  ['https://hub.example.com', undefined],
  ['wss://', undefined],
])('the address %s is read as %j', (text, endpoint) => {
  expect(parseEndpoint(text)).toEqual(endpoint)
})

test('members speak over a WebSocket, and all others are told what is wrong', async () => {
  const key = randomBytes(32).toString('hex')
  const networks = await Promise.all([key, key, '00'.repeat(32)].map((each) => Libp2pNetwork.start(each)))
  onTestFinished(() => Promise.all(networks.map((network) => network.stop())).then(() => {}))
  const [server, member, outsider] = networks as [Libp2pNetwork, Libp2pNetwork, Libp2pNetwork]
  const address = `127.0.0.1:${await server.listenWebSockets({ host: '127.0.0.1', port: 0 })}`
  server.accept(echo)
  const frame = randomBytes(3_000_000)
  expect(frame.equals(await asker(await member.dial([`ws://${address}/any/path`]))(frame))).toBe(true)
  expect(member.traffic.receivedBytes).toBeGreaterThan(frame.length)
  await expect(outsider.dial([`ws://${address}`])).rejects.toThrow(/another cluster key/)
  expect(await (await fetch(`http://${address}`)).text()).toMatch(/Upgrade header/)
})

test('idle callers on the WebSocket port keep no member out', async () => {
  const key = randomBytes(32).toString('hex')
  const [server, member] = await Promise.all([Libp2pNetwork.start(key), Libp2pNetwork.start(key)])
  onTestFinished(() => Promise.all([server.stop(), member.stop()]).then(() => {}))
  const port = await server.listenWebSockets({ host: '127.0.0.1', port: 0 }, 30)
  server.accept(echo)
  await Promise.all(Array.from({ length: 40 }, () => call(port)))
  expect(String(await asker(await member.dial([`ws://127.0.0.1:${port}`]))(Buffer.from('hello')))).toBe('hello')
})

describe.skipIf(!(NGINX && findProgram('openssl')) && !process.env.CI)('behind nginx with TLS', () => {
  long('a hub takes the devices that trust its certificate, set up as the manual says', async () => {
    const cluster = clusterForTest()
    const [cert, key] = [join(cluster.home, 'hub.crt'), join(cluster.home, 'hub.key')]
    const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=localhost'
    execFileSync('openssl', [...request.split(' '), '-out', cert, '-keyout', key], { stdio: 'ignore' })
    const inside = `${ownLoopbackHost()}:7422`
    const advised = /location \/coppice \{.*?\}/s.exec(MANUAL)![0].replace('127.0.0.1:7422', inside)
    const proxy = await startNginx(`${advised} location /plain { proxy_pass http://${inside}; }`, { cert, key })
    onTestFinished(() => proxy.stop())
    const url = `wss://localhost:${proxy.tlsPort}`
    const hub = await cluster
      .create(['--listen', 'none', '--listen-ws', inside, '--announce', `${url}/coppice`])
      .start()
    const trusting = ['env', `NODE_EXTRA_CA_CERTS=${cert}`, process.execPath]
    const flags = ['--listen', 'none', '--join', await hub.invite()]
    const [device, wary] = await Promise.all([
      cluster.create(['--metered', ...flags], trusting).start(),
      cluster.create(flags).start(),
    ])
    const large = randomBytes(1_000_000).toString('base64')
    await Promise.all([device.put('up', large), hub.put('down', 'v')])
    await Promise.all([hub.shows('up', large), device.shows('down', 'v')])
    const { neighbours, month } = await device.status()
    expect(neighbours).toMatchObject([{ addresses: [`${url}/coppice`], metered: true }])
    expect(month.sentBytes).toBeGreaterThan(1_000_000)
    await until('the other says why', async () =>
      /certificate is refused/.test(JSON.stringify((await wary.status()).warnings)),
    )

    await hub.stop('SIGKILL')
    await device.put('later', 'v')
    await until('it hears of the outage', () => device.output.includes('HTTP 502'))
    await (await hub.start()).shows('later', 'v')
  })
})

import { execFileSync } from 'node:child_process'
import { readdirSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { beforeAll, describe, expect, test } from 'vitest'
import { routes } from '#daemon/api/router'
import { formatInvite, parseInvite } from '#daemon/network/invite'
import { long } from '../length.ts'
import { clusterForFile, clusterForTest } from './fixtures.ts'
import { type Node, until } from './harness.ts'
import { findProgram } from './programs.ts'

const TOKEN = 'a-very-secret-token'
const BEARER = { Authorization: `Bearer ${TOKEN}` }

describe('on an open node and a guarded one', () => {
  const cluster = clusterForFile(['--log-level', 'debug'])
  let open: Node
  let guarded: Node
  let invite: string
  beforeAll(async () => {
    open = await cluster.add()
    invite = await open.invite()
    guarded = await cluster
      .create()
      .start(
        '--join-file',
        cluster.file('invite', `${invite}\r\n`),
        '--api-token-file',
        cluster.file('token', `${TOKEN}\n`),
      )
    await open.http('PUT', '/v1/kv/k?copies=2', 'v')
  })

  test('every route that shows data needs the token', async () => {
    for (const { method, path } of routes) {
      const { status } = await guarded.http(method, path.replace('{key}', 'style.css'), undefined, {
        Authorization: 'Bearer wrong',
      })
      const isOpen = ['/healthz', '/coppice.js'].includes(path) || path.startsWith('/dashboard/')
      expect([path, status]).toEqual([path, isOpen ? 200 : 401])
    }
    expect((await guarded.http('GET', '/v1/kv/k', undefined, BEARER)).json.value).toBe('v')
    expect((await cluster.cli(['get', 'k', '--dir', guarded.dir])).stdout).toBe('v\n')
    expect((await cluster.cli(['get', 'k', '--api', guarded.api], { env: { COPPICE_API_TOKEN: TOKEN } })).stdout).toBe(
      'v\n',
    )
    expect(await cluster.cli(['get', 'k', '--api', guarded.api])).toMatchObject({
      code: 4,
      stderr: expect.stringMatching(/needs its API token/),
    })
  })

  test('a foreign Origin is refused, and so is a foreign Host without a token', async () => {
    const status = async (node: Node, headers: object) =>
      (await node.http('GET', '/v1/status', undefined, { ...BEARER, ...headers })).status
    expect([
      await status(open, { Origin: 'http://evil.test' }),
      await status(guarded, { Origin: 'null' }),
      await status(open, { Origin: open.api }),
    ]).toEqual([403, 403, 200])
    expect([
      await status(open, { Host: 'evil.test' }),
      await status(guarded, { Host: 'node.test' }),
      await status(open, { Host: 'localhost:1' }),
    ]).toEqual([403, 200, 200])
  })

  test('secrets are in private files, and in no log, status or metric', async () => {
    const pages = await Promise.all(
      ['/v1/status', '/v1/cluster', '/metrics'].map((path) => guarded.http('GET', path, undefined, BEARER)),
    )
    const shown = [guarded.output, open.output, ...pages.map(({ text }) => text)].join()
    for (const secret of [TOKEN, invite, parseInvite(invite).clusterKey]) expect(shown).not.toContain(secret)
    const modes = ['', ...readdirSync(guarded.dir, { recursive: true })].map(
      (name) => (statSync(join(guarded.dir, String(name)), { throwIfNoEntry: false })?.mode ?? 0) & 0o077,
    )
    expect(new Set(modes)).toEqual(new Set([0]))
  })

  long('a node with the wrong cluster key gets nothing, says why, and can then take the right invite', async () => {
    const stranger = await cluster
      .create()
      .start('--join', formatInvite({ ...parseInvite(invite), clusterKey: 'ab'.repeat(32) }))
    await until('it warns', async () =>
      (await stranger.status()).warnings.some(({ detail }) => /another cluster key/.test(detail)),
    )
    await until('it logs that', () => /"level":"warn".*another cluster key/.test(stranger.output))
    expect([await stranger.entries(), (await stranger.status()).traffic.receivedBytes]).toEqual([[], 0])
    await stranger.stop()
    await (await stranger.start('--join', invite)).shows('k', 'v')
    await stranger.stop()
  })

  test('the description covers every route, and the server has every route that it describes', async () => {
    const { paths, components } = (await open.http('GET', '/v1/openapi.json')).json
    const described = Object.entries<object>(paths).flatMap(([path, methods]) =>
      Object.keys(methods).map((method) => `${method.toUpperCase()} ${path}`),
    )
    expect(described.sort()).toEqual(routes.map(({ method, path }) => `${method} ${path}`).sort())
    const documented = Array.from(
      readFileSync(join(import.meta.dirname, '../../docs/api.md'), 'utf8').matchAll(
        /`((?:GET|PUT|POST|DELETE) \/[^`]*)`/g,
      ),
      ([, name]) => name,
    )
    expect([...new Set(documented)].sort()).toEqual(described)
    expect(components.schemas.Op.discriminator.mapping).toHaveProperty(['doc.splice'])
    expect(paths['/v1/kv/{key}'].put.parameters.map(({ name }: any) => name)).toEqual(
      expect.arrayContaining(['key', 'ttl', 'copies', 'Idempotency-Key']),
    )
  })

  test('metrics are Prometheus text, and count what happens', async () => {
    const written = await open.put('m', 1)
    await open.http('GET', '/v1/kv/m', undefined, { 'Coppice-Session': written.headers['coppice-session'] })
    const lines = (await open.http('GET', '/metrics')).text.split('\n').filter((line) => line && !line.startsWith('#'))
    expect(lines.filter((line) => !/^coppice_\w+(\{.*\})? [\d.e+-]+$/.test(line))).toEqual([])
    for (const name of [
      'operations_total{source="written"}',
      'sent_bytes_total',
      'catch_ups_total{by="log"}',
      'log_bytes',
      'commit_seconds_count',
      'attach_wait_seconds_count',
      'neighbours{link="eager"}',
    ]) {
      expect([name, Number(lines.find((line) => line.startsWith(`coppice_${name} `))?.split(' ')[1]) > 0]).toEqual([
        name,
        true,
      ])
    }
  })

  test('peers --tree draws the whole cluster', async () => {
    await until('it is drawn', async () =>
      /^\S.*root.*\n└── \S/.test((await cluster.cli(['peers', '--tree', '--dir', open.dir])).stdout),
    )
  })
})

test.skipIf(!findProgram('openssl') && !process.env.CI)(
  'with TLS, the command and the library trust the certificate that they are given, and no other',
  async () => {
    const cluster = clusterForTest()
    const [cert, key] = [join(cluster.home, 'cert.pem'), join(cluster.home, 'key.pem')]
    const request =
      'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=test -addext subjectAltName=IP:127.0.0.1'
    execFileSync('openssl', [...request.split(' '), '-out', cert, '-keyout', key], { stdio: 'ignore' })
    const node = await cluster.create().start('--tls-cert', cert, '--tls-key', key)
    expect(node.api).toMatch(/^https:/)
    expect((await cluster.cli(['put', 'k', 'v', '--dir', node.dir])).code).toBe(0)
    expect((await cluster.cli(['get', 'k', '--api', node.api, '--ca', cert])).stdout).toBe('v\n')
    expect((await cluster.client([node], { ca: readFileSync(cert, 'utf8') }).get('k'))?.value).toBe('v')
    await expect(cluster.client([node], { retryFor: 0 }).get('k')).rejects.toThrow(/self.signed/)
    expect(
      (await cluster.cli(['start', '--dir', join(cluster.home, 'x'), '--tls-cert', cert, '--tls-key', cert])).code,
    ).toBe(2)
  },
)

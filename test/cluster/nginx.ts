import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { type AddressInfo, createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { until } from './harness.ts'
import { findProgram } from './programs.ts'

export const NGINX = findProgram('nginx')

/** A real nginx on loopback, with `locations` as all of its server's settings. With `tls` it has a second port. */
export async function startNginx(locations: string, tls?: { cert: string; key: string }) {
  const home = mkdtempSync(join(tmpdir(), 'coppice-nginx-'))
  const [port, tlsPort] = await Promise.all([freePort(), freePort()])
  const secure = tls && `listen 127.0.0.1:${tlsPort} ssl; ssl_certificate ${tls.cert}; ssl_certificate_key ${tls.key};`
  const paths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((name) => `${name}_temp_path ${name};`)
  writeFileSync(
    join(home, 'nginx.conf'),
    `daemon off; master_process off; pid pid; error_log stderr; events {}
    http { access_log off; ${paths.join(' ')}
      server { listen 127.0.0.1:${port}; ${secure ?? ''} location = /up { return 204; } ${locations} } }`,
  )
  const child = spawn(NGINX ?? 'nginx', ['-p', home, '-c', 'nginx.conf'], { timeout: 300_000 })
  const closed = once(child, 'close')
  const output = child.stderr.toArray()
  const url = `http://127.0.0.1:${port}`
  await until('nginx serves', async () => {
    if (child.exitCode !== null) throw new Error(`nginx did not start: ${await output}`)
    return fetch(`${url}/up`).catch(() => undefined)
  })
  return {
    url,
    tlsPort,
    async stop() {
      child.kill('SIGKILL')
      await closed
      rmSync(home, { recursive: true, force: true })
    },
  }
}

async function freePort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  const { port } = server.address() as AddressInfo
  await once(server.close(), 'close')
  return port
}

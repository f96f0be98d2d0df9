import { type ChildProcess, execFileSync, spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, mkdirSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { until } from '../../cluster/harness.ts'
import { freeAddress } from '../../soak/connections.ts'
import { newValue, type Store } from './store.ts'

/** Installed into a directory of their own, so that Coppice does not depend on them. etcd3 only supplies the schema. */
const PACKAGES = ['@grpc/grpc-js@1.14.7', '@grpc/proto-loader@0.8.1', 'etcd3@1.1.2']

const putOf = (key: string, value: string) => ({ request_put: { key: Buffer.from(key), value: Buffer.from(value) } })

export function etcdVersion(): string | undefined {
  return /etcd Version: (\S+)/.exec(spawnSync('etcd', ['--version'], { encoding: 'utf8' }).stdout ?? '')?.[1]
}

/** Returns what makes a bare gRPC stub, which costs the driver less than any library on top of it would. */
export function installClient(directory: string): (address: string) => any {
  const isInstalled = (name: string) => existsSync(join(directory, 'node_modules', name.replace(/@[\d.]+$/, '')))
  mkdirSync(directory, { recursive: true })
  if (!PACKAGES.every(isInstalled)) {
    const words = ['install', '--silent', '--ignore-scripts', '--save-exact', '--prefix', directory, ...PACKAGES]
    execFileSync('npm', words, { stdio: ['ignore', 2, 2] })
  }
  const require = createRequire(join(directory, 'package.json'))
  const grpc = require('@grpc/grpc-js')
  const schema = require('@grpc/proto-loader').loadSync(join(directory, 'node_modules/etcd3/proto/rpc.proto'), {
    keepCase: true,
  })
  const { KV } = grpc.loadPackageDefinition(schema).etcdserverpb
  const options = { 'grpc.enable_channelz': 0, 'grpc.enable_retries': 0, 'grpc.enable_http_proxy': 0 }
  return (address) => new KV(address, grpc.credentials.createInsecure(), options)
}

/** A lone etcd with default settings, so it syncs before it answers. */
export class Etcd implements Store {
  readonly name = 'etcd'
  readonly pids: number[] = []
  #process: ChildProcess | undefined
  #stub: any

  async start(directory: string, connect: (address: string) => any): Promise<this> {
    const [address, peerAddress] = await Promise.all([freeAddress(), freeAddress()])
    const [url, peerUrl] = [`http://${address}`, `http://${peerAddress}`]
    const flags = {
      'data-dir': directory,
      'listen-client-urls': url,
      'advertise-client-urls': url,
      'listen-peer-urls': peerUrl,
      'initial-advertise-peer-urls': peerUrl,
      'initial-cluster': `default=${peerUrl}`,
    }
    const words = Object.entries(flags).map(([name, value]) => `--${name}=${value}`)
    // Without this variable, etcd 3.4 refuses to start on a 64-bit ARM processor.
    const env = { PATH: process.env.PATH, ...(process.arch === 'arm64' && { ETCD_UNSUPPORTED_ARCH: 'arm64' }) }
    const child = spawn('etcd', words, { env, stdio: ['ignore', 'ignore', 'pipe'] })
    this.#process = child
    this.pids.push(child.pid!)
    let output = ''
    child.stderr.on('data', (chunk) => {
      output = (output + chunk).slice(-8192)
    })
    await until('etcd serves', () => {
      if (child.exitCode !== null) throw new Error(`etcd did not start: ${output}`)
      return output.includes('ready to serve client requests')
    })
    this.#stub = connect(address)
    return this
  }

  async stop(): Promise<void> {
    this.#stub?.close()
    if (this.#process?.kill('SIGKILL')) await once(this.#process, 'close')
  }

  put(rows: ReadonlyArray<readonly [string, string]>): Promise<unknown> {
    return this.#txn({ success: rows.map(([key, value]) => putOf(key, value)) })
  }

  async swap(key: string, old: string, next: string): Promise<boolean> {
    const compare = [{ key: Buffer.from(key), target: 'Value', result: 'Equal', value: Buffer.from(old) }]
    return (await this.#txn({ compare, success: [putOf(key, next)] })).succeeded === true
  }

  /** The read is etcd's cheaper kind, which may be stale as Coppice's may. The swap confirms it. */
  async readAndSwap(keys: readonly string[]): Promise<boolean> {
    const { responses } = await this.#txn({
      success: keys.map((key) => ({ request_range: { key: Buffer.from(key), serializable: true } })),
    })
    const compare = responses.map(({ response_range: { kvs } }: any) => ({
      key: kvs[0].key,
      target: 'Mod',
      result: 'Equal',
      mod_revision: kvs[0].mod_revision,
    }))
    return (await this.#txn({ compare, success: keys.map((key) => putOf(key, newValue())) })).succeeded === true
  }

  async settle(): Promise<void> {}

  #txn(request: object): Promise<any> {
    return new Promise((resolve, reject) => {
      this.#stub.txn(request, (error: unknown, reply: unknown) => (error ? reject(error) : resolve(reply)))
    })
  }
}

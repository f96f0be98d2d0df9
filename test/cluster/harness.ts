import { spawn } from 'node:child_process'
import { randomInt } from 'node:crypto'
import { once } from 'node:events'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { request } from 'node:http'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import type { Status } from '#daemon/api/status'
import { type Client, connect } from '#daemon/client/client'
import { COMMAND_PATH, LocalNode, until } from '../../cli/calling/local-node.ts'

export { until }

export const SHORT_RETENTION = ['--log-retention', '1s', '--tombstone-retention', '1s']

/** Nobody else listens or dials from here, so a port stays free while its node is down. */
export function ownLoopbackHost(): string {
  return `127.${randomInt(1, 255)}.${randomInt(256)}.${randomInt(1, 255)}`
}

export interface HttpReply {
  status: number
  headers: Record<string, any>
  bytes: Buffer
  text: string
  json: any
}

/** A real daemon on loopback. */
export class Node extends LocalNode {
  /** For every request. */
  headers: Record<string, string> = {}

  /** A first start, whose ports every later one takes again, as a device does. */
  async startAt(host: string, ...flags: string[]): Promise<this> {
    this.flags.unshift('--listen', `${host}:0`)
    await this.start('--api', `${host}:0`, ...flags)
    const [address] = (await this.status()).addresses
    this.flags.push('--api', new URL(this.api).host, ...(address ? ['--listen', address] : []))
    return this
  }

  /** Sends the path exactly as given, which fetch would not. */
  http(
    method: string,
    path: string,
    body?: string | Buffer | object,
    headers: Record<string, string> = {},
  ): Promise<HttpReply> {
    const isJson = typeof body === 'object' && !Buffer.isBuffer(body)
    const { hostname, port } = new URL(this.api)
    return new Promise((resolve, reject) => {
      const all = { ...(isJson && { 'Content-Type': 'application/json' }), ...this.headers, ...headers }
      request({ hostname, port, method, path, headers: all }, (response) => {
        const chunks: Buffer[] = []
        response.on('data', (chunk) => chunks.push(chunk)).on('error', reject)
        response.on('end', () => {
          const bytes = Buffer.concat(chunks)
          const text = bytes.toString()
          const json = response.headers['content-type']?.includes('json') ? JSON.parse(text) : undefined
          resolve({ status: response.statusCode!, headers: response.headers, bytes, text, json })
        })
      })
        .on('error', reject)
        .end(isJson ? JSON.stringify(body) : body)
    })
  }

  async status(): Promise<Status> {
    return (await this.http('GET', '/v1/status')).json
  }

  async invite(): Promise<string> {
    return (await this.http('POST', '/v1/invite')).json.invite
  }

  /** Throws unless the write is acknowledged. */
  async write(...ops: object[]): Promise<HttpReply> {
    const reply = await this.http('POST', '/v1/write', { ops })
    if (reply.status !== 200) throw new Error(`${this.name} answered ${reply.text}`)
    return reply
  }

  put(key: string, value: unknown): Promise<HttpReply> {
    return this.write({ op: 'put', key, value })
  }

  async get(key: string): Promise<any> {
    return (await this.http('GET', `/v1/kv/${encodeURIComponent(key)}`)).json.value
  }

  async entries(prefix = ''): Promise<any[]> {
    const entries = []
    for (let after: string | null = ''; after !== null; ) {
      const { json } = await this.http(
        'GET',
        `/v1/kv?limit=10000&prefix=${encodeURIComponent(prefix)}&after=${encodeURIComponent(after)}`,
      )
      entries.push(...json.entries)
      after = json.next
    }
    return entries
  }

  /** Waits until `key` has `value`. */
  shows(key: string, value: unknown) {
    return until(`${this.name} shows ${key}`, async () => JSON.stringify(await this.get(key)) === JSON.stringify(value))
  }

  signal(signal: NodeJS.Signals): void {
    this.process?.kill(signal)
  }
}

/** Daemons in one scratch directory. `close` ends them all. */
export class Cluster {
  readonly home = mkdtempSync(join(tmpdir(), 'coppice-test-'))
  readonly nodes: Node[] = []
  readonly #clients: Client[] = []

  constructor(readonly flags: string[] = []) {}

  get up(): Node[] {
    return this.nodes.filter((node) => node.isRunning)
  }

  create(flags: string[] = [], launcher?: string[]): Node {
    const name = `n${this.nodes.length}`
    const node = new Node(name, join(this.home, name), [...this.flags, ...flags], launcher)
    this.nodes.push(node)
    return node
  }

  /** Starts a node that joins the first running one, or else founds the cluster. */
  async add(...flags: string[]): Promise<Node> {
    const invite = await this.up.find((node) => node.api)?.invite()
    return this.create(flags).start(...(invite ? ['--join', invite] : []))
  }

  /** Starts `count` nodes, all but a founder at the same moment, and waits for their tree. */
  async grow(count: number, ...flags: string[]): Promise<Node[]> {
    const founder = this.up.length === 0 ? [await this.add(...flags)] : []
    const others = await Promise.all(Array.from({ length: count - founder.length }, () => this.add(...flags)))
    await this.tree()
    return [...founder, ...others]
  }

  /** Waits until the eager links span `nodes` as one tree. */
  tree(nodes = this.up): Promise<Status[]> {
    return until('the eager links form a tree', async () => {
      const statuses = await Promise.all(nodes.map((node) => node.status()))
      const open = new Map(statuses.map(({ id, neighbours }) => [id, neighbours.filter(({ link }) => link !== 'lazy')]))
      const reached = new Set([statuses[0]!.id])
      for (const id of reached) for (const next of open.get(id) ?? []) reached.add(next.id)
      const ends = [...open].flatMap(([id, links]) =>
        links.map((to) => to.link === 'eager' && open.get(to.id)?.some((back) => back.id === id)),
      )
      return reached.size === nodes.length && ends.length === 2 * (nodes.length - 1) && ends.every(Boolean)
        ? statuses
        : undefined
    })
  }

  /** Waits until `nodes` show the same entries, and returns those. */
  agreed(nodes = this.up): Promise<any[]> {
    return until('all show the same', async () => {
      const states = await Promise.all(nodes.map((node) => node.entries()))
      return new Set(states.map((state) => JSON.stringify(state))).size === 1 ? states[0] : undefined
    })
  }

  client(nodes: Node[], options: Partial<Parameters<typeof connect>[0]> = {}): Client {
    const client = connect({ nodes: nodes.map((node) => node.api), ...options })
    this.#clients.push(client)
    return client
  }

  file(name: string, content: string | Uint8Array): string {
    writeFileSync(join(this.home, name), content)
    return join(this.home, name)
  }

  spawn(words: string[], env: Record<string, string> = {}, nodeOptions: string[] = [], command = COMMAND_PATH) {
    const homes = { XDG_STATE_HOME: join(this.home, 'state'), XDG_DATA_HOME: join(this.home, 'data') }
    return spawn(process.execPath, [...nodeOptions, command, ...words], {
      env: { PATH: process.env.PATH, ...homes, ...env },
      timeout: 100_000,
    })
  }

  /** Runs the command to its end. */
  async cli(
    words: string[],
    { input = '' as string | Uint8Array, env = {}, nodeOptions = [] as string[], command = COMMAND_PATH } = {},
  ) {
    const child = this.spawn(words, env, nodeOptions, command)
    child.stdin.on('error', () => {}).end(input)
    const [out, err, [code]] = await Promise.all([child.stdout.toArray(), child.stderr.toArray(), once(child, 'close')])
    return {
      code,
      bytes: Buffer.concat(out),
      stdout: Buffer.concat(out).toString(),
      stderr: Buffer.concat(err).toString(),
    }
  }

  async close(): Promise<void> {
    for (const client of this.#clients) client.close()
    await Promise.all(this.nodes.map((node) => node.stop('SIGKILL')))
    rmSync(this.home, { recursive: true, force: true, maxRetries: 3 })
  }
}

import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import type { Cluster, Node } from '../cluster/harness.ts'

const ip = (words: string) => execFileSync('ip', words.split(' '))
const TOKEN = 'links'
let made = 0

export interface Wire {
  readonly bitsPerSecond: number
  readonly roundTripMs: number
  readonly lossPercent: number
}

/**
 * Runs `work` on a hub and a device with real TCP between them, over a wire that delays and drops packets. The device has
 * a network namespace of its own, and a second, sound link for its API. The caller must be in a fresh namespace too.
 */
export async function overWire<T>(
  cluster: Cluster,
  { bitsPerSecond, roundTripMs, lossPercent }: Wire,
  work: (hub: Node, startDevice: (...flags: string[]) => Promise<Node>) => Promise<T>,
): Promise<T> {
  const number = ++made
  const [near, far, net, side] = [`near${number}`, `far${number}`, `10.78.${number}`, `10.79.${number}`]
  const settings = [near, far, bitsPerSecond, roundTripMs / 2, lossPercent, 1].map(String)
  const wire = spawn('python3', [join(import.meta.dirname, 'wire.py'), ...settings], {
    stdio: ['pipe', 'pipe', 'inherit'],
  })
  const holder = spawn('unshare', ['--net', 'sh', '-c', 'echo && exec cat'])
  const inside = ['--target', String(holder.pid), '--net']
  const there = (words: string) => execFileSync('nsenter', [...inside, 'ip', ...words.split(' ')])
  try {
    await Promise.all([once(wire.stdout, 'data'), once(holder.stdout, 'data')])
    ip(`link set ${far} netns ${holder.pid}`)
    ip(`link add api${number} type veth peer name api netns ${holder.pid}`)
    for (const [run, name, address] of [
      [ip, near, `${net}.1`],
      [there, far, `${net}.2`],
      [ip, `api${number}`, `${side}.1`],
      [there, 'api', `${side}.2`],
    ] as const) {
      run(`address add ${address}/24 dev ${name}`)
      run(`link set ${name} txqueuelen 10000 up`)
    }
    there('link set lo up')
    const hub = await cluster.create(['--listen', `${net}.1:7420`]).start()
    const invite = await hub.invite()
    return await work(hub, async (...flags) => {
      const own = ['--listen', 'none', '--api', `${side}.2:7421`, '--api-token', TOKEN, ...flags]
      const device = await cluster.create(own, ['nsenter', ...inside, process.execPath]).start('--join', invite)
      device.headers = { Authorization: `Bearer ${TOKEN}` }
      return device
    })
  } finally {
    for (const child of [wire, holder]) child.stdin.end()
  }
}

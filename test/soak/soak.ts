import { setTimeout as sleep } from 'node:timers/promises'
import { connect } from '#daemon/client/client'
import { parseInvite } from '#daemon/network/invite'
import { Cluster, type Node, ownLoopbackHost, until } from '../cluster/harness.ts'
import { Dice } from '../sim/random.ts'
import { freeAddress, Greeter, knock, Relay } from './connections.ts'
import { type Gauge, gaugesOf } from './gauges.ts'
import type { Sample } from './level.ts'
import { Mix } from './mix.ts'

export interface Plan {
  readonly reconnects: number
  /** The share of the reconnects that greet, from 0 to 1. */
  readonly greeted: number
  readonly restarts: number
  readonly retryWindowMs: number
  readonly seed: number
  /** The script of another build's `coppice` command. */
  readonly command?: string | undefined
  /** Without transactions, which an earlier build lacks. */
  readonly isPlain?: boolean | undefined
}

const RETENTIONS = ['--log-retention', '6s', '--tombstone-retention', '6s']
const GUARDED = 'guarded'
const VERDICTS = ['--verdict-retention', '6s']
/** Longer than the retentions, so that the node comes back to a diff. */
const ABSENCE_MS = 10_000
const RESTARTS_PER = { cut: 3, absence: 49 }
const WRITE_PAUSE_MS = 250
const SAMPLE_MS = 500
const CALLERS = 16
/** Together the callers stay under the 256 connections a second that a node takes from one address. */
const CALL_MS = 70
/** A greeter is replaced after this many calls, so that the node also meets ever new key pairs. */
const CALLS_PER_GREETER = 200
/** How far reconnects and restarts may run ahead of each other, as a share of all. It keeps the load even. */
const LEAD = 0.02

/** Three daemons under steady writes. One stays up and takes the reconnects, while the other two keep restarting. */
export class Soak {
  readonly counts = { greeted: 0, bare: 0, cut: 0, failed: 0, SIGTERM: 0, SIGKILL: 0, diffs: 0, watches: 0 }
  readonly samples = new Map<Gauge, Sample[]>()
  readonly cluster: Cluster
  readonly mix: Mix
  readonly steady: Node
  readonly #restless: [Node, Node]
  readonly #relays = new Map<Node, Relay>()
  readonly #dice: Dice
  /** Work that has been handed out, and may be under way. */
  readonly #begun = { calls: 0, restarts: 0 }
  #isOver = false

  constructor(private readonly plan: Plan) {
    this.cluster = new Cluster([
      ...RETENTIONS,
      ...(plan.isPlain ? [] : VERDICTS),
      '--retry-window',
      `${plan.retryWindowMs}ms`,
    ])
    this.steady = this.cluster.create()
    this.#restless = [this.cluster.create(), this.cluster.create()]
    for (const node of this.cluster.nodes) node.command = plan.command ?? node.command
    this.#dice = new Dice(plan.seed)
    this.mix = new Mix(connect, plan.seed, WRITE_PAUSE_MS)
  }

  get reconnects(): number {
    return this.counts.greeted + this.counts.bare + this.counts.cut
  }

  get restarts(): number {
    return this.counts.SIGTERM + this.counts.SIGKILL
  }

  /** Returns what is wrong with the data at the end. Throws as soon as a node exits by itself or is stuck. */
  async run(): Promise<string[]> {
    const { steady, mix, cluster } = this
    const host = ownLoopbackHost()
    const invite = await (await this.#firstStart(steady, host)).invite()
    // While it is alone, since a guard is refused until all nodes have told their versions.
    if (!this.plan.isPlain) await cluster.client([steady]).guard(GUARDED)
    await Promise.all(this.#restless.map((node) => this.#firstStart(node, host, '--join', invite)))
    await Promise.all([mix.watch(steady, ''), mix.watch(this.#restless[0], '')])
    for (const [index, node] of cluster.nodes.entries()) mix.write(node, 'soak', cluster.nodes[(index + 1) % 3]!)
    if (!this.plan.isPlain) for (const node of cluster.nodes) mix.trade(node, GUARDED)

    const gauges = gaugesOf(steady, cluster.nodes)
    const work = Promise.all([
      this.#keepCalling(parseInvite(invite).clusterKey),
      ...this.#restless.map((node) => this.#keepRestarting(node)),
    ])
    try {
      await Promise.all([
        work.finally(() => {
          this.#isOver = true
        }),
        this.#every(SAMPLE_MS, () => this.#watchBriefly()),
        this.#every(SAMPLE_MS, () => this.#sample(gauges)),
      ])
      return [...(await mix.settle(cluster.nodes)), ...(await this.#damage())]
    } catch (error) {
      // A node's death first shows as a broken connection, which says less.
      await sleep(SAMPLE_MS)
      if (!steady.isRunning) throw exitOf(steady)
      throw error
    }
  }

  async close(): Promise<void> {
    this.#isOver = true
    this.mix.close()
    for (const relay of this.#relays.values()) relay.close()
    await this.cluster.close()
  }

  /** The node announces its relay, so all links between the daemons pass through one. */
  async #firstStart(node: Node, host: string, ...flags: string[]): Promise<Node> {
    const relay = await Relay.at(host)
    this.#relays.set(node, relay)
    // A status names only the address that is announced, so the node cannot be left to pick its ports.
    const [listen, api] = await Promise.all([freeAddress(), freeAddress()])
    relay.target = listen
    node.flags.push('--listen', listen, '--api', api, '--announce', relay.address)
    return node.start(...flags)
  }

  async #every(pauseMs: number, action: () => unknown): Promise<void> {
    for (; !this.#isOver; await sleep(pauseMs)) await action()
  }

  /** Waits while one kind of work, with `share` of it done, is too far ahead of the other. */
  async #keepPace(share: number, othersShare: () => number): Promise<void> {
    while (!this.#isOver && share > othersShare() + LEAD) await sleep(25)
  }

  async #keepCalling(clusterKey: string): Promise<void> {
    const { plan, counts } = this
    const address = this.#relays.get(this.steady)!.target!
    const isLeft = () => !this.#isOver && this.#begun.calls + counts.cut < plan.reconnects
    const caller = async () => {
      while (isLeft()) {
        const greeter = await Greeter.start(clusterKey, this.#dice)
        try {
          for (let calls = 0; calls < CALLS_PER_GREETER && isLeft(); calls++) {
            this.#begun.calls++
            await this.#keepPace(this.reconnects / plan.reconnects, () => this.#begun.restarts / plan.restarts)
            const call = this.#dice.chance(plan.greeted)
              ? this.#call('greeted', () => greeter.greet(address))
              : this.#call('bare', () => knock(address, this.#dice.chance(0.75)))
            await Promise.all([call, sleep(CALL_MS)])
          }
        } finally {
          await greeter.stop()
        }
      }
    }
    await Promise.all(Array.from({ length: CALLERS }, caller))
  }

  /** On a busy machine a call may time out. It must not go on failing. */
  async #call(kind: 'greeted' | 'bare', call: () => Promise<void>): Promise<void> {
    let failure = ''
    await until('a call is answered', () =>
      call().then(
        () => ++this.counts[kind],
        (error) => {
          failure = error.message
          this.counts.failed++
          return this.#isOver
        },
      ),
    ).catch(() => Promise.reject(new Error(`${this.steady.name} has stopped taking connections: ${failure}`)))
  }

  async #keepRestarting(node: Node): Promise<void> {
    const { plan, counts } = this
    while (!this.#isOver && this.#begun.restarts < plan.restarts) {
      const number = this.#begun.restarts++
      await this.#keepPace(number / plan.restarts, () => this.reconnects / plan.reconnects)
      const signal = number % 2 === 0 ? 'SIGTERM' : 'SIGKILL'
      if (!node.isRunning) throw exitOf(node)
      await node.stop(signal)
      const { exitCode, signalCode } = node.process!
      if (signal === 'SIGTERM' ? exitCode !== 0 : signalCode !== signal) throw exitOf(node)
      if (number % RESTARTS_PER.absence === RESTARTS_PER.absence - 1) await sleep(ABSENCE_MS)
      if (this.#isOver) return
      await node.start()
      await this.#live(node, number).catch((error) => Promise.reject(node.isRunning ? error : exitOf(node)))
      counts[signal]++
    }
  }

  /** Each start writes and catches up before it is stopped again. */
  async #live(node: Node, number: number): Promise<void> {
    await Promise.all([this.#exchange(node, `start ${number}`), this.mix.progress([node], 2)])
    this.counts.diffs += (await node.status()).diffs.merged
    if (number % RESTARTS_PER.cut !== 0) return
    for (const end of [node, this.steady]) this.#relays.get(end)!.cut()
    await this.#exchange(node, `cut ${number}`)
    this.counts.cut++
  }

  /** Waits until a write has gone each way between `node` and the steady one. */
  async #exchange(node: Node, value: string): Promise<void> {
    const send = async (from: Node, to: Node) => {
      const key = `soak/exchange/${from.name}-to-${to.name}`
      await this.mix.put(from, key, value)
      await to.shows(key, value)
    }
    await Promise.all([send(node, this.steady), send(this.steady, node)])
  }

  async #watchBriefly(): Promise<void> {
    const client = connect({ nodes: [this.steady.api] })
    try {
      for await (const { type } of client.watch('soak/total')) if (type === 'ready') break
      this.counts.watches++
    } finally {
      client.close()
    }
  }

  #sample(gauges: readonly Gauge[]): void {
    this.mix.verify()
    for (const gauge of gauges) {
      if (!this.samples.has(gauge)) this.samples.set(gauge, [])
      this.samples.get(gauge)!.push({ value: gauge.read(), starts: this.restarts })
    }
  }

  async #damage(): Promise<string[]> {
    const reports = await Promise.all(this.cluster.nodes.map((node) => node.http('POST', '/v1/check')))
    return reports.flatMap(({ json, text }, index) => (json.ok ? [] : `The check of n${index} says ${text}`))
  }
}

function exitOf({ name, process, output }: Node): Error {
  const log = output.trimEnd().split('\n').slice(-8).join('\n')
  return new Error(`${name} exited by itself, with ${process!.signalCode ?? process!.exitCode}. Its log ends:\n${log}`)
}

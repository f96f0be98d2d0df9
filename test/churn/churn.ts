import { createInterface } from 'node:readline'
import { setTimeout as sleep } from 'node:timers/promises'
import { CoppiceError, connect, type Op } from '#daemon/client/index'
import { Cluster, type Node, until } from '../cluster/harness.ts'
import { Dice } from '../sim/random.ts'
import { ALARM, Guarded } from './guarded.ts'
import { countKey, type Event, findFaults, itemKey, WINDOW } from './history.ts'
import { GUARDED, SALES } from './ledger.ts'
import { API_PORT, type Namespaces, PEER_PORT } from './namespaces.ts'

const BUCKETS = ['a', 'b', 'c']
const TILL = ['a', GUARDED, SALES]
const SHOP = [...TILL, 'b']
const SCOPES = [undefined, undefined, TILL, undefined, ['a'], SHOP, undefined, SHOP, undefined, ['c']]
/** Few requests go to a node that is down or frozen, or the clients would do little but wait. */
const BLIND_SHARE = 0.05
/** One page is one causal cut, and this one holds all that a hundred clients keep. */
const MAX_KEYS = 10_000
const TOKEN = 'churn'
const FLAGS = ['--log-retention', '3s', '--tombstone-retention', '3s', '--api-token', TOKEN]

export interface ChurnOptions {
  readonly nodes: number
  readonly seconds: number
  readonly seed: number
  readonly namespaces?: Namespaces | undefined
}

/** Real daemons under roaming clients and faults. The seed fixes the choices, though not the timing. */
export class Churn {
  readonly cluster = new Cluster(FLAGS)
  readonly #history: Event[] = []
  readonly #faults: string[] = []
  readonly #injected: Record<string, number> = {}
  readonly #refused: Record<string, number> = {}
  /** Nodes that a fault is holding, and will itself bring back. */
  readonly #held = new Set<Node>()
  readonly #addresses = new Map<Node, string>()
  readonly #pending: Promise<unknown>[] = []
  readonly #dice: Dice
  readonly #guarded: Guarded
  #invite = ''
  #stopped = false

  constructor(readonly options: ChurnOptions) {
    this.#dice = new Dice(options.seed)
    this.#guarded = new Guarded(
      {
        holders: () => this.#holdersOf(GUARDED),
        pick: (dice) => this.#pick(GUARDED, dice),
        isFree: (node) => this.#free.includes(node),
        client: (node, session) => this.#client(node, session),
        fail: (fault) => this.#faults.push(fault),
      },
      options.seed,
    )
  }

  run() {
    return this.#run().finally(() => this.#guarded.close())
  }

  async #run() {
    const { nodes, seconds, seed, namespaces } = this.options
    await this.#join()
    await this.#guarded.open(this.cluster.nodes[0]!)
    for (let count = 1; count < Math.ceil(nodes * 0.7); count += 2) await Promise.all([this.#join(), this.#join()])
    const clients = Array.from({ length: nodes }, (_, client) => this.#roam(client))
    await this.#guarded.start().catch((error) => this.#faults.push(String(error)))
    for (
      const end = performance.now() + seconds * 1000;
      performance.now() < end;
      await sleep(this.#dice.between(500, 2500))
    ) {
      this.#pending.push(this.#inject().catch((error) => this.#faults.push(String(error))))
    }
    await Promise.all(this.#pending)
    namespaces?.heal()
    this.#stopped = true
    const healedAt = performance.now()
    await Promise.all([...clients, this.#guarded.stop()])
    await this.#checkEnd().catch((error) => this.#faults.push(String(error)))
    const convergedMs = Math.round(performance.now() - healedAt)
    await this.#guarded.checkEnd().catch((error) => this.#faults.push(String(error)))

    const count = (kind: string) => this.#history.filter((event) => event.kind === kind).length
    return {
      seed,
      nodes: this.cluster.nodes.length,
      writes: count('write'),
      retried: this.#history.filter((event) => event.kind === 'write' && event.doubtful).length,
      reads: count('read'),
      refused: this.#refused,
      injected: this.#injected,
      guarded: { ...this.#guarded.counts, ...this.#guarded.unsettled },
      convergedMs,
      faults: [...new Set(this.#faults), ...findFaults(this.#history)],
    }
  }

  get #free(): Node[] {
    return this.cluster.up.filter((node) => node.api && !this.#held.has(node))
  }

  #scopeOf(node: Node): string[] | undefined {
    return SCOPES[this.cluster.nodes.indexOf(node) % SCOPES.length]
  }

  #holdersOf(bucket: string): Node[] {
    return this.cluster.nodes.filter((each) => each.api && (this.#scopeOf(each)?.includes(bucket) ?? true))
  }

  #pick(bucket: string, dice: Dice): Node {
    const holders = this.#holdersOf(bucket)
    const free = holders.filter((each) => !this.#held.has(each))
    return dice.pick(free.length === 0 || dice.chance(BLIND_SHARE) ? holders : free)
  }

  #client(node: Node, session?: string) {
    return connect({ nodes: [node.api], token: TOKEN, session, timeout: '1s', retryFor: 0 })
  }

  async #join(): Promise<void> {
    const { namespaces } = this.options
    const index = this.cluster.nodes.length
    const scope = SCOPES[index % SCOPES.length]
    const host = namespaces?.hostOf(index)
    const flags = [
      ...(scope ? ['--buckets', scope.join()] : []),
      ...(host ? ['--listen', `${host}:${PEER_PORT}`, '--api', `${host}:${API_PORT}`] : []),
    ]
    const node = this.cluster.create(flags, namespaces && [...namespaces.add(index), process.execPath])
    await this.#hold(node, () => this.#start(node))
    this.#invite ||= (
      await node.http('POST', '/v1/invite', undefined, { Authorization: `Bearer ${TOKEN}` })
    ).json.invite
  }

  /** On loopback every start has new ports, so a node is also told of one that is running. */
  #start(node: Node): Promise<unknown> {
    const seeds = this.#dice
      .shuffled(this.#free)
      .slice(0, 2)
      .map((other) => this.#addresses.get(other))
    const started = node.start(
      ...(this.#invite ? ['--join', this.#invite] : []),
      ...seeds.flatMap((address) => (address ? ['--peer', address] : [])),
    )
    this.#supervise(node)
    return started
  }

  /** Any error that a node logs is a fault, and so is any end but a clean exit or our own SIGKILL. */
  #supervise(node: Node): void {
    createInterface(node.process!.stderr!).on('line', (line) => {
      if (/"level":"error"|broke the protocol/.test(line) || ALARM.test(line))
        this.#faults.push(`${node.name} logged ${line}`)
      const address = /"addresses":\["([^"]+)"\].*"msg":"serving"/.exec(line)?.[1]
      if (address) this.#addresses.set(node, address)
    })
    node.process!.once('close', (code, signal) => {
      if (code !== 0 && signal !== 'SIGKILL') {
        this.#faults.push(`${node.name} ended with ${code ?? signal}: ${node.output.slice(-500)}`)
      }
    })
  }

  async #hold(node: Node, fault: () => Promise<unknown>): Promise<void> {
    this.#held.add(node)
    await fault().finally(() => this.#held.delete(node))
  }

  async #inject(): Promise<void> {
    const { namespaces, nodes } = this.options
    const dice = this.#dice
    const node = dice.pick(this.#free)
    const pauseMs = dice.between(200, Math.min(12_000, this.options.seconds * 200))
    const restart = (victim: Node, signal: NodeJS.Signals) => () =>
      this.#hold(victim, () =>
        victim
          .stop(signal)
          .then(() => sleep(pauseMs))
          .then(() => this.#start(victim)),
      )
    const faults: Record<string, () => unknown> = {}
    if (this.cluster.nodes.length < nodes) faults.join = () => this.#join()
    if (this.#free.length > nodes / 2) {
      faults.kill = restart(node, 'SIGKILL')
      faults.stop = restart(node, 'SIGTERM')
      const { home } = this.#guarded
      if (home && this.#free.includes(home)) faults.killHome = restart(home, 'SIGKILL')
      faults.freeze = () =>
        this.#hold(node, async () => {
          node.signal('SIGSTOP')
          await sleep(pauseMs)
          node.signal('SIGCONT')
        })
    }
    if (namespaces) {
      const all = [...this.cluster.nodes.keys()]
      const side = all.filter(() => dice.chance(0.4))
      const others = all.filter((index) => !side.includes(index))
      const one = dice.pick(all)
      faults.partition = () => all.map((index) => namespaces.lose(index, side.includes(index) ? others : side))
      faults.oneWayLoss = () => side.map((index) => namespaces.lose(index, others, dice.pick([30, 100])))
      faults.blackHole = () => all.map((index) => namespaces.lose(index, index === one ? all : [one]))
      faults.heal = () => namespaces.heal()
    }
    faults.rest = () => {}
    // Even the shortest run kills the home.
    const name = faults.killHome && !this.#injected.killHome ? 'killHome' : dice.pick(Object.keys(faults))
    this.#injected[name] = (this.#injected[name] ?? 0) + 1
    await faults[name]!()
  }

  /** Every request goes to another node. A write is repeated until it is acknowledged. */
  async #roam(client: number): Promise<void> {
    const dice = new Dice(this.options.seed * 100 + client)
    const counts = new Map<string, number>()
    let session: string | undefined
    const call = async (bucket: string, work: (library: ReturnType<typeof connect>, node: Node) => Promise<void>) => {
      const node = this.#pick(bucket, dice)
      const library = this.#client(node, session)
      try {
        await work(library, node)
        session = library.session
        return undefined
      } catch (error) {
        const expected =
          error instanceof CoppiceError && ['unreachable', 'session_behind', 'draining'].includes(error.code)
        if (expected) this.#refused[error.code] = (this.#refused[error.code] ?? 0) + 1
        else this.#faults.push(`${node.name} answered ${error}`)
        return error as CoppiceError
      } finally {
        library.close()
        await sleep(dice.between(10, 120))
      }
    }

    while (!this.#stopped) {
      const bucket = dice.pick(BUCKETS)
      await call(bucket, async (library, node) => {
        const { entries } = await library.list(`${bucket}/`, { limit: MAX_KEYS })
        this.#history.push({
          kind: 'read',
          client,
          bucket,
          node: node.name,
          shown: new Map(entries.map(({ key, value }) => [key, value])),
        })
      })
      if (dice.chance(0.5)) continue
      const event = { kind: 'write' as const, client, bucket: dice.pick(BUCKETS), doubtful: false, acknowledged: false }
      const number = (counts.get(event.bucket) ?? 0) + 1
      counts.set(event.bucket, number)
      const ops: Op[] = [
        { op: 'put', key: itemKey(event.bucket, client, number), value: number },
        { op: 'delete', key: itemKey(event.bucket, client, number - WINDOW) },
        { op: 'incr', key: countKey(event.bucket, client), by: 1 },
      ]
      this.#history.push(event)
      for (let lateTries = 0; !event.acknowledged && lateTries < 100; lateTries += Number(this.#stopped)) {
        const error = await call(event.bucket, (library) =>
          library.batch(ops, { idempotencyKey: `${client} ${event.bucket} ${number}` }).then(() => {}),
        )
        event.doubtful ||= error?.mayHaveApplied ?? false
        event.acknowledged = !error
      }
      if (!event.acknowledged) this.#faults.push(`client ${client} could not write although all faults had ended`)
    }
  }

  async #checkEnd(): Promise<void> {
    const { nodes } = this.cluster
    for (const node of nodes) if (!node.isRunning) this.#faults.push(`${node.name} is not running`)
    const libraries = nodes.map((node) => this.#client(node))
    const totals = new Map<string, number>()
    for (const { kind, bucket, client } of this.#history) {
      if (kind === 'write') totals.set(countKey(bucket, client), (totals.get(countKey(bucket, client)) ?? 0) + 1)
    }
    const agree = async () => {
      const states = await Promise.all(
        libraries.map(async (library) => (await library.list('', { limit: MAX_KEYS, timeout: '30s' })).entries),
      )
      const part = (index: number) =>
        states[0]!.filter(({ key }) => this.#scopeOf(nodes[index]!)?.includes(key[0]!) ?? true)
      const hasAll = [...totals].every(([key, total]) =>
        states[0]!.some((entry) => entry.key === key && entry.value === total),
      )
      const areAlike = states.every((state, index) => JSON.stringify(state) === JSON.stringify(part(index)))
      return hasAll && areAlike ? states[0] : undefined
    }
    const entries = await until(
      'every node shows every acknowledged write once, and all show the same',
      () => sleep(250).then(agree),
      120_000,
    ).finally(() => {
      for (const library of libraries) library.close()
    })
    const shown = new Map(entries.map(({ key, value }) => [key, value]))
    for (const bucket of BUCKETS) {
      this.#history.push({ kind: 'read', client: 0, bucket, node: 'all, at the end', shown })
    }
  }
}

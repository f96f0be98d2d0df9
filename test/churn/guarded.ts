import { setTimeout as sleep } from 'node:timers/promises'
import { type Client, CoppiceError, type Entry, type Verdict } from '#daemon/client/index'
import { type Node, until } from '../cluster/harness.ts'
import { Dice } from '../sim/random.ts'
import {
  type Changes,
  COUNTERS,
  type Ending,
  faultsOfCut,
  GUARDED,
  Ledger,
  OPENING,
  REGISTERS,
  SALES,
  type Shown,
  STOCK,
  salesKey,
} from './ledger.ts'

const OUTAGES = ['unreachable', 'session_behind', 'draining']
/** No fault of the churn loses data or changes a node's device, so no seat or share ever needs force. */
export const ALARM = /"code":"(home_lost|home_forked|share_frozen|stray_write)"/
const TILLS = 3
const LATE_TRIES = 100

/** What the workload needs of the churn. */
export interface Fleet {
  /** The nodes that have the guarded bucket, whether they are up or not. */
  holders(): Node[]
  /** One of them, which is seldom one that a fault is holding. */
  pick(dice: Dice): Node
  isFree(node: Node): boolean
  client(node: Node, session?: string): Client
  fail(fault: string): void
}

const shownIn = (entries: readonly Entry[]): Shown => new Map(entries.map(({ key, value }) => [key, value]))
const wordsOf = ({ outcome, reason }: Verdict) => (reason ? `${outcome} (${reason})` : outcome)
const increments = (changes: Changes) => Object.entries(changes).map(([key, by]) => ({ op: 'incr', key, by }) as const)

/** Transfers, sales and handovers in one guarded bucket, while every node that holds it is read and watched. */
export class Guarded {
  readonly counts = { transacted: 0, committed: 0, aborted: 0, resubmitted: 0, takes: 0, handovers: 0, cuts: 0 }
  readonly unsettled = { pending: 0, unanswered: 0 }
  /** As last heard. */
  home: Node | undefined
  readonly #ledger = new Ledger()
  readonly #work: Promise<unknown>[] = []
  readonly #watches = new Map<Node, Client>()
  /** It holds the opening and nothing later, so a node may be as stale as the faults make it. */
  #session: string | undefined
  #isStopped = false

  constructor(
    private readonly fleet: Fleet,
    private readonly seed: number,
  ) {}

  async open(home: Node): Promise<void> {
    const client = this.fleet.client(home)
    const ops = [
      ...REGISTERS.map((key) => ({ op: 'put', key, value: OPENING }) as const),
      ...[...COUNTERS, STOCK].map((key) => ({ op: 'incr', key, by: OPENING }) as const),
    ]
    try {
      await client.guard(GUARDED, { timeout: '30s' })
      await client.submit({ ops }, { timeout: '30s' })
      this.#session = client.session
      this.home = home
    } finally {
      client.close()
    }
  }

  /** Resolves once every kind of work has been done, so that even a short run's faults find all of it under way. */
  async start(): Promise<void> {
    for (let client = 0; client < 3; client++) {
      this.#repeat(150, (dice) => this.#transferRegisters(dice))
      this.#repeat(250, (dice) => this.#transferCounters(dice))
    }
    for (let till = 0; till < TILLS; till++) this.#repeat(150, (dice) => this.#sell(dice, till))
    this.#repeat(400, (dice) => this.#submit(dice, { [STOCK]: dice.chance(0.6) ? 8 : -1 - dice.below(6) }))
    this.#repeat(4000, (dice) => this.#handOver(dice))
    this.#repeat(100, (dice) => this.#audit(dice))
    await until('every kind of guarded work has been done', () => Object.values(this.counts).every(Boolean))
  }

  async stop(): Promise<void> {
    this.#isStopped = true
    await Promise.all(this.#work)
  }

  /** For when the faults are over. */
  async checkEnd(): Promise<void> {
    const clients = new Map(this.fleet.holders().map((node) => [node, this.fleet.client(node)]))
    try {
      await this.#settle(clients).catch((error) => this.fleet.fail(String(error)))
      const endings = await Promise.all(Array.from(clients, ([node, client]) => this.#endingOn(node, client)))
      for (const fault of this.#ledger.faultsAtEnd(endings)) this.fleet.fail(fault)
    } finally {
      for (const client of clients.values()) client.close()
    }
  }

  close(): void {
    this.#isStopped = true
    for (const client of this.#watches.values()) client.close()
  }

  #repeat(mostPauseMs: number, step: (dice: Dice) => Promise<unknown>): void {
    const dice = new Dice(-(this.seed * 100 + this.#work.length + 1))
    const loop = async () => {
      for (; !this.#isStopped; await sleep(dice.between(10, mostPauseMs))) await step(dice)
    }
    this.#work.push(loop())
  }

  /** Resolves to nothing if the node is out of reach or behind. */
  async #call<T>(node: Node, work: (client: Client) => Promise<T>, session = this.#session): Promise<T | undefined> {
    const client = this.fleet.client(node, session || undefined)
    try {
      return await work(client)
    } catch (error) {
      if (!(error instanceof CoppiceError && OUTAGES.includes(error.code))) {
        this.fleet.fail(`${node.name} answered ${error}`)
      } else if (error.mayHaveApplied) this.unsettled.unanswered++
      return undefined
    } finally {
      client.close()
    }
  }

  async #transferRegisters(dice: Dice): Promise<void> {
    const [from, to] = dice.shuffled(REGISTERS) as [string, string]
    const wanted = 1 + dice.below(OPENING)
    let changes: Changes = {}
    await this.#call(this.fleet.pick(dice), async (client) => {
      try {
        await client.transact(
          async (transaction) => {
            const [source, target] = await transaction.read<number>([from, to])
            const amount = Math.min(wanted, source!.value)
            changes = { [from]: -amount, [to]: amount }
            transaction.put(from, source!.value - amount)
            transaction.put(to, target!.value + amount)
          },
          { attempts: 3 },
        )
        this.#ledger.unnamedCommits.push(changes)
        this.counts.transacted++
      } catch (error) {
        if (!(error instanceof CoppiceError) || typeof error.problem.id !== 'string') throw error
        const { told } = this.#ledger.open(error.problem.id, changes)
        if (error.code !== 'pending' && error.code !== 'aborted') throw error
        this.#hear(told, error.problem as unknown as Verdict)
      }
    })
  }

  #transferCounters(dice: Dice): Promise<void> {
    const [from, to] = dice.shuffled(COUNTERS) as [string, string]
    const amount = 1 + dice.below(OPENING)
    return this.#submit(dice, { [to]: amount, [from]: -amount })
  }

  /** Some go to two nodes at once, some are repeated after their verdict, and some are left pending. */
  async #submit(dice: Dice, changes: Changes): Promise<void> {
    const id = `submitted-${this.#ledger.submissions.size}`
    const { told } = this.#ledger.open(id, changes)
    let tries = 0
    const send = () => {
      if (tries++ > 0) this.counts.resubmitted++
      return this.#call(this.fleet.pick(dice), async (client) =>
        this.#hear(told, await client.submit({ id, ops: increments(changes) })),
      )
    }
    for (let lateTries = 0; lateTries < LATE_TRIES; lateTries += Number(this.#isStopped)) {
      await Promise.all([send(), dice.chance(0.2) && send()])
      const isDecided = told.some((answer) => answer !== 'pending')
      if (told.length > 0 && dice.chance(isDecided ? 0.8 : 0.3)) return
      await sleep(dice.between(10, 120))
    }
    this.fleet.fail(`no node took ${id} although all faults had ended`)
  }

  #hear(told: string[], verdict: Verdict): void {
    const { outcome, id } = verdict
    if (outcome === 'expired') this.fleet.fail(`${id} expired, although no verdict is old enough to be forgotten`)
    else if (outcome === 'pending') this.unsettled.pending++
    else if (told.every((answer) => answer === 'pending')) this.counts[outcome]++
    told.push(wordsOf(verdict))
  }

  /** A till stays with its node, and does not repeat a take that had no answer. */
  async #sell(dice: Dice, till: number): Promise<void> {
    const holders = this.fleet.holders()
    const node = holders[till % holders.length]!
    if (!this.fleet.isFree(node)) return
    const sales = this.#ledger.till(till)
    const amount = 1 + dice.below(3)
    await this.#call(node, async (client) => {
      try {
        if (dice.chance(0.1)) return await client.batch([{ op: 'share.return', key: STOCK, amount }])
        await client.take(STOCK, amount, { ops: [{ op: 'incr', key: salesKey(till), by: amount }] }).catch((error) => {
          if (error.mayHaveApplied) sales.doubtful += amount
          throw error
        })
        sales.sold += amount
        return this.counts.takes++
      } catch (error) {
        if (!(error instanceof CoppiceError) || error.code !== 'no_share') throw error
        const id = `share-${this.#ledger.submissions.size}`
        const { told } = this.#ledger.open(id, {})
        return this.#hear(told, await client.share(STOCK, 3 + dice.below(6), { id }))
      }
    })
  }

  async #handOver(dice: Dice): Promise<void> {
    const node = this.fleet.pick(dice)
    await this.#call(node, async (client) => {
      const before = await client.guardOf(GUARDED)
      const after = await client.guard(GUARDED).catch((error) => {
        if (error.problem?.reason !== 'moved') throw error
      })
      if (after?.isHome && !before?.isHome) this.counts.handovers++
      if (after) this.home = this.fleet.holders().find(({ name }) => name === after.home.name)
    })
  }

  /** Without a session, so that a node also answers while it catches up. */
  async #audit(dice: Dice): Promise<void> {
    for (const node of this.fleet.holders()) {
      if (this.fleet.isFree(node) && !this.#watches.has(node)) void this.#watch(node)
    }
    const node = this.fleet.pick(dice)
    const page = await this.#call(node, (client) => client.list(`${GUARDED}/`), '')
    if (page) this.#checkCut(`a list on ${node.name}`, shownIn(page.entries))
  }

  /** It ends with the node's process, since the next one may have another port. */
  async #watch(node: Node): Promise<void> {
    const view = new Map<string, unknown>()
    let isReady = false
    const follow = async (client: Client) => {
      const close = () => client.close()
      const process = node.process!.once('exit', close)
      this.#watches.set(node, client)
      try {
        for await (const event of client.watch(`${GUARDED}/`)) {
          if (event.type === 'change') {
            for (const { key, value } of event.entries) view.set(key, value)
            for (const key of event.deleted) view.delete(key)
          } else isReady = event.type === 'ready'
          if (event.type === 'reset') view.clear()
          if (isReady) this.#checkCut(`a watch on ${node.name}`, view)
        }
      } finally {
        process.off('exit', close)
      }
    }
    await this.#call(node, follow, '')
    this.#watches.delete(node)
  }

  #checkCut(where: string, shown: Shown): void {
    if (shown.size > 0) this.counts.cuts++
    for (const fault of faultsOfCut(shown)) this.fleet.fail(`in ${where}, ${fault}`)
  }

  async #settle(clients: ReadonlyMap<Node, Client>): Promise<void> {
    const stateOn = async (client: Client) => {
      const { isHome, home, pending, decisions }: any = (await client.guardOf(GUARDED, { timeout: '30s' })) ?? {}
      return { isHome, guard: { home, pending, decisions }, shown: [...(await this.#shownOn(client))] }
    }
    const isSettled = async () => {
      const states = await Promise.all([...clients.values()].map(stateOn))
      const areAlike = new Set(states.map(({ guard, shown }) => JSON.stringify([guard, shown]))).size === 1
      return areAlike && states[0]!.guard.pending === 0 && states.filter(({ isHome }) => isHome).length === 1
    }
    await until('all nodes agree on one home, with nothing pending', () => sleep(250).then(isSettled), 120_000)
  }

  async #shownOn(client: Client): Promise<Shown> {
    const pages = await Promise.all([GUARDED, SALES].map((bucket) => client.list(`${bucket}/`, { timeout: '30s' })))
    return shownIn(pages.flatMap(({ entries }) => entries))
  }

  async #endingOn(node: Node, client: Client): Promise<Ending> {
    const verdicts = new Map<string, string>()
    for (const id of this.#ledger.submissions.keys()) {
      const verdict = await client.verdict(GUARDED, id, { timeout: '30s' })
      if (verdict) verdicts.set(id, wordsOf(verdict))
    }
    return { node: node.name, shown: await this.#shownOn(client), verdicts }
  }
}

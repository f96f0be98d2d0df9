/** The clients and the operator of the guarded buckets in a fault scenario. */
import type { Request } from '#daemon/replica/guards/ask'
import { Shares } from '#daemon/replica/guards/shares'
import type { Standing } from '#daemon/replica/guards/verdict'
import { Auditor, type Intent, type Op, seatOf } from './auditor.ts'
import type { Recorded } from './checker.ts'
import { deedOf, GUARDED } from './deeds.ts'
import { type Fleet, ignoreRefusal } from './fleet.ts'
import type { SimNode } from './node.ts'
import { STOCK, Teller } from './teller.ts'

interface Submission {
  readonly intent: Intent
  readonly request: Request
  /** What clients were told, and by which operation. */
  readonly answers: Array<{ standing: Standing; by: Recorded }>
}

export class Bank {
  readonly auditor: Auditor
  readonly #submissions = new Map<string, Submission>()
  /** Whether something has been done that voids the promises: a blind takeover, an old disk, a stray write. */
  mayFork: boolean
  /** The buckets whose first guard is being made. */
  readonly #begun = new Map<string, SimNode['process']>()

  constructor(readonly fleet: Fleet) {
    const { world } = fleet
    this.auditor = new Auditor((detail) => world.checker.report('transaction', detail))
    this.mayFork = fleet.care === 'reckless'
    world.describe = (batch, writes) => {
      const found = deedOf(batch, writes, (id) => this.#submissions.get(id)?.intent ?? { ...NOTHING, id })
      if (found?.deed.unguarded.length) this.mayFork = true
      return found && { writes: found.writes, made: (operation) => this.auditor.made(operation, found.deed) }
    }
  }

  get buckets(): string[] {
    return this.fleet.shape === 'rejoin' ? ['g'] : GUARDED
  }

  /** One step at a node that is running. */
  visit(node: SimNode): void {
    const { dice } = this.fleet.world
    const bucket = dice.pick(this.buckets)
    if (node.replica.closedBecause) return
    if (node.holds(bucket) && dice.chance(0.25)) this.#operate(node, bucket)
    if (!node.holds('g') || !node.replica.store.seats.get('g')) return
    // Several at once make a batch.
    for (let count = dice.pick([0, 1, 1, 4]); count > 0; count--) this.#transact(node)
    if (dice.chance(0.3)) this.#resubmit(node)
    if (dice.chance(0.5)) this.#useShare(node)
    if (dice.chance(0.03)) void this.#writePlainly(node)
    if (dice.chance(0.1)) this.check(node)
  }

  /** Holds what a node shows of homes and shares to its history. */
  check(node: SimNode): void {
    const { store, warnings } = node.replica
    const report = (fault: string) => this.fleet.world.checker.report('transaction', `${node.name} ${fault}`)
    for (const bucket of this.buckets.filter((each) => node.holds(each))) {
      const heads = this.auditor.heads(bucket, node.applied).map((head) => JSON.stringify(seatOf(head, bucket)))
      const isForked = new Set(heads).size > 1
      const guard = store.seats.get(bucket)
      if (isForked !== !!guard?.rivals.length) report(`${isForked ? 'misses a' : 'shows a false'} fork of ${bucket}`)
      if (isForked && !warnings.list().some(({ code }) => code === 'home_forked')) report('does not warn of a fork')
    }
    const shares = this.auditor.audit(node.applied, `on ${node.name}`)
    if (!shares || !node.holds('g')) return
    const out = (all: Iterable<readonly [string, bigint]>) =>
      String([...all].filter(([, amount]) => amount > 0n).sort())
    const shown = out(new Shares(store, 'g').ofCounter(STOCK).map(({ holder, amount }) => [holder, amount]))
    if (shown !== out(shares.get(STOCK) ?? [])) report(`shows the shares ${shown}, not ${out(shares.get(STOCK) ?? [])}`)
    if (((node.get(STOCK)?.value as bigint) ?? 0n) < 0n) report('shows a stock below zero')
  }

  /** Once the nodes agree: gives each bucket a home, and waits until nothing is pending. */
  async close(): Promise<void> {
    const { world, full, nodes } = this.fleet
    const guardsOn = (node: SimNode) => node.replica.guards.overview.list()
    const isDone = () => {
      if (world.checker.violations.length > 0) return true
      if (!world.isConverged()) return false
      for (const { bucket } of guardsOn(full[0]!)) {
        if (nodes.some((node) => guardsOn(node).some((guard) => guard.bucket === bucket && guard.isHome))) continue
        this.mayFork ||= !this.#hasAllDecisions(full[0]!, bucket)
        this.#claim(full[0]!, bucket, true)
        return false
      }
      return guardsOn(full[0]!).every(({ pending }) => pending === 0)
    }
    await world.until('every transaction has its verdict', isDone, 120_000, 500)
  }

  checkEnd(): void {
    const { world, nodes, full } = this.fleet
    const { auditor } = this
    const report = (detail: string) => world.checker.report('transaction', detail)
    for (const node of nodes) this.check(node)
    if (auditor.isTainted() && !this.mayFork) report('two homes or holders acted at once')
    if (auditor.isTainted()) return
    const survives = (operation: Recorded) => operation.isIn(full[0]!.applied)
    const events = auditor.events.filter(({ operation }) => survives(operation))
    for (const [id, { answers }] of this.#submissions) {
      if (auditor.excused.has(id)) continue
      const verdict = events.find(({ decided }) => decided?.intent.id === id)?.decided?.outcome
      for (const { standing, by } of answers.filter((answer) => survives(answer.by))) {
        const { outcome, bucket } = standing
        const now = full[0]!.replica.guards.transactions.find(bucket, id)?.outcome
        if (outcome === 'pending' && !verdict && now !== 'expired') report(`${id}, taken in by ${by}, has no verdict`)
        if (outcome !== 'pending' && outcome !== 'expired' && outcome !== verdict) {
          report(`a client was told that ${id} was ${outcome}, and it was ${verdict}`)
        }
        if (now === 'pending' || (now && now !== 'expired' && now !== verdict))
          report(`${id} was ${verdict}, and is ${now}`)
      }
    }
  }

  #transact(node: SimNode): void {
    const { dice } = this.fleet.world
    const { reads, conditions, ops } = new Teller(dice, node, this.fleet.world.up).compose()
    const after = dice.chance(0.15) ? [...this.#submissions.keys()].slice(-1 - dice.below(3)).slice(0, 2) : []
    this.#submit(node, this.#prepare(node, ops, { reads, after }, conditions))
  }

  #prepare(node: SimNode, ops: readonly Op[], rest: Partial<Intent> = {}, conditions: Request['if'] = []): Submission {
    const intent = { ...NOTHING, id: this.fleet.world.dice.id(), ops, holder: this.#holderOf(node), ...rest }
    const submission = {
      intent,
      request: { if: conditions, ops: ops as Request['ops'], after: intent.after },
      answers: [],
    }
    this.#submissions.set(intent.id, submission)
    return submission
  }

  /** As if a reply had been lost. What concerns a share stays with its holder. */
  #resubmit(node: SimNode): void {
    const submission = this.fleet.world.dice.pick([...this.#submissions.values()].slice(-30))
    const isPinned = submission?.intent.ops.some(({ op }) => op.startsWith('share'))
    if (submission && (!isPinned || submission.intent.holder === this.#holderOf(node))) this.#submit(node, submission)
  }

  #submit(node: SimNode, { intent, request, answers }: Submission): void {
    const { checker } = this.fleet.world
    const { transactions } = node.replica.guards
    if (![...intent.ops, ...intent.reads].every((each) => node.holds('key' in each ? each.key : each.prefix))) return
    const hear = (standing: Standing) => {
      const by = checker.find(standing.dot)!
      if (!by.durable) checker.report('unsynced', `${intent.id} was answered before ${by} was on disk`)
      by.acknowledged = true
      answers.push({ standing, by })
      return standing
    }
    void transactions
      .submit(intent.id, request)
      .then((standing) => transactions.settled(hear(standing), 2000))
      .then(hear, ignoreRefusal)
  }

  #useShare(node: SimNode): void {
    const { dice } = this.fleet.world
    const amount = BigInt(1 + dice.below(2))
    const giveBack = { op: 'share.return', key: STOCK, amount } as const
    const order = { op: 'put', key: 'a/order', value: dice.id() } as const
    if (dice.chance(0.03)) this.#submit(node, this.#prepare(node, [giveBack]))
    const [writes, meant] = dice.chance(0.15)
      ? [[giveBack], [giveBack]]
      : [
          [{ op: 'take', key: STOCK, amount } as const, order],
          [{ op: 'incr', key: STOCK, by: -amount }, order],
        ]
    const attempt = { id: dice.id(), requestHash: new Uint8Array(12) }
    for (let tries = dice.pick([1, 1, 2]); tries > 0; tries--) {
      void node.submit(meant, () => node.replica.write(writes, attempt)).catch(ignoreRefusal)
    }
  }

  async #writePlainly(node: SimNode): Promise<void> {
    const isGuarded = (applied: number[]) =>
      this.auditor.heads('g', applied).some((head) => !seatOf(head, 'g')!.removed)
    if (!isGuarded(node.applied)) return
    const operation = await node.put('g/stray', 'x')
    if (operation && isGuarded(operation.past))
      this.fleet.world.checker.report('transaction', `${operation} is a stray`)
  }

  #operate(node: SimNode, bucket: string): void {
    const { world, nodes, care } = this.fleet
    const { dice } = world
    const [head, rival] = this.auditor.heads(bucket)
    const seat = head && seatOf(head, bucket)!
    const isAlive = (holder: string) =>
      nodes.some((each) => (each.isUp || care !== 'strict') && this.#holderOf(each) === holder)
    const isReckless = care === 'reckless' && dice.chance(0.04)
    const isInformed = this.#hasAllDecisions(node, bucket)
    const isBegun = this.#begun.get(bucket)?.alive
    if (
      isReckless ||
      (!isBegun && (rival ? dice.chance(0.3) : isInformed && (!seat || seat.removed || !isAlive(seat.holder))))
    ) {
      this.#claim(node, bucket, true)
    } else if (dice.chance(0.1) && node.replica.guards.overview.of(bucket).guard) {
      this.#claim(node, bucket, false)
    } else if (dice.chance(0.02)) {
      void node.replica.guards.seating.remove(bucket).catch(ignoreRefusal)
    } else if (bucket === 'g') {
      const share = dice.pick(new Shares(node.replica.store, 'g').ofCounter(STOCK))
      const hasAllSales = this.auditor.events.every(
        ({ used, operation }) => used?.holder !== share?.holder || !operation.durable || operation.isIn(node.applied),
      )
      if (!share || !(share.frozen || (hasAllSales && !isAlive(share.holder)))) return
      this.#submit(node, this.#prepare(node, [{ op: 'share.revoke', key: STOCK, holder: share.holder }]))
    }
  }

  #claim(node: SimNode, bucket: string, force: boolean): void {
    const { overview, seating } = node.replica.guards
    const together = force ? [] : this.buckets.filter((each) => each !== bucket && overview.of(each).guard)
    const buckets = [bucket, ...(this.fleet.world.dice.chance(0.7) ? together : [])]
    const { process } = node
    if (force) this.#begun.set(bucket, process)
    void seating
      .claim(buckets, { force, strict: this.fleet.care === 'strict' })
      .catch(ignoreRefusal)
      .then(() => force && this.#begun.get(bucket) === process && this.#begun.delete(bucket))
  }

  /** Also those that are still on their way to a disk. */
  #hasAllDecisions(node: SimNode, bucket: string): boolean {
    const isWriting = (origin: string) => this.fleet.world.up.some((each) => each.replica.writer.origin === origin)
    return this.auditor.events.every(
      (event) =>
        !seatOf(event, bucket) ||
        event.operation.isIn(node.applied) ||
        !(event.operation.durable || isWriting(event.operation.origin)),
    )
  }

  #holderOf({ holder }: SimNode): string {
    return this.fleet.care === 'strict' ? `${holder.name}+${holder.run}` : holder.name
  }
}

const NOTHING = { reads: [], ops: [], after: [], holder: '' }

import { randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Client, connect } from '#daemon/client/client'
import type { TakeOp, TransactionOp, TransactionRequest } from '#daemon/client/transaction-types'
import type { Entry, Op } from '#daemon/client/types'
import { type Node, until } from '../cluster/harness.ts'
import { Dice } from '../sim/random.ts'
import { LASTING_TTL, Model } from './model.ts'

/** How many keys, members or fields of each kind a writer has. */
const NAMES = 16
/** A document keeps its history, so it is deleted at this length and made again. */
const DOCUMENT_CHARACTERS = 20
/** A node that takes no write for this long is stuck. */
const PATIENCE_MS = 60_000
const RETRY_MS = 50
const MAX_EXPIRIES = 10

/** One op of each type. Keys under `own` have one writer, and the others are shared by all in the bucket. */
function someOps(dice: Dice, model: Model, bucket: string, writer: string): Op[] {
  const own = `${bucket}/${writer}`
  const name = `${writer}-${dice.below(NAMES)}`
  const value = dice.id(1 + dice.below(100))
  const register = `${own}/register/${dice.below(NAMES)}`
  const document = `${own}/document`
  const text: string | undefined = model.valueAt(document)?.text
  const choices: Op[][] = [
    [
      { op: 'put', key: register, value: { value } },
      { op: 'put', key: register, value, ttl: '1s' },
      { op: 'put', key: register, value, ttl: LASTING_TTL },
      { op: 'delete', key: register },
    ],
    [dice.chance(0.1) ? { op: 'delete', key: `${own}/counter` } : { op: 'incr', key: `${own}/counter`, by: 3 }],
    [{ op: dice.chance(0.6) ? 'set.add' : 'set.remove', key: `${bucket}/set`, member: name }],
    [
      { op: 'map.put', key: `${bucket}/map`, field: name, value },
      { op: 'map.delete', key: `${bucket}/map`, field: name },
    ],
    text === undefined
      ? [{ op: 'doc.patch', key: document, patch: [{ op: 'add', path: '/text', value: '' }] }]
      : text.length >= DOCUMENT_CHARACTERS
        ? [{ op: 'delete', key: document }]
        : [
            { op: 'doc.splice', key: document, path: '/text', index: dice.below(text.length + 1), insert: dice.id(2) },
            { op: 'doc.patch', key: document, patch: [{ op: 'add', path: '/title', value: dice.id() }] },
          ],
  ]
  return choices.filter(() => dice.chance(0.5)).map((ops) => dice.pick(ops))
}

function outage(error: any): false {
  if (error.code === 'unreachable' || error.code === 'draining') return false
  throw error
}

/** Steady writes of every type to a bounded set of keys, and watches of them, while nodes come and go. */
export class Mix {
  /** For each node, how many writes it has acknowledged. */
  readonly acknowledged = new Map<Node, number>()
  /** How many transactions have committed, each followed by a take. */
  trades = 0
  /** The longest that a write has waited for its answer. */
  longestWaitMs = 0
  readonly #model = new Model()
  readonly #dice: Dice
  readonly #clients = new Map<Node, Client>()
  readonly #writers: Promise<void>[] = []
  readonly #watches: Array<{ node: Node; prefix: string; view: Map<string, Entry> }> = []
  readonly #failures: string[] = []
  #isWriting = true
  #isClosed = false

  constructor(
    private readonly connectTo: typeof connect,
    seed: number,
    private readonly pauseMs: number,
  ) {
    this.#dice = new Dice(seed)
  }

  /** Throws if a write was refused or a watch has failed. */
  verify(): void {
    if (this.#failures.length > 0) throw new Error(this.#failures.join('\n'))
  }

  /** Starts a writer on `node`. It sends some increments to `twin` as well, as a client that fails over does. */
  write(node: Node, bucket: string, twin: Node): void {
    this.#writers.push(this.#guard(`A write to ${node.name}`, this.#keepWriting(node, bucket, twin)))
  }

  /** Starts a till on `node`, which restocks in a guarded bucket, gets a share, and sells it. */
  trade(node: Node, bucket: string): void {
    this.#writers.push(this.#guard(`A trade on ${node.name}`, this.#keepTrading(node, bucket)))
  }

  /** Writes one register beside the steady writes. */
  put(node: Node, key: string, value: string): Promise<void> {
    const op: Op = { op: 'put', key, value }
    this.#model.apply(op)
    return this.#insist(node, [op], randomUUID())
  }

  /** Starts a watch that lasts through the node's restarts, and must end with the right view. */
  async watch(node: Node, prefix: string): Promise<void> {
    const view = new Map<string, Entry>()
    let hasBegun = false
    const follow = async () => {
      for await (const event of this.#client(node).watch(prefix)) {
        hasBegun = true
        if (event.type === 'reset') view.clear()
        if (event.type !== 'change') continue
        for (const entry of event.entries) view.set(entry.key, entry)
        for (const key of event.deleted) view.delete(key)
      }
    }
    this.#watches.push({ node, prefix, view })
    void this.#guard(`The watch on ${node.name}`, follow())
    await this.#until(`the watch on ${node.name} begins`, () => hasBegun)
  }

  /** Waits until each of `nodes` has acknowledged `count` more writes. */
  async progress(nodes: Node[], count: number): Promise<void> {
    const done = (node: Node) => this.acknowledged.get(node) ?? 0
    const goals = nodes.map((node) => done(node) + count)
    await this.#until(`${nodes.map(({ name }) => name)} take writes`, () =>
      nodes.every((node, index) => done(node) >= goals[index]!),
    )
  }

  /** Ends the writes and waits for `nodes` and the watches to show them all. Returns what stays wrong. */
  async settle(nodes: Node[]): Promise<string[]> {
    this.#isWriting = false
    await Promise.all(this.#writers)
    let wrong: string[] | undefined
    await this.#until('all show every write', async () => {
      const lists = await Promise.all(nodes.map((node) => this.#wrongOn(node)))
      const watched = this.#watches.map(({ node, prefix, view }) =>
        this.#model.differences(view.values(), prefix).map((text) => `In the watch on ${node.name}, ${text}`),
      )
      wrong = [...lists, ...watched].flat()
      return wrong.length === 0
    }).catch((error) => {
      if (!wrong?.length) throw error
    })
    this.verify()
    return wrong!
  }

  close(): void {
    this.#isWriting = false
    this.#isClosed = true
    for (const client of this.#clients.values()) client.close()
  }

  async #wrongOn(node: Node): Promise<string[]> {
    const prefixes = (await node.status()).buckets?.map((bucket) => `${bucket}/`) ?? ['']
    const entries = await node.entries()
    return prefixes
      .flatMap((prefix) => this.#model.differences(entries, prefix))
      .map((text) => `On ${node.name}, ${text}`)
  }

  async #keepWriting(node: Node, bucket: string, twin: Node): Promise<void> {
    for (; this.#isWriting; await sleep(this.pauseMs)) {
      const isTwinned = this.#dice.chance(0.2)
      // Each write adds to the total, so the loss of one shows even if all else that it wrote has been overwritten.
      const ops: Op[] = [{ op: 'incr', key: `${bucket}/total`, by: 1 + this.#dice.below(9) }]
      if (!isTwinned) ops.push(...someOps(this.#dice, this.#model, bucket, node.name))
      for (const op of ops) this.#model.apply(op)
      const idempotencyKey = randomUUID()
      await Promise.all([
        this.#insist(node, ops, idempotencyKey),
        isTwinned && this.#attempt(twin, ops, idempotencyKey),
      ])
      this.acknowledged.set(node, (this.acknowledged.get(node) ?? 0) + 1)
    }
  }

  async #keepTrading(node: Node, bucket: string): Promise<void> {
    const knowsGuard = () => this.#client(node).guardOf(bucket).catch(outage)
    await this.#persist(async () => (await knowsGuard()) ?? false)
    const [stock, key] = [`${bucket}/stock`, `${bucket}/round/${node.name}`]
    for (let round = 1; this.#isWriting; round++, await sleep(this.pauseMs)) {
      const ops: Op[] = [
        { op: 'put', key, value: round },
        { op: 'incr', key: stock, by: 2 },
      ]
      for (const op of [...ops, { op: 'incr', key: stock, by: -1 } as const]) this.#model.apply(op)
      await this.#commitOnce(node, {
        if: [round === 1 ? { key, absent: true } : { key, equals: round - 1 }],
        ops: [...ops, { op: 'share', key: stock, amount: 1 }] as TransactionOp[],
      })
      await this.#insist(node, [{ op: 'take', key: stock, amount: 1 }], randomUUID())
      this.trades++
    }
  }

  /** A node can be away for longer than verdicts are kept. The request's condition must then stop a second run. */
  async #commitOnce(node: Node, request: TransactionRequest): Promise<void> {
    let sent = 0
    for (let expiries = 0; expiries < MAX_EXPIRIES; expiries++) {
      const id = randomUUID()
      const { outcome, reason, detail } = await this.#persist(async () => {
        sent++
        const verdict = await this.#client(node).submit({ id, ...request })
        return verdict.outcome !== 'pending' && verdict
      })
      if (outcome === 'committed' || (reason === 'condition' && sent > 1)) return
      if (outcome === 'aborted') throw new Error(detail)
    }
    throw new Error(`it expired ${MAX_EXPIRIES} times in a row`)
  }

  /** A writer stays with its node: a retry elsewhere could be concurrent with its own later writes. */
  async #insist(node: Node, ops: Array<Op | TakeOp>, idempotencyKey: string): Promise<void> {
    await this.#persist(() => this.#attempt(node, ops, idempotencyKey))
  }

  async #persist<T>(attempt: () => Promise<T | false>): Promise<T> {
    for (const startedAt = performance.now(); ; await sleep(RETRY_MS)) {
      const result = await attempt().catch(outage)
      const waitedMs = performance.now() - startedAt
      this.longestWaitMs = Math.max(this.longestWaitMs, waitedMs)
      if (result) return result
      if (waitedMs > PATIENCE_MS) throw new Error(`no answer for ${PATIENCE_MS / 1000} s`)
    }
  }

  #attempt(node: Node, ops: Array<Op | TakeOp>, idempotencyKey: string): Promise<boolean> {
    return this.#client(node)
      .batch(ops, { idempotencyKey })
      .then(() => true, outage)
  }

  #client(node: Node): Client {
    // Its own pauses between retries would grow longer than a restarting node is up.
    if (!this.#clients.has(node)) this.#clients.set(node, this.connectTo({ nodes: [node.api], retryFor: 0 }))
    return this.#clients.get(node)!
  }

  #until(what: string, isSo: () => boolean | Promise<boolean>): Promise<unknown> {
    return until(what, () => {
      this.verify()
      return this.#isClosed || isSo()
    })
  }

  #guard(what: string, work: Promise<void>): Promise<void> {
    return work.catch((error) => {
      if (!this.#isClosed) this.#failures.push(`${what} failed: ${error.message}`)
    })
  }
}

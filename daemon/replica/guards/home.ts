import { isLive } from '#crdt/cell'
import { type CellId, FIELD, fieldPrefix, nameOf } from '#crdt/cell-id'
import { Refusal } from '#crdt/errors'
import type { Row, Rows } from '#crdt/rows'
import type { Batch } from '#crdt/write'
import type { Writer } from '../commit/writer.ts'
import { reservedKey } from '../formats/seat.ts'
import { coalesce } from '../ports/environment.ts'
import type { Guard } from '../state/seats.ts'
import { type Ask, askIn, type Request } from './ask.ts'
import { isHome } from './holder.ts'
import type { Judge, Setting } from './judge.ts'
import { afterTheirCauses, sparingOrder } from './order.ts'
import { pagesOf } from './pages.ts'
import { MAX_EFFORT } from './trial.ts'
import { type Outcome, type Standing, sizeOf } from './verdict.ts'

/** One round of decisions is on its way to the disk at a time, and what arrives meanwhile forms the next. */
const ROUND = { asks: 512, bytes: 2 * 2 ** 20 }
/** So many are put in order together. */
const BATCH = 64
/** After a round in which nothing could be decided. */
const RETRY_MS = 250
/** Ends a commit without an operation. */
const NOT_NOW = new Refusal('overloaded', 'The transaction is not due.')

/** Says nothing if the transaction cannot be decided now. */
export type Decide = (batch: Batch, restart: () => Batch, lead: Guard, ask: Ask) => Standing | undefined

/** A transaction that was submitted here. It takes its turn without an ask. */
export interface Visitor {
  readonly id: string
  readonly request: Request
  /** Commits it, as a verdict or else as an ask. Resolves to nothing if that was refused. */
  commit(decide: Decide): Promise<Standing | undefined>
}

/** An ask that waits for its turn. Its content stays in the store. */
interface Waiting {
  readonly id: string
  readonly bucket: string
  readonly cellId: CellId
  readonly timeMs: number
  readonly after: readonly string[]
  mayWait: boolean
}

interface Turn {
  readonly id: string
  readonly request: Request | undefined
  /** Resolves to whether that was progress. */
  take(): Promise<boolean>
}

/** Decides for the buckets whose seats this node holds. */
export class Home {
  /** Since the node started. */
  readonly decided: Record<Exclude<Outcome, 'pending'>, number> = { committed: 0, aborted: 0, expired: 0 }
  /** The epoch of each seat. */
  readonly #held = new Map<string, number>()
  #asks = new Map<CellId, Waiting>()
  readonly #visitors: Visitor[] = []
  /** Those that the last round had no time for. They lead the next. */
  readonly #leftOver: Waiting[] = []
  /** Whether an ask may be in the queue before one that it waits for. */
  #isTangled = false
  #isBusy = false
  #isStopped = false
  readonly #wake: () => void

  constructor(
    private readonly setting: Setting,
    private readonly writer: Writer,
    private readonly judge: Judge,
  ) {
    this.#wake = coalesce(setting.env.clock, () => void this.#run())
  }

  get isIdle(): boolean {
    return this.#held.size === 0
  }

  holds(bucket: string): boolean {
    return this.#held.has(bucket)
  }

  /** The seat may have changed. After a diff, so may anything. */
  review(bucket: string, isAfterDiff: boolean): void {
    const guard = this.setting.store.seats.get(bucket)
    if (!guard || !isHome(guard, this.setting.holder)) {
      this.#held.delete(bucket)
    } else if (isAfterDiff || this.#held.get(bucket) !== guard.seat.epoch) {
      this.#held.set(bucket, guard.seat.epoch)
      this.judge.ageOf(guard)
      void this.#findAsks(bucket)
    }
  }

  /** The cell of an ask has changed. */
  notice(bucket: string, id: CellId, row: Row): void {
    if (this.holds(bucket) && row.cell.some(isLive)) this.#enqueue(waitingIn(bucket, id, row))
  }

  receive(visitor: Visitor): void {
    this.#visitors.push(visitor)
    this.#wake()
  }

  /** The visitors are decided or become asks, as with any write in progress. */
  stop(): void {
    this.#isStopped = true
    for (const visitor of this.#visitors.splice(0)) void this.#turnOf(visitor).take()
  }

  #enqueue(waiting: Waiting): void {
    this.#asks.set(waiting.cellId, waiting)
    this.#wake()
  }

  #isOpen({ cellId }: Waiting, rows: Rows = this.setting.store): boolean {
    return rows.get(cellId).cell.some(isLive)
  }

  async #findAsks(bucket: string): Promise<void> {
    const { env, store } = this.setting
    if (sizeOf(store, bucket, 'asks') === 0) return
    let found: Waiting[] = []
    for await (const page of pagesOf(env.clock, store, fieldPrefix(reservedKey(bucket, 'asks'), FIELD.mapField))) {
      if (this.#isStopped || !this.holds(bucket)) return
      found.push(...page.map(([id, row]) => waitingIn(bucket, id, row)))
      if (found.length >= sizeOf(store, bucket, 'asks')) found = found.filter((each) => this.#isOpen(each))
      // The rest are tombstones, of which a week leaves many.
      if (found.length >= sizeOf(store, bucket, 'asks')) break
    }
    for (const waiting of found.sort((a, b) => a.timeMs - b.timeMs)) this.#enqueue(waiting)
    this.#isTangled = true
  }

  async #run(): Promise<void> {
    if (this.#isBusy) return
    this.#isBusy = true
    while (!this.#isStopped && this.#visitors.length + this.#leftOver.length + this.#asks.size > 0) {
      const turns = this.#nextRound()
      const progress: Array<Promise<boolean>> = []
      this.judge.effort = 0
      for (let first = 0; first < turns.length; first += BATCH) {
        for (const turn of sparingOrder(turns.slice(first, first + BATCH))) progress.push(turn.take())
      }
      if ((await Promise.all(progress)).includes(true) || this.#visitors.length > 0) continue
      this.setting.env.clock.after(RETRY_MS, this.#wake)
      break
    }
    this.#isBusy = false
  }

  /** Asks and visitors each have a round's worth, so that neither starves the other. */
  #nextRound(): Turn[] {
    if (this.#isTangled) this.#untangle()
    const turns: Turn[] = []
    let bytes = 0
    for (const waiting of this.#inTurn()) {
      if (!this.holds(waiting.bucket)) continue
      const { cell } = this.setting.store.get(waiting.cellId)
      const ask = askIn(cell)
      if (cell.some(isLive))
        turns.push({ id: waiting.id, request: ask?.request, take: () => this.#decideAsk(waiting, ask) })
      bytes += ask?.body.length ?? 0
      if (turns.length >= ROUND.asks || bytes >= ROUND.bytes) break
    }
    return turns.concat(this.#visitors.splice(0, ROUND.asks).map((visitor) => this.#turnOf(visitor)))
  }

  /** Takes each from its queue as it is asked for. */
  *#inTurn(): Iterable<Waiting> {
    while (this.#leftOver.length > 0) yield this.#leftOver.shift() as Waiting
    for (const waiting of this.#asks.values()) {
      this.#asks.delete(waiting.cellId)
      yield waiting
    }
  }

  #untangle(): void {
    const byId = new Map<string, Waiting[]>()
    for (const waiting of this.#asks.values()) byId.set(waiting.id, [...(byId.get(waiting.id) ?? []), waiting])
    const inOrder = afterTheirCauses(
      this.#asks.values(),
      ({ after }) => after.flatMap((id) => byId.get(id) ?? []),
      (waiting) => Object.assign(waiting, { mayWait: false }),
    )
    this.#asks = new Map(inOrder.map((waiting) => [waiting.cellId, waiting]))
    this.#isTangled = false
  }

  #turnOf(visitor: Visitor): Turn {
    const { id, request } = visitor
    const take = async (): Promise<boolean> => {
      let verdict: Standing | undefined
      const standing = await visitor.commit((batch, restart, lead, ask) => {
        const given = { id, lead, ask, isAsked: false, mayWait: true }
        verdict = this.#hasTime ? this.judge.decide(batch, restart, given) : undefined
        return verdict
      })
      if (standing === verdict) this.#count(standing)
      return true
    }
    return { id, request, take }
  }

  async #decideAsk(waiting: Waiting, ask: Ask | undefined): Promise<boolean> {
    const { store, holder } = this.setting
    const { id, bucket, mayWait } = waiting
    let verdict: Standing | undefined
    let hadTime = true
    try {
      await this.writer.commit({ bytes: ask?.body.length ?? 0 }, (batch, restart) => {
        const lead = store.seats.in(batch.rows, bucket)
        hadTime = this.#hasTime
        const isDue = hadTime && isHome(lead, holder) && this.#isOpen(waiting, batch.rows)
        verdict =
          lead && isDue ? this.judge.decide(batch, restart, { id, lead, ask, isAsked: true, mayWait }) : undefined
        if (!verdict) throw NOT_NOW
      })
      this.#count(verdict)
      return true
    } catch (error) {
      if (!(error instanceof Refusal)) throw error
      if (!this.holds(bucket) || !this.#isOpen(waiting)) return true
      if (!hadTime) this.#leftOver.push(waiting)
      else this.#asks.set(waiting.cellId, waiting)
      this.#isTangled ||= hadTime && waiting.after.length > 0
      return !hadTime
    }
  }

  /** A round holds the event loop for about as long as its largest transaction may. */
  get #hasTime(): boolean {
    return this.judge.effort < MAX_EFFORT
  }

  #count(standing: Standing | undefined): void {
    if (standing && standing.outcome !== 'pending') this.decided[standing.outcome]++
  }
}

function waitingIn(bucket: string, cellId: CellId, { cell }: Row): Waiting {
  const after = askIn(cell)?.request.after ?? []
  return { id: nameOf(cellId), bucket, cellId, timeMs: cell[0]?.timeMs ?? 0, after, mayWait: true }
}

import { quote, Refusal } from '#crdt/errors'
import type { Rows } from '#crdt/rows'
import type { Batch } from '#crdt/write'
import type { Writer } from '../commit/writer.ts'
import { Waiters } from '../ports/waiters.ts'
import type { Draft } from '../state/draft.ts'
import { type Guard, isActive } from '../state/seats.ts'
import { type Ask, askId, askPayload, bucketsOf, checkId, isSame, makeAsk, type Request } from './ask.ts'
import { isHome, withoutRun, withRun } from './holder.ts'
import type { Decide, Home } from './home.ts'
import type { Setting } from './judge.ts'
import { addPlain, faultOf, isShareWrite } from './rules.ts'
import { type Standing, standingIn, verdictId } from './verdict.ts'

/** Takes transactions in, on any node, and tells what became of them. */
export class Transactions {
  readonly #waiters: Waiters
  /** The commit that the waiters are being told of. */
  #news: Draft | undefined

  constructor(
    private readonly setting: Setting,
    private readonly writer: Writer,
    private readonly home: Home,
  ) {
    this.#waiters = new Waiters(setting.env.clock)
  }

  /** Resolves once the transaction has its verdict or its ask on this node's disk. A known id is not run again. */
  async submit(id: string, request: Request): Promise<Standing> {
    const { store, self, holder } = this.setting
    this.setting.checkOpen()
    checkId(id)
    const ask = makeAsk(request, withRun(holder), self.name)
    const buckets = bucketsOf(request)
    const lead = buckets.map((bucket) => store.seats.get(bucket)).find(isActive)
    if (!isHome(lead, holder) || request.ops.some(isShareWrite)) return this.#commit(id, ask, buckets)
    return new Promise((resolve, reject) => {
      const commit = (decide: Decide): Promise<Standing | undefined> => {
        const done = this.#commit(id, ask, buckets, decide)
        done.then(resolve, reject)
        return done.catch(() => undefined)
      }
      this.home.receive({ id, request, commit })
    })
  }

  find(bucket: string, id: string): Standing | undefined {
    const { store } = this.setting
    const guard = store.seats.get(bucket)
    return guard && standingIn(store, [guard], id)
  }

  /** Resolves to the verdict, or at the timeout to `pending` itself. */
  async settled(pending: Standing, timeoutMs: number, signal?: AbortSignal): Promise<Standing> {
    const { bucket, id } = pending
    const cellId = verdictId(bucket, id)
    let standing = pending
    const hasSettled = (): boolean => {
      const guard = this.setting.store.seats.get(bucket)
      if (!guard || (this.#news && isActive(guard) && !this.#news.rows.changes.get(cellId))) return false
      // A diff can bring the end of an ask after its verdict has been forgotten.
      standing = this.find(bucket, id) ?? { ...pending, outcome: 'expired', reason: 'expired', dot: guard.written }
      if (standing.outcome === 'pending') return false
      // Another node has submitted another transaction with this id, and the verdict is for that one.
      if (pending.hash && !isSame(standing.hash, pending.hash)) {
        standing = { ...pending, outcome: 'aborted', reason: 'id_taken', dot: standing.dot }
      }
      return true
    }
    if (pending.outcome === 'pending') await this.#waiters.until(hasSettled, timeoutMs, signal).catch(() => {})
    return standing
  }

  /** Without a draft, a diff has been merged. */
  committed(draft: Draft | undefined): void {
    this.#news = draft
    this.#waiters.check()
    this.#news = undefined
  }

  stop(): void {
    this.#waiters.expire()
  }

  async #commit(id: string, ask: Ask, buckets: readonly string[], decide?: Decide): Promise<Standing> {
    let standing: Standing | undefined
    await this.writer.commit({ bytes: ask.body.length }, (batch, restart) => {
      const guards = this.#guardsIn(batch.rows, buckets)
      standing = standingIn(batch.rows, guards, id)
      if (standing && !isSame(standing.hash, ask.hash)) {
        throw new Refusal(
          'idempotency_mismatch',
          `The id ${quote(id)} was used for another transaction. Give each an id of its own, also one that tries again after an abort.`,
        )
      }
      if (standing) return standing.dot
      const lead = this.#admit(ask.request, guards.filter(isActive), buckets)
      ask.since = lead.seat.n
      const verdict = decide && isHome(lead, this.setting.holder) ? decide(batch, restart, lead, ask) : undefined
      standing = verdict ?? this.#writeAsk(batch, lead, id, ask)
      return undefined
    })
    return standing as Standing
  }

  #guardsIn(rows: Rows, buckets: readonly string[]): Guard[] {
    return buckets.flatMap((bucket) => this.setting.store.seats.in(rows, bucket) ?? [])
  }

  /** Refuses what no home could run. Returns the guard that the ask belongs under. */
  #admit(request: Request, guards: readonly Guard[], buckets: readonly string[]): Guard {
    const [lead] = guards
    if (!lead) {
      throw new Refusal(
        'not_guarded',
        `A transaction needs a guarded bucket, and ${buckets[0] === undefined ? 'this one has no key' : `${quote(buckets[0])} is not guarded as far as this node knows`}. Run "coppice guard", or use a plain write.`,
      )
    }
    const fault = faultOf(request, guards, this.setting.store.seats)
    if (fault) throw new Refusal('invalid', fault)
    for (const guard of guards) {
      if (guard.rivals.length > 0) throw forked(guard)
      if (withoutRun(guard.seat.holder) === withoutRun(lead.seat.holder)) continue
      throw new Refusal(
        'cross_home',
        `The home of ${quote(lead.bucket)} is ${quote(lead.seat.name)}, and that of ${quote(guard.bucket)} is ${quote(guard.seat.name)}. Give them one home with "coppice guard take", or use two transactions.`,
      )
    }
    return lead
  }

  #writeAsk(batch: Batch, { bucket }: Guard, id: string, ask: Ask): Standing {
    const { store, holder } = this.setting
    for (const step of ask.request.ops) if (isShareWrite(step)) addPlain(batch, step, store.seats, holder)
    batch.write(askId(bucket, id), askPayload(ask))
    return { id, bucket, outcome: 'pending', hash: ask.hash, dot: batch.operation }
  }
}

export function forked({ bucket, seat, rivals }: Guard): Refusal {
  const names = [seat, ...rivals].map(({ name }) => quote(name)).join(' and ')
  return new Refusal(
    'forked',
    `The bucket ${quote(bucket)} has had two homes at once, ${names}, and takes no transactions. The writes of both stand, so its invariants may be broken. Check its data, then run "coppice guard take --force BUCKET" on the node that is to be its home.`,
    { bucket },
  )
}

/**
 * Replays committed transactions one after another, on plain values, and holds each to what its client had read. It
 * imports nothing from the product.
 */
import type { Applied, Recorded } from './checker.ts'

export interface Op {
  readonly op: string
  readonly key: string
  readonly value?: unknown
  readonly by?: bigint
  readonly member?: string
  readonly amount?: bigint
  readonly holder?: string
}

/** What a client saw: of a key, its value as text; of a range, its keys and theirs. */
export type Read =
  | { readonly key: string; readonly saw: string | undefined }
  | { readonly prefix: string; readonly saw: string }
  | { readonly key: string; readonly atLeast: bigint }

export interface Intent {
  readonly id: string
  readonly reads: readonly Read[]
  readonly ops: readonly Op[]
  readonly after: readonly string[]
  /** Who gets the shares that it asks for. */
  readonly holder: string
}

/** What one operation did in the guarded buckets. */
export interface Deed {
  /** The seats that it wrote. */
  readonly seats: ReadonlyArray<{ readonly bucket: string; readonly holder: string; readonly removed?: boolean }>
  readonly decided?: { readonly intent: Intent; readonly outcome: string; readonly reason?: string | undefined }
  /** The id of a transaction that it took in from a client. */
  readonly submitted?: string | undefined
  /** The buckets that it used as ordinary ones, while a guard may have been on its way. */
  readonly unguarded: readonly string[]
  readonly forgot: readonly string[]
  readonly used?: { readonly key: string; readonly holder: string; readonly amount: bigint; readonly isSale: boolean }
}

interface Event extends Deed {
  readonly operation: Recorded
}

/** The state after some transactions, run serially. */
class Books {
  readonly values = new Map<string, unknown>()
  /** By key, and then by holder. */
  readonly shares = new Map<string, Map<string, bigint>>()

  clone(): Books {
    const copy = new Books()
    for (const [key, value] of this.values) copy.values.set(key, value)
    for (const [key, shares] of this.shares) copy.shares.set(key, new Map(shares))
    return copy
  }

  sharesOf(key: string): Map<string, bigint> {
    if (!this.shares.has(key)) this.shares.set(key, new Map())
    return this.shares.get(key)!
  }

  lent(key: string): bigint {
    return [...this.sharesOf(key).values()].reduce((sum, amount) => sum + amount, 0n)
  }

  free(key: string): bigint {
    return ((this.values.get(key) as bigint | undefined) ?? 0n) - this.lent(key)
  }

  /** Says why it cannot commit here, if it cannot. It may then have run in part. */
  run({ reads, ops, holder }: Intent): string | undefined {
    for (const read of reads) {
      const fault = this.#check(read)
      if (fault) return fault
    }
    for (const op of ops) {
      const fault = this.#apply(op, holder)
      if (fault) return fault
    }
    return undefined
  }

  #check(read: Read): string | undefined {
    if ('prefix' in read) {
      const keys = [...this.values.keys()].filter((key) => key.startsWith(read.prefix)).sort()
      const now = keys.map((key) => `${key}=${this.values.get(key)}`).join()
      if (keys.some((key) => this.lent(key) > 0n)) return `the shared counters under ${read.prefix} were read`
      return now === read.saw ? undefined : `phantom: it saw ${read.saw} under ${read.prefix}, not ${now}`
    }
    if ('atLeast' in read) {
      return this.values.has(read.key) && this.free(read.key) >= read.atLeast ? undefined : `${read.key} is too low`
    }
    if (read.saw !== undefined && this.lent(read.key) > 0n) return `the shared ${read.key} was read`
    const now = this.values.has(read.key) ? String(this.values.get(read.key)) : undefined
    return now === read.saw ? undefined : `stale read: it saw ${read.saw} in ${read.key}, not ${now}`
  }

  #apply({ op, key, value, by = 0n, member, amount = 0n, holder: named }: Op, holder: string): string | undefined {
    const { values } = this
    const shares = this.sharesOf(key)
    if (op === 'put') values.set(key, value)
    if (op === 'incr') values.set(key, ((values.get(key) as bigint | undefined) ?? 0n) + by)
    if (op === 'set.add') values.set(key, [...new Set([...((values.get(key) as string[]) ?? []), member])].sort())
    if (op === 'share') shares.set(holder, (shares.get(holder) ?? 0n) + amount)
    if (op === 'share.revoke') shares.delete(named!)
    if (op === 'delete' && this.lent(key) > 0n) return `the shared ${key} was deleted`
    if (op === 'delete') values.delete(key)
    return (op === 'share' || by < 0n) && this.free(key) < 0n ? `${key} is overdrawn` : undefined
  }
}

export class Auditor {
  readonly #events: Event[] = []
  /** Those that a client submitted again after their verdict had gone. Nothing is promised for them. */
  readonly excused = new Set<string>()

  constructor(private readonly report: (detail: string) => void) {}

  get events(): readonly Event[] {
    return this.#events
  }

  /** Operations come in the order of their making, which respects causality. */
  made(operation: Recorded, deed: Deed): void {
    const { submitted, decided } = deed
    const past = this.#within(operation.past)
    if (submitted && past.some(({ forgot }) => forgot.includes(submitted))) this.excused.add(submitted)
    this.#events.push({ ...deed, operation })
    if (this.isTainted(past)) return
    const books = this.#replay([...past, this.#events.at(-1)!], `after ${operation}`)
    const isByData = ['condition', 'insufficient', 'shared'].includes(decided?.reason ?? '')
    if (decided && isByData && decided.intent.ops.length + decided.intent.reads.length > 0) {
      if (!books.clone().run(decided.intent)) this.report(`${decided.intent.id} was aborted for no cause`)
    }
  }

  /** Checks all that a node has applied. Returns the shares that are out, unless the history has forked. */
  audit(applied: Applied, where: string): Books['shares'] | undefined {
    const events = this.#within(applied)
    return this.isTainted(events) ? undefined : this.#replay(events, where).shares
  }

  /** The writes of a bucket's seat that no other has replaced. More than one is a fork. */
  heads(bucket: string, applied?: Applied): Event[] {
    const events = (applied ? this.#within(applied) : this.#durable).filter((event) => seatOf(event, bucket))
    const heads: Event[] = []
    for (const event of events.toReversed()) if (!heads.some((head) => follows(head, event))) heads.push(event)
    return heads
  }

  /** Whether two homes, or two copies of a holder, have ever acted without knowing of each other. */
  isTainted(events: readonly Event[] = this.#durable): boolean {
    const latest = new Map<string, Event>()
    for (const event of events) {
      const { seats, used, decided, unguarded } = event
      const revoked =
        decided?.outcome === 'committed' ? decided.intent.ops.filter(({ op }) => op === 'share.revoke') : []
      const shares = [...revoked, ...(used ? [used] : [])].map(({ key, holder }) => `${key} ${holder}`)
      for (const name of [...seats.map(({ bucket }) => bucket), ...unguarded, ...shares]) {
        if (latest.has(name) && !follows(event, latest.get(name)!)) return true
        latest.set(name, event)
      }
    }
    return false
  }

  get #durable(): Event[] {
    return this.#events.filter(({ operation }) => operation.durable)
  }

  #within(applied: Applied): Event[] {
    return this.#events.filter(({ operation }) => operation.isIn(applied))
  }

  #replay(events: readonly Event[], where: string): Books {
    const books = new Books()
    const outcomes = new Map<string, string>()
    const fail = (fault: string) => this.report(`${where}: ${fault}`)
    for (const { decided, used } of events) {
      if (used) {
        const left = (books.sharesOf(used.key).get(used.holder) ?? 0n) - used.amount
        books.sharesOf(used.key).set(used.holder, left)
        if (used.isSale) books.values.set(used.key, (books.values.get(used.key) as bigint) - used.amount)
        if (left < 0n) fail(`${used.holder} used more of ${used.key} than its share`)
      }
      if (!decided) continue
      const { intent, outcome } = decided
      const earlier = this.excused.has(intent.id) ? undefined : outcomes.get(intent.id)
      if (earlier && outcome === 'committed') fail(`${intent.id} committed after it had been ${earlier}`)
      if (earlier === 'committed' && outcome === 'aborted') fail(`${intent.id} was aborted after it had committed`)
      if (outcomes.get(intent.id) !== 'committed') outcomes.set(intent.id, outcome)
      if (outcome !== 'committed') continue
      const missing = intent.after.find((id) => outcomes.get(id) !== 'committed')
      const fault = missing ? `it ran without ${missing}` : books.run(intent)
      if (fault) fail(`${intent.id} is not serialisable, ${fault}`)
    }
    return books
  }
}

export function seatOf({ seats }: Deed, bucket: string): Deed['seats'][number] | undefined {
  return seats.find((seat) => seat.bucket === bucket)
}

function follows(later: Event, earlier: Event): boolean {
  return later.operation.follows(earlier.operation)
}

/** Records each operation's true causal past, and holds every node to it. It imports nothing from the product. */
import { inspect, isDeepStrictEqual } from 'node:util'
import { documentFault } from './documents.ts'
import { Meetings } from './meetings.ts'
import {
  expectedEntry,
  expiryOf,
  latestFirst,
  type ModelEntry,
  type ModelWrite,
  possibleRepeats,
  type Step,
} from './model.ts'

export interface Dot {
  readonly origin: string
  readonly seq: number
}

type Scope = readonly string[] | undefined

/** For each origin, by its number in the checker, how many of its operations a node has applied or has in its past. */
export type Applied = number[]

export class Recorded {
  /** Set once it is on its own node's disk. */
  durable = false
  acknowledged = false
  /** The buckets in which it changed anything. Only their nodes are sent it. */
  buckets: readonly string[] = []
  /** Set once all that it wrote has gone with the only disks that held it. */
  isForgotten = false

  constructor(
    readonly origin: string,
    readonly seq: number,
    readonly column: number,
    readonly timeMs: number,
    readonly past: Applied,
    readonly writes: readonly ModelWrite[],
  ) {}

  follows(other: Recorded): boolean {
    return other.isIn(this.past)
  }

  /** Whether a node of `scope` must get it. Others may learn of it, or just have it in the past of what they get. */
  concerns(scope: Scope): boolean {
    return !this.isForgotten && (!scope || this.buckets.some((bucket) => scope.includes(bucket)))
  }

  isIn(applied: Applied): boolean {
    return (applied[this.column] ?? 0) >= this.seq
  }

  toString(): string {
    return `${this.origin}:${this.seq}`
  }
}

export type Fault =
  | 'order'
  | 'duplicate'
  | 'unsynced'
  | 'state'
  | 'lost'
  | 'session'
  | 'watch'
  | 'expiry'
  | 'copies'
  | 'devices'
  | 'transaction'

export class Checker {
  readonly violations: Array<{ fault: Fault; detail: string }> = []
  readonly meetings = new Meetings()
  readonly #columns = new Map<string, number>()
  readonly #operations: Recorded[][] = []
  readonly #steps = new Map<string, Array<Step<Recorded>>>()

  get keys(): string[] {
    return [...this.#steps.keys()]
  }

  get operations(): Recorded[] {
    return this.#operations.flat()
  }

  report(fault: Fault, detail: string): void {
    this.violations.push({ fault, detail })
  }

  find({ origin, seq }: Dot): Recorded | undefined {
    return this.#operations[this.#columns.get(origin) ?? -1]?.[seq - 1]
  }

  /** A node is writing a new operation to its log, having applied `past`. */
  made(dot: Dot, timeMs: number, past: Applied, writes: readonly ModelWrite[]): Recorded {
    if (!this.#columns.has(dot.origin)) this.#columns.set(dot.origin, this.#operations.push([]) - 1)
    const column = this.#columns.get(dot.origin)!
    if (this.#operations[column]!.length !== dot.seq - 1) {
      this.report('duplicate', `${dot.origin} reused or skipped ${dot.seq}`)
    }
    const operation = new Recorded(dot.origin, dot.seq, column, timeMs, [...past], writes)
    this.#operations[column]!.push(operation)
    for (const [index, write] of writes.entries()) {
      if (!this.#steps.has(write.key)) this.#steps.set(write.key, [])
      this.#steps.get(write.key)!.push({ operation, index, write })
    }
    return operation
  }

  /** A rejoin has renamed `origin`. Its operations are the same under either name. */
  alias(alias: string, origin: string): void {
    this.#columns.set(alias, this.#columns.get(origin)!)
  }

  /** All but what was written to `buckets` has gone with the only disks that held it. */
  forgetAllBut(buckets: readonly string[]): void {
    for (const key of this.keys) if (!buckets.some((bucket) => key.startsWith(`${bucket}/`))) this.#steps.delete(key)
    for (const operation of this.operations) operation.isForgotten ||= !operation.concerns(buckets)
  }

  /** The operations that `to` has and `from` lacks. */
  between(from: Applied, to: Applied): Recorded[] {
    return to.flatMap((seq, column) =>
      seq > (from[column] ?? 0) ? this.#operations[column]!.slice(from[column] ?? 0, seq) : [],
    )
  }

  /** Counts `dot` into `applied` with all of its past, and returns what is new. */
  close(applied: Applied, dot: Dot): Recorded[] {
    const operation = this.find(dot)
    if (!operation || operation.isIn(applied)) return []
    const reached = [...operation.past]
    this.count(reached, operation)
    const gained = this.between(applied, reached)
    for (const each of gained) this.count(applied, each)
    return gained
  }

  /** Counts `dot` into `applied`, unchecked. */
  count(applied: Applied, dot: Dot): void {
    const column = this.#columns.get(dot.origin) ?? 0
    while (applied.length <= column) applied.push(0)
    applied[column] = Math.max(applied[column]!, dot.seq)
  }

  /** `node` has shown one more operation. Returns that, and those of its past that the node need not get. */
  shown(node: string, scope: Scope, applied: Applied, dot: Dot): Recorded[] {
    const operation = this.find(dot)
    if (!operation?.durable) this.report('unsynced', `${node} showed ${dot.origin}:${dot.seq} before it was on disk`)
    if (!operation) return []
    if (operation.isIn(applied) && operation.concerns(scope))
      this.report('duplicate', `${node} applied ${operation} twice`)
    const gained = this.close(applied, dot)
    const cause = gained.find((each) => each !== operation && each.concerns(scope))
    if (cause) this.report('order', `${node} showed ${operation} before its cause ${cause}`)
    return gained
  }

  /** `node` has been vouched `dots`, and so must have had all in their past that concerns it. */
  vouched(node: string, scope: Scope, applied: Applied, dots: readonly Dot[]): Recorded[] {
    const gained = dots.flatMap((dot) => this.close(applied, dot))
    const missed = gained.find((each) => each.concerns(scope))
    if (missed) this.report('order', `${node} was vouched past ${missed}`)
    return gained
  }

  /**
   * `node` says that it now has all of `dots` too, from a diff or from its disk. They must be closed under
   * causality within its scope; `checkState` then holds the node to its word.
   */
  claimed(node: string, scope: Scope, applied: Applied, dots: readonly Dot[]): Recorded[] {
    const named = [...applied]
    for (const dot of dots) {
      if (!this.find(dot)?.durable)
        this.report('unsynced', `${node} claims ${dot.origin}:${dot.seq}, which was never on disk`)
      this.count(named, dot)
    }
    const gained = dots.flatMap((dot) => this.close(applied, dot))
    const cause = gained.find((each) => !each.isIn(named) && each.concerns(scope))
    if (cause) this.report('order', `${node} claims what follows ${cause}, but not that`)
    return gained
  }

  /** Everything in `before` was shown by `node`, and so must outlast a crash. */
  checkKept(node: string, before: Applied, after: Applied): void {
    if (before.some((seq, column) => (after[column] ?? 0) < seq)) {
      this.report('lost', `${node} forgot what it had shown`)
    }
  }

  stepsOn(key: string, applied: Applied): Array<Step<Recorded>> {
    return (this.#steps.get(key) ?? []).filter(({ operation }) => operation.isIn(applied))
  }

  /** `node`, whose clock says `timeMs`, shows `actual` for `key`. */
  checkState(node: string, applied: Applied, key: string, actual: ModelEntry | undefined, timeMs: number): void {
    const steps = this.stepsOn(key, applied)
    const shows = () => `${node} shows ${key} as ${inspect(actual, { depth: 5 })}`
    if (steps.some(({ write }) => write.op === 'doc.patch')) {
      const fault = documentFault(steps, actual)
      if (fault) this.report('state', `${shows()}, ${fault}`)
      return
    }
    const counterIn = (entry: ModelEntry | undefined) =>
      [entry?.value, ...(entry?.conflicts ?? [])].find((value) => typeof value === 'bigint') ?? 0n
    const whole = expectedEntry(steps, timeMs)
    const possible = possibleRepeats(steps, (attempts) => this.meetings.among(attempts, node, key))
    const repeated = possible.find((each) => each === counterIn(whole) - counterIn(actual)) ?? possible[0]!
    const expected = repeated === 0n ? whole : expectedEntry(steps, timeMs, repeated)
    if (!isDeepStrictEqual(actual, expected)) this.report('state', `${shows()}, not ${inspect(expected, { depth: 5 })}`)
  }

  /** Until a take-back has reached all, two nodes with the same writes may count a retried increment differently. */
  mayDiffer(key: string, applied: Applied): boolean {
    if (this.meetings.areKnownToAll) return false
    const keyed = this.stepsOn(key, applied).filter(({ write }) => write.op === 'incr' && write.attempt !== undefined)
    return new Set(keyed.map(({ operation }) => operation)).size > new Set(keyed.map(({ write }) => write.attempt)).size
  }

  /** A node has freed values by itself. Their time, or that of the one that won, must have come by `timeMs`. */
  checkFreed(node: string, { key, freed }: ModelWrite, timeMs: number): void {
    const steps = (this.#steps.get(key) ?? []).filter(({ operation }) => freed!.includes(operation))
    const puts = new Map(steps.filter(({ write }) => write.op === 'put').map((step) => [step.operation, step]))
    const [winner] = latestFirst([...puts.values()])
    if (winner && expiryOf(winner) > timeMs) this.report('expiry', `${node} freed ${key} before its time`)
  }
}

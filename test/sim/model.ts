/**
 * The reference model: what each type should show, given only who wrote what and who had seen what.
 * It knows nothing of cells, tombstones or vectors, and imports nothing from the product.
 */

export interface ModelWrite {
  readonly op: string
  readonly key: string
  readonly value?: unknown
  readonly member?: string
  readonly field?: string
  readonly by?: bigint
  readonly amount?: bigint
  readonly ttlMs?: number | undefined
  /** For `expire`, which a node makes by itself: the operations whose values it frees. */
  readonly freed?: readonly unknown[]
  /** For `doc.patch`: its one step adds a member. It `creates` the document if its node showed none. */
  readonly patch?: readonly unknown[]
  readonly creates?: boolean
  /** For a write to a bucket that its device only sends: the device's earlier ones. */
  readonly replacesOnly?: readonly unknown[]
  /** The idempotency key of its batch. */
  readonly attempt?: string | undefined
}

export interface ModelOperation {
  readonly origin: string
  readonly timeMs: number
  /** Whether this operation's node had applied `other` when it made this one. */
  follows(other: this): boolean
}

/** One write of one operation. */
export interface Step<Operation extends ModelOperation = ModelOperation> {
  readonly operation: Operation
  readonly index: number
  readonly write: ModelWrite
}

export interface ModelEntry {
  readonly type: string
  readonly value: unknown
  readonly conflicts: unknown[]
}

const ADDS: Record<string, string> = { 'map.put': 'map', 'set.add': 'set', incr: 'counter', put: 'register' }

const byBytes = (a: string, b: string) => Buffer.compare(Buffer.from(a), Buffer.from(b))

export function isAdd({ write }: Step): boolean {
  return write.op in ADDS || write.op === 'doc.patch'
}

export function isAfter(later: Step, step: Step): boolean {
  return later.operation === step.operation ? later.index > step.index : later.operation.follows(step.operation)
}

/** Whether `later` saw `step`, and does away with it. */
export function undoes(later: Step, step: Step): boolean {
  const [a, b] = [later.write, step.write]
  const samePlace =
    a.op === 'delete' ||
    (b.op === 'put' && (a.op === 'put' || a.freed?.includes(step.operation))) ||
    (a.member !== undefined && a.member === b.member) ||
    (a.field !== undefined && a.field === b.field)
  const mayReplace = !a.replacesOnly || later.operation === step.operation || a.replacesOnly.includes(step.operation)
  return samePlace && mayReplace && isAfter(later, step)
}

/** Of the steps on one key, those that still have an effect. */
export function standing<S extends Step>(steps: readonly S[]): S[] {
  return steps.filter((step) => isAdd(step) && !steps.findLast((later) => undoes(later, step)))
}

export function expiryOf({ operation, write }: Step): number {
  return operation.timeMs + (write.ttlMs ?? Number.POSITIVE_INFINITY)
}

export function latestFirst<S extends Step>(steps: readonly S[]): S[] {
  return steps.toSorted(
    (a, b) => b.operation.timeMs - a.operation.timeMs || (a.operation.origin < b.operation.origin ? 1 : -1),
  )
}

/**
 * What a node that has applied these steps on one key must show for it at `timeMs`, if its counter has `repeated`
 * taken off. Documents are left to documents.ts.
 */
export function expectedEntry(steps: readonly Step[], timeMs = 0, repeated = 0n): ModelEntry | undefined {
  const live = latestFirst(standing(steps))
  const winner = live.find(({ write }) => write.op === 'put')
  const shown = live.filter((step) => step.write.op !== 'put' || Math.min(expiryOf(step), expiryOf(winner!)) > timeMs)
  const [visible, ...hidden] = Object.entries(ADDS).flatMap(([op, type]) => {
    const writes = shown.map(({ write }) => write).filter((write) => write.op === op)
    return writes.length > 0 ? [{ type, ...view(type, writes, repeated) }] : []
  })
  for (const { value, conflicts } of hidden) visible?.conflicts.push(value, ...conflicts)
  return visible
}

/**
 * The sums that may be taken off a counter for increments that were attempted more than once. Each counts once at
 * least, unless a delete saw one of its attempts. Those among which `metIn` finds a meeting count once at most.
 */
export function possibleRepeats<O extends ModelOperation>(
  steps: ReadonlyArray<Step<O>>,
  metIn: (attempts: O[]) => number,
): bigint[] {
  const isKeyed = ({ write }: Step) => write.op === 'incr' && write.attempt !== undefined
  const byAttempt = (some: ReadonlyArray<Step<O>>) => {
    const groups = new Map<unknown, Set<O>>()
    for (const { write, operation } of some)
      groups.set(write.attempt, (groups.get(write.attempt) ?? new Set()).add(operation))
    return groups
  }
  const retried = [...byAttempt(steps.filter(isKeyed))].filter(([, made]) => made.size > 1)
  const live = retried.length > 0 ? standing(steps).filter(isKeyed) : []
  const liveAttempts = byAttempt(live)
  let sums = [0n]
  for (const [attempt, made] of retried) {
    const attempts = [...(liveAttempts.get(attempt) ?? [])]
    if (attempts.length === 0) continue
    const amount = live.reduce((sum, { operation, write }) => sum + (operation === attempts[0] ? write.by! : 0n), 0n)
    const least = Math.max(0, metIn(attempts) - 1)
    const most = attempts.length - (attempts.length === made.size ? 1 : 0)
    const counts = Array.from({ length: most - least + 1 }, (_, extra) => BigInt(least + extra))
    sums = [...new Set(sums.flatMap((sum) => counts.map((count) => sum + count * amount)))]
  }
  return sums
}

function view(type: string, writes: ModelWrite[], repeated: bigint): { value: unknown; conflicts: unknown[] } {
  if (type === 'register') return { value: writes[0]!.value, conflicts: writes.slice(1).map(({ value }) => value) }
  if (type === 'counter') return { value: writes.reduce((sum, { by }) => sum + by!, -repeated), conflicts: [] }
  if (type === 'set') return { value: [...new Set(writes.map(({ member }) => member!))].sort(byBytes), conflicts: [] }
  const fields = [...new Set(writes.map(({ field }) => field!))].sort(byBytes)
  const candidates = fields.map((name) =>
    writes.filter(({ field }) => field === name).map(({ value }) => [name, value]),
  )
  return {
    value: candidates.map(([winner]) => winner),
    conflicts: candidates.flatMap((pairs) => pairs.slice(1).map((pair) => [pair])),
  }
}

/** An entry of the product's, in the model's form. */
export function plain(
  entry: { type: string; value: unknown; conflicts: ReadonlyArray<{ value: unknown }> } | undefined,
) {
  return entry && { type: entry.type, value: entry.value, conflicts: entry.conflicts.map(({ value }) => value) }
}

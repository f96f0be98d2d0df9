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
  return write.op in ADDS
}

/** Whether `later` saw `step`, and does away with it. */
export function undoes(later: Step, step: Step): boolean {
  const [a, b] = [later.write, step.write]
  const samePlace =
    a.op === 'delete' ||
    (a.op === 'put' && b.op === 'put') ||
    (a.member !== undefined && a.member === b.member) ||
    (a.field !== undefined && a.field === b.field)
  if (!samePlace) return false
  return later.operation === step.operation ? later.index > step.index : later.operation.follows(step.operation)
}

/** Of the steps on one key, those that still have an effect. */
export function standing<S extends Step>(steps: readonly S[]): S[] {
  return steps.filter((step) => isAdd(step) && !steps.some((later) => undoes(later, step)))
}

/** What a node that has applied these steps on one key must show for it. */
export function expectedEntry(steps: readonly Step[]): ModelEntry | undefined {
  const isRetry = (step: Step, at: number, all: Step[]) =>
    step.write.op === 'incr' &&
    step.write.attempt !== undefined &&
    all.findIndex(({ write, index }) => write.attempt === step.write.attempt && index === step.index) < at
  const latestFirst = standing(steps)
    .filter((...step) => !isRetry(...step))
    .sort((a, b) => b.operation.timeMs - a.operation.timeMs || (a.operation.origin < b.operation.origin ? 1 : -1))
  const [visible, ...hidden] = Object.entries(ADDS).flatMap(([op, type]) => {
    const writes = latestFirst.map(({ write }) => write).filter((write) => write.op === op)
    return writes.length > 0 ? [{ type, ...view(type, writes) }] : []
  })
  for (const { value, conflicts } of hidden) visible?.conflicts.push(value, ...conflicts)
  return visible
}

function view(type: string, writes: ModelWrite[]): { value: unknown; conflicts: unknown[] } {
  if (type === 'register') return { value: writes[0]!.value, conflicts: writes.slice(1).map(({ value }) => value) }
  if (type === 'counter') return { value: writes.reduce((sum, { by }) => sum + by!, 0n), conflicts: [] }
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

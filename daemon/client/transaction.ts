import { quote } from '#crdt/errors'
import { compareText } from '#crdt/key'
import { CoppiceError } from './errors.ts'
import { withOps } from './overlay.ts'
import type { Reader } from './reader.ts'
import { sleep } from './sleep.ts'
import type { Submitter } from './submitter.ts'
import type { TransactionOp, TransactOptions, Verdict } from './transaction-types.ts'
import type { CallOptions, Condition, Entry, JsonValue, PlainObject, Value } from './types.ts'
import { opJson, parseReply, toEntry } from './values.ts'
import { committed } from './verdicts.ts'

const ATTEMPTS = 100
const PAUSE_MS = { first: 2, most: 500 }
/** No version is given for more than one page. */
const MAX_LISTED = 10_000

/** What one run of a function has read and written. @internal */
export class Notes {
  readonly reads: Condition[] = []
  readonly required: Condition[] = []
  readonly ops: Array<TransactionOp<PlainObject>> = []
  isOver = false
}

/** One run of the function that `transact` was given. Its reads show its own writes, which nobody else sees yet. */
export type Transaction = Pick<Run, keyof Run>

class Run {
  readonly #reader: Reader
  readonly #notes: Notes
  readonly #options: CallOptions
  readonly #entries = new Map<string, Promise<Entry | undefined>>()

  /** @internal */
  constructor(reader: Reader, notes: Notes, options: CallOptions) {
    this.#reader = reader
    this.#notes = notes
    this.#options = options
  }

  /** The transaction commits only if the key still shows this at the home. */
  get(key: string): Promise<Entry | undefined>
  get<T>(key: string): Promise<Entry<T> | undefined>
  async get(key: string): Promise<Entry | undefined> {
    return (await this.read([key]))[0]
  }

  read(keys: readonly string[]): Promise<Array<Entry | undefined>>
  read<T>(keys: readonly string[]): Promise<Array<Entry<T> | undefined>>
  async read(keys: readonly string[]): Promise<Array<Entry | undefined>> {
    const ops = [...this.#open.ops]
    const unread = [...new Set(keys)].filter((key) => !this.#entries.has(key))
    const fetched = unread.length > 0 ? this.#fetch(unread) : Promise.resolve([])
    for (const [index, key] of unread.entries())
      this.#entries.set(
        key,
        fetched.then((entries) => entries[index]),
      )
    return Promise.all(keys.map(async (key) => withOps(key, await this.#entries.get(key), ops)))
  }

  /** All entries under a prefix, up to 10,000. The transaction commits only if none has come, gone or changed. */
  list(prefix: string): Promise<Entry[]>
  list<T>(prefix: string): Promise<Array<Entry<T>>>
  async list(prefix: string): Promise<Entry[]> {
    const ops = this.#open.ops.filter(({ key }) => key.startsWith(prefix))
    const { entries, version } = await this.#reader.list(prefix, {
      ...this.#options,
      versions: true,
      limit: MAX_LISTED,
    })
    if (version === undefined) {
      throw new CoppiceError(
        'too_large',
        `Too much lies under ${quote(prefix)} for one transaction. Use a longer prefix.`,
      )
    }
    this.#open.reads.push({ prefix, version })
    const read = new Map(entries.map((entry) => [entry.key, entry]))
    const keys = [...new Set([...read.keys(), ...ops.map(({ key }) => key)])].sort(compareText)
    return keys.flatMap((key) => withOps(key, read.get(key), ops) ?? [])
  }

  /** A condition that is tested at the home without being read here. If it fails, the function is not run again. */
  require(condition: Condition): void {
    this.#open.required.push(condition)
  }

  put(key: string, value: Value | PlainObject): void {
    this.add({ op: 'put', key, value })
  }

  delete(key: string): void {
    this.add({ op: 'delete', key })
  }

  /** A counter in a guarded bucket never goes below zero: the transaction aborts instead. */
  incr(key: string, by: number | bigint = 1): void {
    this.add({ op: 'incr', key, by })
  }

  setAdd(key: string, member: string): void {
    this.add({ op: 'set.add', key, member })
  }

  setRemove(key: string, member: string): void {
    this.add({ op: 'set.remove', key, member })
  }

  mapPut(key: string, field: string, value: JsonValue | PlainObject): void {
    this.add({ op: 'map.put', key, field, value })
  }

  mapDelete(key: string, field: string): void {
    this.add({ op: 'map.delete', key, field })
  }

  add(op: TransactionOp<PlainObject>): void {
    // A copy, since the function may go on to change the value.
    const copy = parseReply<Entry & TransactionOp>(opJson(op))
    this.#open.ops.push(op.op === 'put' ? toEntry(copy) : copy)
  }

  get #open(): Notes {
    if (!this.#notes.isOver) return this.#notes
    throw new CoppiceError('invalid', 'This transaction is over. Await each of its reads within its function.')
  }

  async #fetch(keys: readonly string[]): Promise<Array<Entry | undefined>> {
    const entries = await this.#reader.read(keys, { ...this.#options, versions: true })
    for (const [index, key] of keys.entries()) {
      const entry = entries[index]
      this.#notes.reads.push(entry ? { key, version: entry.version } : { key, absent: true })
    }
    return entries
  }
}

/** @internal */
export async function transact<T>(
  submitter: Submitter,
  reader: Reader,
  work: (transaction: Transaction) => T | Promise<T>,
  { attempts = ATTEMPTS, after, copies, ...options }: TransactOptions,
): Promise<T> {
  for (let attempt = 1, pauseMs = PAUSE_MS.first; ; attempt++, pauseMs = Math.min(PAUSE_MS.most, 2 * pauseMs)) {
    const notes = new Notes()
    const { reads, required, ops } = notes
    const [ran] = await Promise.allSettled([(async () => work(new Run(reader, notes, options)))()])
    notes.isOver = true
    const isLast = !(attempt < attempts)
    if (ran.status === 'rejected') {
      // Its reads may be from different moments, and have shown it a state that never was.
      if (isLast || !(await haveChanged(reader, reads, options))) throw ran.reason
    } else {
      if (reads.length + required.length + ops.length === 0) return ran.value
      const verdict = await submitter.submit({ if: [...reads, ...required], ops, after }, { copies, ...options })
      if (isLast || !isStale(verdict, reads.length)) {
        committed(verdict)
        return ran.value
      }
    }
    await sleep(pauseMs * Math.random(), options.signal)
  }
}

/** Whether it aborted for something that the function had read. */
function isStale({ reason, at = '' }: Verdict, reads: number): boolean {
  return reason === 'condition' && Number(/\d+/.exec(at)?.[0]) < reads
}

async function haveChanged(reader: Reader, reads: readonly Condition[], options: CallOptions): Promise<boolean> {
  if (reads.length < 2) return false
  return reader.read([], { ...options, if: reads }).then(
    () => false,
    (error) => error instanceof CoppiceError && error.code === 'changed',
  )
}

/** What applications do with guarded buckets: transfers, bookings, a rota, and stock. */
import type { KeyEntry } from '#crdt/read'
import { bucketOf } from '#crdt/scope'
import { Json } from '#crdt/value'
import type { Condition } from '#daemon/replica/reading/conditions'
import { versionOf } from '#daemon/text/version'
import type { Op, Read } from './auditor.ts'
import type { SimNode } from './node.ts'
import type { Dice } from './random.ts'

export const STOCK = 'g/stock/1'
const ACCOUNTS = ['g/account/1', 'g/account/2', 'g/account/3', 'h/account/4']
const ROTA = ['g/duty/1', 'g/duty/2']

/** One transaction in the making. Each read may go to another node, however stale that is. */
export class Teller {
  readonly reads: Read[] = []
  readonly conditions: Condition[] = []
  readonly ops: Op[] = []

  constructor(
    readonly dice: Dice,
    readonly node: SimNode,
    readonly others: readonly SimNode[],
  ) {}

  compose(): this {
    const { dice } = this
    const small = BigInt(1 + dice.below(4))
    dice.pick([
      () => this.#transfer(),
      () => this.#transfer(),
      () => this.#transfer(),
      () => this.#book(),
      () => this.#book(),
      () => this.#leaveRota(),
      () => this.#leaveRota(),
      () => this.ops.push({ op: 'incr', key: STOCK, by: 2n * small }),
      () => this.ops.push({ op: 'incr', key: STOCK, by: 2n * small }),
      () => this.ops.push({ op: 'put', key: 'g/sold', value: dice.id() }, { op: 'incr', key: STOCK, by: -small }),
      () => this.ops.push({ op: 'share', key: STOCK, amount: small }),
      () => this.ops.push({ op: 'share', key: STOCK, amount: small }),
      () => this.#audit(small),
      () => this.ops.push({ op: 'set.add', key: 'g/tags', member: this.#get('g/tags') ? dice.id(1) : 'first' }),
    ])()
    if (dice.chance(0.1)) this.ops.push({ op: 'put', key: 'a/journal', value: dice.id() })
    return this
  }

  /** Invites a lost update. */
  #transfer(): void {
    const isGuarded = (key: string) => key[0] === 'g' || this.node.replica.guards.overview.of(bucketOf(key)).guard
    const [from, to] = this.dice.shuffled(ACCOUNTS.filter(isGuarded)) as [string, string]
    const [has, gets] = [from, to].map((key) => Number.parseInt(this.#get(key) ?? '10', 10)) as [number, number]
    const amount = Math.min(has, 1 + this.dice.below(4))
    this.ops.push({ op: 'put', key: from, value: `${has - amount}` }, { op: 'put', key: to, value: `${gets + amount}` })
  }

  /** Invites a phantom. */
  #book(): void {
    const taken = this.#list('g/slot/')
    if (taken.length < 2) this.ops.push({ op: 'put', key: `g/slot/${this.dice.below(6)}`, value: 'taken' })
    else this.ops.push({ op: 'delete', key: taken[0]! })
  }

  /** Invites write skew. */
  #leaveRota(): void {
    const [own, other] = this.dice.shuffled(ROTA) as [string, string]
    const isCovered = this.#get(other) !== 'off'
    this.ops.push({ op: 'put', key: own, value: isCovered && this.dice.chance(0.6) ? 'off' : 'on' })
  }

  #audit(least: bigint): void {
    this.dice.pick([
      () => this.#get(STOCK),
      () => this.#list('g/stock/'),
      () => this.ops.push({ op: 'delete', key: STOCK }),
      () => {
        this.reads.push({ key: STOCK, atLeast: least })
        this.conditions.push({ key: STOCK, atLeast: new Json(`${least}`) })
      },
    ])()
  }

  #get(key: string): string | undefined {
    const entry = this.#source(key).read((reader) => reader.get(key))
    const saw = entry && shown(entry)
    this.reads.push({ key, saw })
    if (!entry) this.conditions.push({ key, absent: true })
    else if (entry.value === saw && this.dice.chance(0.3)) this.conditions.push({ key, equals: entry.value })
    else this.conditions.push({ key, version: versionOf([entry]) })
    return saw
  }

  #list(prefix: string): string[] {
    const { entries } = this.#source(prefix).read((reader) => reader.list(prefix, undefined, 100))
    this.reads.push({ prefix, saw: entries.map((entry) => `${entry.key}=${shown(entry)}`).join() })
    this.conditions.push({ prefix, version: versionOf(entries) })
    return entries.map(({ key }) => key)
  }

  #source(key: string) {
    const holders = this.others.filter((other) => other.holds(bucketOf(key)))
    return (this.dice.chance(0.8) ? this.node : this.dice.pick(holders)).replica
  }
}

/** A node that has seen a fork shows conflicts, and a home on one side of it does not. */
function shown({ value, conflicts }: KeyEntry): string {
  return `${value}${conflicts.length > 0 ? ' in conflict' : ''}`
}

import { isDeepStrictEqual } from 'node:util'
import { Refusal } from '#crdt/errors'
import { Vector } from '#crdt/vector'
import type { Replica } from '#daemon/replica/replica'
import { type PlainEntry, type PlainQuery, plainQuery } from '../plain-query.ts'
import { ask, shownBy } from './asking.ts'
import type { SimNode } from './node.ts'
import { Dice } from './random.ts'
import type { World } from './world.ts'

const INDEXED = [[''], ['/x'], ['/x', '/y'], ['/skeleton', '/another']]
const WHERES = [
  {},
  { '': { gte: 'M' } },
  { '': { lt: 4 } },
  { '/x': { gt: '' } },
  { '/y': { exists: true } },
  { '/skeleton': true },
]

/** Makes and drops indexes, and holds queries and snapshots to a plain filter over what the model allows. */
export class Inquirer {
  readonly checked = { queries: 0, byIndex: 0, snapshots: 0 }
  readonly #dice: Dice
  readonly #snapshots = new Map<Replica, { id: string; entries: PlainEntry[] }>()

  constructor(private readonly world: World) {
    this.#dice = new Dice(world.seed)
  }

  visit(node: SimNode): void {
    const dice = this.#dice
    const { replica } = node
    if (replica.closedBecause) return
    const name = dice.pick(['one', 'two', 'three'])
    const excused = (error: unknown) => (error instanceof Refusal ? undefined : Promise.reject(error))
    if (dice.chance(0.1))
      replica.indexer.define({ name, prefix: dice.pick(['', '', 'a/']), fields: dice.pick(INDEXED) }).catch(excused)
    else if (dice.chance(0.02)) replica.indexer.drop(name).catch(excused)
    if (dice.chance(0.3)) this.check(node).catch(excused)
  }

  /** Looks at the snapshot that it opened at its last visit, and then at a new one. */
  async check(node: SimNode): Promise<void> {
    const { replica } = node
    const old = this.#snapshots.get(replica)
    if (this.#dice.chance(0.2)) node.checkState()
    const fresh = { id: replica.queries.openSnapshot(20_000), entries: replica.read(shownBy) }
    this.#snapshots.set(replica, fresh)
    await this.#checkQuery(node, fresh)
    if (!old) return
    const { rows, timeMs } = replica.queries.snapshot(old.id)
    const shown = shownBy(replica.sessions.reader(new Vector(), timeMs, [], rows))
    this.#expect(shown, old.entries, `a snapshot of ${node.name}`)
    this.checked.snapshots++
    await this.#checkQuery(node, old)
    replica.queries.closeSnapshot(old.id)
  }

  async #checkQuery({ name, replica }: SimNode, { id, entries }: { id: string; entries: PlainEntry[] }): Promise<void> {
    const dice = this.#dice
    const query: PlainQuery = {
      prefix: dice.pick(['', 'a/']),
      where: dice.pick(WHERES),
      orderBy: dice.pick([undefined, '', '/x', '/skeleton']),
      reverse: dice.chance(0.5),
    }
    const { keys, index } = await ask(replica, query, dice.pick([4, 100]), id)
    const expected = plainQuery(entries, query).map(({ key }) => key)
    this.#expect(keys, expected, `${JSON.stringify(query)} on ${name}, by index ${index},`)
    this.checked.queries++
    if (index) this.checked.byIndex++
  }

  #expect(actual: unknown, expected: unknown, what: string): void {
    if (isDeepStrictEqual(actual, expected)) return
    this.world.checker.report('query', `${what} shows ${JSON.stringify(actual)}, not ${JSON.stringify(expected)}`)
  }
}

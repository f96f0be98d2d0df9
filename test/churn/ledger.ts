/** What the clients of the guarded bucket were told, and the rules for what nodes show. It imports nothing from the product. */

export const GUARDED = 'g'
/** An ordinary bucket, in which each till counts its sales in the same write as the take. */
export const SALES = 's'

const keys = (kind: string, count: number) => Array.from({ length: count }, (_, index) => `${GUARDED}/${kind}/${index}`)
export const REGISTERS = keys('register', 8)
export const COUNTERS = keys('counter', 8)
export const STOCK = `${GUARDED}/stock`
/** Of each account and of the stock. It is low, so that many transactions find too little. */
export const OPENING = 20

export const salesKey = (till: number) => `${SALES}/${till}`

export type Shown = ReadonlyMap<string, unknown>
export type Changes = Readonly<Record<string, number>>

export interface Submission {
  readonly changes: Changes
  /** Every answer that a client had: `committed`, `pending`, or another outcome with its reason. */
  readonly told: string[]
}

export interface Ending {
  readonly node: string
  readonly shown: Shown
  /** In the words of `told`. An id that the node does not know is left out. */
  readonly verdicts: ReadonlyMap<string, string>
}

/** Only a node that has just joined may show nothing. */
export function faultsOfCut(shown: Shown): string[] {
  if (shown.size === 0) return []
  const faults = [...shown].flatMap(([key, value]) => (Number(value) < 0 ? `${key} is negative: ${value}` : []))
  for (const [name, accounts] of Object.entries({ registers: REGISTERS, counters: COUNTERS })) {
    const total = accounts.reduce((sum, key) => sum + Number(shown.get(key) ?? 0), 0)
    if (total !== OPENING * accounts.length) faults.push(`the ${name} total ${total}, not ${OPENING * accounts.length}`)
  }
  return faults
}

export class Ledger {
  readonly submissions = new Map<string, Submission>()
  /** `transact` does not tell the id of one that commits. */
  readonly unnamedCommits: Changes[] = []
  readonly #tills = new Map<number, { sold: number; doubtful: number }>()

  open(id: string, changes: Changes): Submission {
    const submission = { changes, told: [] }
    this.submissions.set(id, submission)
    return submission
  }

  till(till: number): { sold: number; doubtful: number } {
    if (!this.#tills.has(till)) this.#tills.set(till, { sold: 0, doubtful: 0 })
    return this.#tills.get(till)!
  }

  faultsAtEnd(endings: readonly Ending[]): string[] {
    return [...this.#faultsOfVerdicts(endings), ...endings.flatMap((ending) => this.#faultsOfReplay(ending))]
  }

  #faultsOfVerdicts(endings: readonly Ending[]): string[] {
    return [...this.submissions].flatMap(([id, { told }]) => {
      const found = [...new Set(endings.map(({ verdicts }) => verdicts.get(id) ?? 'unknown'))]
      const [verdict] = found
      if (found.length > 1) return `the nodes differ on ${id}: ${found.join(', ')}`
      // One that no node answered may never have arrived.
      if (verdict === 'pending' || (verdict === 'unknown' && told.length > 0)) return `${id} has no verdict: ${verdict}`
      const other = told.find((answer) => answer !== 'pending' && answer !== verdict)
      return other ? `${id} ended as ${verdict}, but a client was told ${other}` : []
    })
  }

  #faultsOfReplay({ node, shown, verdicts }: Ending): string[] {
    const faults: string[] = []
    const expected = new Map([...REGISTERS, ...COUNTERS, STOCK].map((key) => [key, OPENING]))
    const add = (key: string, by: number) => expected.set(key, expected.get(key)! + by)
    const named = [...this.submissions].flatMap(([id, { changes }]) =>
      verdicts.get(id) === 'committed' ? changes : [],
    )
    for (const changes of [...named, ...this.unnamedCommits]) {
      for (const [key, by] of Object.entries(changes)) add(key, by)
    }
    for (const [till, { sold, doubtful }] of this.#tills) {
      const counted = Number(shown.get(salesKey(till)) ?? 0)
      add(STOCK, -counted)
      if (counted < sold || counted > sold + doubtful) {
        faults.push(`till ${till} has ${counted} sales on ${node}, but made ${sold}, and ${doubtful} had no answer`)
      }
    }
    for (const [key, value] of expected) {
      const actual = shown.get(key) ?? 0
      if (actual !== value) faults.push(`${key} ends as ${actual} on ${node}, but the replay gives ${value}`)
    }
    return faults
  }
}

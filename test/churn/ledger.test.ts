import { expect, test } from 'vitest'
import { COUNTERS, faultsOfCut, Ledger, OPENING, REGISTERS, STOCK, salesKey } from './ledger.ts'

const [from, to] = COUNTERS as [string, string]
const cut = (changed: object = {}) =>
  new Map([...[...REGISTERS, ...COUNTERS, STOCK].map((key) => [key, OPENING] as const), ...Object.entries(changed)])
const moved = (amount: number) => ({ [from]: OPENING - amount, [to]: OPENING + amount })
const sold = (counted: number, taken = counted) => ({ [salesKey(0)]: counted, [STOCK]: OPENING - taken })
const matching = (faults: RegExp[]) => faults.map((fault) => expect.stringMatching(fault))

test.each<[string, object, RegExp[]]>([
  ['a whole transfer', moved(5), []],
  ['half a transfer of counters', { [from]: 0 }, [/counters total/]],
  ['half a transfer of registers', { [REGISTERS[0]!]: 0 }, [/registers total/]],
  ['an overdraft', moved(OPENING + 1), [/negative/]],
  ['an oversold stock', { [STOCK]: -1 }, [/negative/]],
])('the check of a cut judges %s', (_name, changed, faults) => {
  expect(faultsOfCut(cut(changed))).toEqual(matching(faults))
})

test.each<[string, string[], Array<string | undefined>, number, RegExp[]]>([
  ['a late commit', ['pending'], ['committed'], 1, []],
  ['one that never arrived', [], [undefined], 0, []],
  ['a lost ask', ['pending'], [undefined], 0, [/no verdict/]],
  ['one that stays pending', [], ['pending'], 0, [/no verdict/]],
  ['two verdicts', [], ['aborted (condition)', 'aborted (insufficient)'], 0, [/differ/]],
  ['a changed verdict', ['aborted (insufficient)'], ['committed'], 1, [/was told/]],
  ['a second run', ['committed'], ['committed'], 2, [/replay/, /replay/]],
])('the ledger judges %s', (_name, told, verdicts, runs, faults) => {
  const ledger = new Ledger()
  ledger.open('id', { [from]: -1, [to]: 1 }).told.push(...told)
  const endings = verdicts.map((verdict) => ({
    node: 'n',
    shown: cut(moved(runs)),
    verdicts: new Map(verdict ? [['id', verdict]] : []),
  }))
  expect(ledger.faultsAtEnd(endings)).toEqual(matching(faults))
})

test.each<[string, object, RegExp[]]>([
  ['an unanswered take that was made', sold(5), []],
  ['a lost sale', sold(2), [/has 2 sales/]],
  ['a sale too many', sold(6), [/has 6 sales/]],
  ['a sale that left the stock alone', sold(3, 2), [/replay/]],
])('the ledger judges %s', (_name, changed, faults) => {
  const ledger = new Ledger()
  Object.assign(ledger.till(0), { sold: 3, doubtful: 2 })
  expect(ledger.faultsAtEnd([{ node: 'n', shown: cut(changed), verdicts: new Map() }])).toEqual(matching(faults))
})

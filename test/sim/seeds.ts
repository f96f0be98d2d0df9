/** Runs the chaos scenario for many seeds: `npm run seeds -- --count 1000 [--first 1] [--profile NAME] [--without SAFEGUARD]`. */
import { parseArgs } from 'node:util'
import { Chaos, type ChaosOptions, EVERYTHING } from './chaos.ts'
import { SHAPES } from './fleet.ts'
import { SAFEGUARDS } from './safeguards.ts'

const PROFILES: Record<string, ChaosOptions> = {
  log: {},
  collection: { collection: true },
  sessions: { collection: true, sessions: true },
  guards: { collection: true, guards: true, shape: 'any', steps: 250 },
  all: EVERYTHING,
  ...Object.fromEntries(SHAPES.map((shape) => [shape, { ...EVERYTHING, shape }])),
}

const { values } = parseArgs({
  options: {
    first: { type: 'string', default: '1' },
    count: { type: 'string', default: '100' },
    profile: { type: 'string', default: 'all' },
    without: { type: 'string' },
  },
})
const profile = PROFILES[values.profile]
if (!profile) throw new Error(`--profile is one of ${Object.keys(PROFILES).join(', ')}`)
const safeguard = values.without === undefined ? undefined : SAFEGUARDS[values.without]
if (values.without !== undefined && !safeguard)
  throw new Error(`--without is one of ${Object.keys(SAFEGUARDS).join(', ')}`)
safeguard?.remove()

const outcomes: Record<string, number> = {}
const totals = { passed: 0, failed: 0, operations: 0, diffs: 0, indexedQueries: 0, snapshots: 0, mostEvents: 0 }
for (let seed = Number(values.first); seed < Number(values.first) + Number(values.count); seed++) {
  try {
    const chaos = new Chaos(seed, profile)
    const world = await chaos.run()
    totals.indexedQueries += chaos.inquirer.checked.byIndex
    totals.snapshots += chaos.inquirer.checked.snapshots
    for (const { decided, used, seats } of chaos.bank?.auditor.events ?? []) {
      const name = decided ? (decided.reason ?? 'committed') : used ? 'sharesUsed' : seats[0] ? 'otherSeats' : 'other'
      outcomes[name] = (outcomes[name] ?? 0) + 1
    }
    if (chaos.bank?.auditor.isTainted()) outcomes.forkedRuns = (outcomes.forkedRuns ?? 0) + 1
    totals.passed++
    totals.operations += world.checker.operations.length
    totals.diffs += world.nodes.reduce((sum, node) => sum + node.status.diffs.merged, 0)
    totals.mostEvents = Math.max(totals.mostEvents, world.scheduler.events)
  } catch (error) {
    totals.failed++
    console.error(`seed ${seed} failed:`, (error as Error).stack?.split('\n').slice(0, 8).join('\n'))
  }
  if (seed % 100 === 0) console.error(`seed ${seed}: ${totals.passed} passed, ${totals.failed} failed`)
}
console.log(JSON.stringify({ profile: values.profile, ...totals, transactions: outcomes }))
process.exitCode = totals.failed > 0 ? 1 : 0

/** `npm run sim:table -- [--latencies FILE] [--plot FILE.svg] [ROW...]`: the figures of docs/performance.md. */
import { execFile } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { availableParallelism } from 'node:os'
import { join } from 'node:path'
import { parseArgs, promisify } from 'node:util'
import { round } from '../statistics.ts'
import { plotLatency } from './plot.ts'

const FIVE = [1, 2, 3, 4, 5]
const OVER_TIME = '--scenario churn --seconds 90 --writers 10 --protocol'
const ROWS: Record<string, [flags: string, seeds: number[]]> = {
  stable: ['--seconds 10', FIVE],
  churn: ['--scenario churn --seconds 30', FIVE],
  'mass-join': ['--scenario mass-join --seconds 10', FIVE],
  'mass-failure': ['--scenario mass-failure --seconds 8', FIVE],
  'churn-60': ['--scenario churn', [1]],
  'mass-join-60': ['--scenario mass-join', [1]],
  flood: ['--protocol flood --seconds 3 --writers 50', FIVE],
  'silent-churn': ['--scenario churn --seconds 30 --writers 50 --silent', [1]],
  'silent-failure': ['--scenario mass-failure --seconds 24 --writers 50 --silent', [1]],
  partition: ['--scenario partition --seconds 45 --writers 20', [1]],
  'fail-80': ['--scenario mass-failure --seconds 10 --writers 50 --percent 80', [1, 2, 3]],
  'nodes-200': ['--seconds 5 --writers 50', [1]],
  'nodes-1000': ['--nodes 1000 --seconds 5 --writers 50', [1]],
  'plot-tree': [`${OVER_TIME} tree`, [1]],
  'plot-flood': [`${OVER_TIME} flood`, [1]],
  'plot-pull': [`${OVER_TIME} pull`, [1]],
}

const { values, positionals } = parseArgs({
  options: { latencies: { type: 'string' }, plot: { type: 'string' } },
  allowPositionals: true,
})
const names = positionals.length > 0 ? positionals : Object.keys(ROWS)
const jobs = names.flatMap((name) => ROWS[name]![1].map((seed) => ({ name, seed })))
const results = new Map<string, any[]>(names.map((name) => [name, []]))

async function work(): Promise<void> {
  for (let job = jobs.shift(); job; job = jobs.shift()) {
    const [flags, seeds] = ROWS[job.name]!
    const words = [
      ...flags.split(' '),
      '--json',
      '--seed',
      `${job.seed}`,
      ...(values.latencies ? ['--latencies', values.latencies] : []),
    ]
    const script = [...process.execArgv, '--max-old-space-size=8192', join(import.meta.dirname, 'main.ts')]
    const { stdout } = await promisify(execFile)(process.execPath, [...script, ...words]).catch((failed) => {
      if (!failed.stdout) throw failed
      console.error(`${job.name}, seed ${job.seed}: lost a write, broke causal order or did not settle`)
      process.exitCode = 1
      return failed
    })
    const runs = results.get(job.name)!
    if (runs.push(JSON.parse(stdout)) < seeds.length) continue
    const figures = [
      'lastDeliveryMeanMs',
      'lastDeliveryP99Ms',
      'bytesPerPayloadByte',
      'settleMs',
      'lost',
      'causalViolations',
      'diedWithWriter',
    ]
    const mean = (figure: string) =>
      round(runs.reduce((sum, run) => sum + (run[figure] ?? Number.NaN), 0) / runs.length, 3)
    console.log(job.name.padEnd(15), figures.map((figure) => `${figure} ${mean(figure)}`).join(', '))
  }
}
await Promise.all(Array.from({ length: Math.min(4, availableParallelism()) }, work))

const series = [...results]
  .filter(([name]) => name.startsWith('plot-'))
  .map(([name, [run]]) => ({ name: name.slice(5), values: run.meanMsBySecond }))
if (values.plot) writeFileSync(values.plot, plotLatency(series))

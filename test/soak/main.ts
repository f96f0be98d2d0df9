import { resolve } from 'node:path'
import { Command } from 'commander'
import { formatSize } from '#daemon/text/units'
import { duration, wholeNumber } from '../../cli/terminal/flags.ts'
import { round } from '../statistics.ts'
import { type Gauge, processorMs } from './gauges.ts'
import { levelOf } from './level.ts'
import { Soak } from './soak.ts'

const PROGRESS_MS = 30_000

const flags = new Command('npm run soak --')
  .description('Wears three real daemons with reconnects, restarts and writes. Nothing may exit, be lost, or grow.')
  .option('--reconnects <count>', 'connections to the node that stays up', wholeNumber(1, 1e9), 100_000)
  .option('--greeted <percent>', 'how many of them greet; the rest are bare TCP', wholeNumber(0, 100), 20)
  .option('--restarts <count>', 'of the other two nodes together', wholeNumber(1, 1e9), 1000)
  .option('--retry-window <duration>', 'well above what a restart takes, and well below the run', duration, 30_000)
  .option('--seed <number>', 'fixes the dice, though not the timing', wholeNumber(0, 2 ** 24), 1)
  .option('--command <script>', 'soak another build, named by its dist/cli/main.js', (path) => resolve(path))
  .option('--plain', 'leave out transactions and takes, for a build that has none')
  .parse()
  .opts()

const { reconnects, restarts, seed, command } = flags
const soak = new Soak({
  reconnects,
  restarts,
  seed,
  command,
  isPlain: flags.plain,
  greeted: flags.greeted / 100,
  retryWindowMs: flags.retryWindow,
})
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => soak.close().then(() => process.exit(1)))

const seconds = () => Math.round(performance.now() / 1000)
const show = ({ unit }: Gauge, value: number) => (unit === 'bytes' ? formatSize(Math.round(value)) : String(value))

function printProgress(): void {
  const readings = Array.from(soak.samples, ([gauge, samples]) => `${gauge.name} ${show(gauge, samples.at(-1)!.value)}`)
  console.log(`${seconds()} s: ${soak.reconnects} reconnects, ${soak.restarts} restarts; ${readings.join(', ')}`)
}

function printWork(): void {
  const { counts, mix, steady } = soak
  const writes = [...mix.acknowledged.values()].reduce((sum, count) => sum + count, 0)
  console.log(
    `${soak.reconnects} reconnects in ${seconds()} s: ${counts.greeted} greeted with the cluster key, ` +
      `${counts.cut} links between the daemons cut and made again, ${counts.bare} bare TCP; ${counts.failed} tries failed`,
  )
  console.log(
    `${soak.restarts} restarts: ${counts.SIGTERM} by SIGTERM, ${counts.SIGKILL} by SIGKILL; they merged ${counts.diffs} diffs`,
  )
  console.log(
    `${writes} writes, of which the slowest waited ${round(mix.longestWaitMs / 1000)} s; ${mix.trades} transactions with a take each; ${counts.watches} watches`,
  )
  if (!steady.isRunning) return
  const [node, driver] = [steady.process!.pid!, process.pid].map((pid) => round(processorMs(pid) / 1000))
  console.log(`Processor time: ${node} s in ${steady.name}, ${driver} s in this driver`)
}

/** Prints each gauge's level, and returns the faults. */
function judgeLevels(): string[] {
  return [...soak.samples].flatMap(([gauge, samples]) => {
    const { middle, last, allowedRise, isLevel } = levelOf(samples, gauge.allowance)
    console.log(
      `${gauge.name}: ${show(gauge, middle)} in the middle third, ${show(gauge, last)} in the last; ` +
        `may rise by ${show(gauge, allowedRise)}`,
    )
    return isLevel ? [] : `The ${gauge.name} did not level off.`
  })
}

const progress = setInterval(printProgress, PROGRESS_MS)
const faults = await soak
  .run()
  .finally(printWork)
  .then((wrong) => [...wrong, ...judgeLevels()])
  .catch((error) => [error.message])
clearInterval(progress)
await soak.close()
for (const fault of faults.slice(0, 20)) console.error(fault)
console.log(faults.length > 0 ? 'The soak failed.' : 'The soak passed.')
// After a failure, calls may still be waiting for nodes that are gone.
process.exit(faults.length > 0 ? 1 : 0)

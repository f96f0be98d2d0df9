import { spawnSync } from 'node:child_process'
import { Command } from 'commander'
import { wholeNumber } from '../../cli/terminal/flags.ts'
import { Churn } from './churn.ts'
import { Namespaces } from './namespaces.ts'

const program = new Command('npm run churn --')
  .description(
    'Drives real daemons through joins, kills, freezes and restarts, and checks what roaming clients, transactions and tills saw.',
  )
  .option('--nodes <count>', 'how many daemons', wholeNumber(4, 100), 20)
  .option('--seconds <count>', 'how long the faults go on', wholeNumber(5, 86_400), 180)
  .option('--seed <number>', 'fixes the choice of faults (default: a new one)', wholeNumber(0, 2 ** 24))
  .option('--netns', 'add partitions, one-way loss and black holes; needs root, iproute2 and nftables')
  .parse()
const { nodes, seconds, netns, seed = Math.floor(Math.random() * 2 ** 24) } = program.opts()

if (netns && !process.env.CHURN_IS_ISOLATED) {
  if (process.getuid?.() !== 0 || spawnSync('nft', ['--version']).status !== 0) {
    program.error('--netns needs root, iproute2 and nftables.')
  }
  const env = { ...process.env, CHURN_IS_ISOLATED: '1' }
  process.exit(
    spawnSync('unshare', ['--net', process.execPath, ...process.execArgv, ...process.argv.slice(1)], {
      env,
      stdio: 'inherit',
    }).status ?? 1,
  )
}

console.log(`seed ${seed}`)
const namespaces = netns ? new Namespaces() : undefined
const churn = new Churn({ nodes, seconds, seed, namespaces })
const cleanUp = () => churn.cluster.close().then(() => namespaces?.close())
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => cleanUp().then(() => process.exit(1)))
const { faults, ...summary } = await churn.run().finally(cleanUp)
console.log(JSON.stringify({ ...summary, faults: faults.length }))
for (const fault of faults.slice(0, 20)) console.error(fault)
process.exitCode = faults.length > 0 ? 1 : 0

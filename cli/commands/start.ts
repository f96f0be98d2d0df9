import { on } from 'node:events'
import { type Command, Option } from 'commander'
import type { Flags } from '../settings/config.ts'
import { SETTINGS, type Setting } from '../settings/settings.ts'
import { EXIT } from '../terminal/exit.ts'
import { collect } from '../terminal/flags.ts'

/** The daemon's modules load only here, so that the other commands start quickly. */
export function addStartCommand(program: Command): void {
  const start = program
    .command('start')
    .description('run a node; the first start creates a cluster, or joins one')
    .addHelpText(
      'after',
      '\nEach flag is also a variable, such as COPPICE_LOG_RETENTION. A flag beats the environment,\nwhich beats the file. Port 0 picks a free port. Logs are JSON lines on stderr.',
    )
  for (const [name, { argument, help, fallback, many }] of Object.entries<Setting>(SETTINGS)) {
    const option = new Option(
      argument ? `--${name} <${argument}>` : `--${name}`,
      fallback ? `${help} (default: ${fallback})` : help,
    )
    start.addOption(many ? option.argParser(collect) : option)
  }
  start.option('--config <file>', 'a TOML file with the same names').action((values: Record<string, Flags['dir']>) => {
    return run(Object.fromEntries(start.options.map((option) => [option.name(), values[option.attributeName()]])))
  })

  program
    .command('demo')
    .description('start five nodes on this machine, and show them replicate, fail and heal')
    .option('--keep', 'leave them running until Ctrl-C')
    .action(async ({ keep = false }: { keep?: boolean }) => (await import('./demo.ts')).runDemo(keep))
}

async function run(flags: Flags): Promise<void> {
  // First of all, since SIGHUP would end the process. Renewals take turns, and wait for the node to serve.
  const hangups = on(process, 'SIGHUP')
  const config = await (await import('../settings/config.ts')).loadConfig(flags, process.env)
  // SQLite makes its files with the default mode.
  process.umask(0o077)
  const stopAsked = new Promise((resolve) => {
    for (const signal of ['SIGTERM', 'SIGINT']) process.on(signal, resolve)
  })
  const { withTuning } = await import('../settings/tuning.ts')
  const [{ Daemon }, { createLogger }] = await withTuning(() =>
    Promise.all([import('#daemon/node/daemon'), import('#daemon/node/environment')]),
  )
  const logger = createLogger(config.logLevel)
  const daemon = await Daemon.start(config, logger)
  process.on('uncaughtException', (error) => {
    // All that was acknowledged is on disk, so stopping at once is always safe.
    logger.error({ err: error }, 'stopping after an unexpected error')
    process.exit(EXIT.other)
  })
  const renewals = async (): Promise<void> => {
    const { readTls } = await import('../settings/tls.ts')
    for await (const _ of hangups) await daemon.renewTls(readTls)
  }
  await Promise.race([stopAsked, daemon.exitAsked, renewals()])
  await daemon.stop()
  process.exit(EXIT.done)
}

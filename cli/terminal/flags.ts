import { type Command, type CommandOptions, InvalidArgumentError, Option } from 'commander'
import { DURATION_HINT, parseDuration } from '#daemon/text/units'

export interface CommonFlags {
  readonly dir?: string | undefined
  readonly session?: string
  readonly api?: string
  readonly apiToken?: string
  readonly apiTokenFile?: string
  readonly ca?: string
  readonly timeout?: number
  readonly follow?: boolean
  readonly json?: boolean
}

export function duration(text: string): number {
  const ms = parseDuration(text)
  if (ms === undefined) throw new InvalidArgumentError(`It must be ${DURATION_HINT}.`)
  return ms
}

export function wholeNumber(least: number, most: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text)
    throw new InvalidArgumentError(`It must be a whole number from ${least} to ${most}.`)
  }
}

/** Adds a command that talks to a running node. */
export function clientCommand(
  parent: Command,
  usage: string,
  description: string,
  options: CommandOptions = {},
): Command {
  return parent
    .command(usage, options)
    .description(description)
    .optionsGroup('Common options:')
    .option('--dir <directory>', 'use the node that runs in this data directory (env: COPPICE_DIR)')
    .addOption(new Option('--api <url>', 'use the node at this address (env: COPPICE_API)').conflicts('dir'))
    .addOption(new Option('--api-token <token>', "the node's API token").env('COPPICE_API_TOKEN'))
    .addOption(new Option('--api-token-file <file>', 'the same, from a file').env('COPPICE_API_TOKEN_FILE'))
    .addOption(new Option('--ca <file>', 'PEM certificates to trust for an https address').env('COPPICE_CA'))
    .addOption(new Option('--session <name>', 'use this session in place of the default one').env('COPPICE_SESSION'))
    .option('--timeout <duration>', 'how long the node may wait (default: 5s)', duration)
    .option('--no-follow', 'fail if the node lacks the bucket, and do not ask one that holds it')
    .option('--json', 'print JSON')
    .optionsGroup('Options:')
}

/** For a flag that may be repeated. */
export function collect(text: string, earlier: readonly string[] = []): string[] {
  return [...earlier, text]
}

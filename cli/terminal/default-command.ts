import type { Command } from 'commander'
import { quote } from '#crdt/errors'
import { Failure } from '#daemon/system/failure'

/** Commander gives all that follows a flag to the default command, so "guard --json show" would guard "show". */
export function refuseMisplacedCommand(command: Command): void {
  const { parent, args } = command
  const [word = ''] = args
  if (!parent || parent.args[0] === command.name()) return
  if (!parent.commands.some((each) => [each.name(), ...each.aliases()].includes(word))) return
  throw new Failure(
    'usage',
    `Put the flags after "coppice ${parent.name()} ${word}". If ${quote(word)} is a name, write "coppice ${parent.name()} ${command.name()} ${word}".`,
  )
}

import type { Command } from 'commander'
import { CoppiceError } from '#daemon/client/errors'

/** How a node's refusal starts, as in `orderBy in the body`, `ops[0].ttl in the body` or `where["/at"]`. */
const PLACE = /^(?:ops\[\d+\]\.)?([a-z]\w*)(?:(\S*) in the (?:body|query))?/

/** A node names the part of a request that is wrong. This names what the user typed for it instead. */
export function nameFlagIn(error: unknown, command: Command): void {
  if (!(error instanceof CoppiceError)) return
  error.message = error.message.replace(PLACE, (place, member: string, within = '') => {
    const flag = command.options.find((option) => option.attributeName() === member)
    if (flag && command.getOptionValue(member) !== undefined) return flag.long + within
    const list = command.registeredArguments.find((argument) => argument.variadic && `${argument.name()}s` === member)
    return list ? `<${list.name()}>` : place
  })
}

import { type Command, InvalidArgumentError, Option } from 'commander'
import { messageOf, quote } from '#crdt/errors'
import { parseEnvelope, repeatedIn } from '#daemon/api/request-json'
import type { Caller } from '#daemon/client/caller'
import { type Pin, Reader } from '#daemon/client/reader'
import { parseJson } from '#daemon/text/json'
import { type CommonFlags, clientCommand } from '../terminal/flags.ts'
import { withSession } from './in-session.ts'

export interface ReadFlags extends CommonFlags {
  readonly snapshot?: string
}

export function readCommand(parent: Command, usage: string, description: string): Command {
  return clientCommand(parent, usage, description).option('--snapshot <id>', 'read from this snapshot')
}

export function versionsOption(): Option {
  return new Option('--versions', "show each entry's version, for --if-version, and when it was written")
}

export function whereOption(): Option {
  return new Option('--where <json>', 'only the values that match, such as \'{"/status": "open"}\'').argParser(
    oneJson(`Put all tests in one object, as in --where '{"/status": "open", "/total": {"gt": 5, "lt": 9}}'.`),
  )
}

export function ifOption(): Option {
  return new Option(
    '--if <json>',
    'fail unless these conditions hold, such as \'[{"key": "a", "absent": true}]\'',
  ).argParser(
    oneJson(`Put all conditions in one list, as in --if '[{"key": "a", "absent": true}, {"key": "b", "equals": 1}]'.`),
  )
}

/** In an object, since commander takes `false` and `''` for no value. The node checks the shape. */
function oneJson(howToJoin: string): (text: string, earlier: unknown) => { readonly parsed: unknown } {
  return (text, earlier) => {
    if (earlier) throw new InvalidArgumentError(`The flag may be given only once. ${howToJoin}`)
    try {
      const parsed = parseJson(text)
      if (parsed === null) throw new Error(`It must not be null. ${howToJoin}`)
      // Once it is parsed, the node cannot see this.
      const repeated = repeatedIn.get(Object(parseEnvelope(Buffer.from(text)).parsed))
      if (repeated !== undefined) throw new Error(`It has ${quote(repeated)} twice. ${howToJoin}`)
      return { parsed }
    } catch (error) {
      throw new InvalidArgumentError(messageOf(error))
    }
  }
}

export function withReader<T>(flags: ReadFlags, work: (reader: Reader) => Promise<T>): Promise<T> {
  return withSession(flags, ({ caller }) => work(new Reader(caller, pinOf(flags, caller))))
}

export function pinOf({ snapshot }: ReadFlags, caller: Caller): Pin | undefined {
  return snapshot === undefined ? undefined : { node: caller.current, snapshot }
}

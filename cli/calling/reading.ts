import { type Command, InvalidArgumentError, Option } from 'commander'
import { messageOf } from '#crdt/errors'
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
  return new Option('--where <json>', 'only the values that match, such as \'{"/status": "open"}\'').argParser(json)
}

/** In an object, since commander would take `null` for no value. The node checks the shape. */
export function json(text: string): { readonly parsed: unknown } {
  try {
    return { parsed: parseJson(text) }
  } catch (error) {
    throw new InvalidArgumentError(messageOf(error))
  }
}

export function withReader<T>(flags: ReadFlags, work: (reader: Reader) => Promise<T>): Promise<T> {
  return withSession(flags, ({ caller }) => work(new Reader(caller, pinOf(flags, caller))))
}

export function pinOf({ snapshot }: ReadFlags, caller: Caller): Pin | undefined {
  return snapshot === undefined ? undefined : { node: caller.current, snapshot }
}

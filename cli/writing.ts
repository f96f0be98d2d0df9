import type { Command } from 'commander'
import type { Op } from '#daemon/client/types'
import { printBare, printJson } from './output.ts'
import { type CommonFlags, clientCommand, withNode } from './target.ts'

export type WriteFlags = CommonFlags

export function writeCommand(parent: Command, usage: string, description: string): Command {
  return clientCommand(parent, usage, description)
}

/** Applies `ops`. It prints nothing, unless asked for JSON or to `show` the value of a key afterwards. */
export function write(flags: WriteFlags, ops: readonly Op[], show?: string): Promise<void> {
  return withNode(flags, async ({ client }) => {
    const result = await client.batch(ops)
    // The write stands, so a failure to read it back must not make the command look as if it had failed.
    const entry = show === undefined ? undefined : await client.get(show).catch(() => undefined)
    if (flags.json) await printJson({ ...result, value: entry?.value })
    else if (entry) await printBare(entry)
  })
}

import type { Command } from 'commander'
import type { TakeOp } from '#daemon/client/transaction-types'
import type { Op, WriteResult } from '#daemon/client/types'
import { EXIT, warn } from '../terminal/exit.ts'
import { type CommonFlags, clientCommand, wholeNumber } from '../terminal/flags.ts'
import { printBare, printJson } from '../terminal/output.ts'
import { withSession } from './in-session.ts'

export interface WriteFlags extends CommonFlags {
  readonly copies?: number
  readonly idempotencyKey?: string
}

export function writeCommand(parent: Command, usage: string, description: string): Command {
  return clientCommand(parent, usage, description)
    .option('--copies <count>', 'answer once this many nodes have it on disk', wholeNumber(1, 5))
    .option('--idempotency-key <key>', 'running the command again with this key changes nothing more')
}

/** Applies `ops`. It prints nothing, unless asked for JSON or to `show` the value of a key afterwards. */
export function write(flags: WriteFlags, ops: ReadonlyArray<Op | TakeOp>, show?: string): Promise<void> {
  return withSession(flags, async ({ client }) => {
    const result = await client.batch(ops, { copies: flags.copies, idempotencyKey: flags.idempotencyKey })
    notePending(result, flags)
    // The write stands, so a failure to read it back must not make the command look as if it had failed.
    const entry = show === undefined ? undefined : await client.get(show).catch(() => undefined)
    if (flags.json) await printJson({ ...result, value: entry?.value })
    else if (entry) await printBare(entry)
  })
}

export function notePending({ copies, pending }: WriteResult, flags: WriteFlags): void {
  if (!pending) return
  warn(
    `Written, but so far on ${copies} of ${flags.copies} nodes. "coppice wait --copies ${flags.copies}" waits for the rest.`,
  )
  process.exitCode = EXIT.pending
}

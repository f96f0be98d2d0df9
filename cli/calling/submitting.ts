import { randomUUID } from 'node:crypto'
import type { Command } from 'commander'
import { escapeControls, quote } from '#crdt/errors'
import { CoppiceError } from '#daemon/client/errors'
import type { TransactionRequest, Verdict } from '#daemon/client/transaction-types'
import { EXIT, warn } from '../terminal/exit.ts'
import { type CommonFlags, wholeNumber } from '../terminal/flags.ts'
import { print, printJson } from '../terminal/output.ts'
import { withSession } from './in-session.ts'
import { notePending } from './writing.ts'

export interface SubmitFlags extends CommonFlags {
  readonly id?: string
  readonly copies?: number
}

const EXIT_FOR = { committed: EXIT.done, aborted: EXIT.changed, pending: EXIT.pending, expired: EXIT.other } as const

export function withSubmitFlags(command: Command): Command {
  return command
    .option('--id <id>', "the transaction's id, which runs at most once (default: a random one)")
    .option('--copies <count>', 'answer once this many nodes have it on disk', wholeNumber(1, 5))
}

export async function submit(flags: SubmitFlags, request: TransactionRequest): Promise<void> {
  const id = flags.id ?? request.id ?? randomUUID()
  const { copies: wanted } = flags
  const verdict = await withSession(flags, ({ client }) => client.submit({ ...request, id }, { copies: wanted })).catch(
    (error) => {
      if (error instanceof CoppiceError && error.mayHaveApplied) {
        error.message += ` To retry safely, give --id ${quote(id)}.`
      }
      throw error
    },
  )
  await showVerdict(verdict, flags)
  const { outcome, copies = 1 } = verdict
  if (outcome === 'committed' && copies < (wanted ?? 1)) notePending({ copies, pending: true }, flags)
}

export async function showVerdict(verdict: Verdict, flags: CommonFlags): Promise<void> {
  const { outcome, id, bucket, detail = '' } = verdict
  await (flags.json ? printJson(verdict) : print(escapeControls(`${outcome} ${id}`)))
  if (outcome === 'pending') {
    warn(
      `The home has not answered yet. The transaction runs when it gets there. "coppice tx show ${bucket} ${id} --wait" waits for its verdict.`,
    )
  } else if (outcome !== 'committed') warn(detail)
  process.exitCode = EXIT_FOR[outcome]
}

import type { Command } from 'commander'
import { closeSnapshot, openSnapshot } from '#daemon/client/snapshot'
import { withSession } from '../calling/in-session.ts'
import { type CommonFlags, clientCommand, duration } from '../terminal/flags.ts'
import { print, printJson } from '../terminal/output.ts'

export function addSnapshotCommands(program: Command): void {
  const snapshots = program.command('snapshot').description('let several reads see one moment')

  clientCommand(snapshots, 'open', 'hold the present state, and print the id that --snapshot takes')
    .option('--ttl <duration>', 'how long to hold it, up to 5m (default: 30s)', duration)
    .action(async (flags: CommonFlags & { ttl?: number }) => {
      const { snapshot } = await withSession(flags, ({ caller }) => openSnapshot(caller, { ttl: flags.ttl }))
      await (flags.json ? printJson({ snapshot }) : print(snapshot))
    })

  clientCommand(snapshots, 'close <id>', 'let go of a snapshot before its time is over').action(
    async (snapshot: string, flags: CommonFlags) => {
      const closed = await withSession(flags, ({ caller }) => closeSnapshot(caller, { node: caller.current, snapshot }))
      if (flags.json) await printJson({ closed })
    },
  )
}

import type { Command } from 'commander'
import { quote } from '#crdt/errors'
import { isLoopback, parseAddress } from '#daemon/network/address'
import type { Topology } from '#daemon/replica/face'
import { statusOf, withNamedNode, withNode } from '../calling/target.ts'
import { warn } from '../terminal/exit.ts'
import { type CommonFlags, clientCommand } from '../terminal/flags.ts'
import { print, printJson, table } from '../terminal/output.ts'
import { describeStatus } from '../terminal/status-text.ts'
import { drawTree } from '../terminal/tree-text.ts'
import { addCloudletCommands } from './cloudlets.ts'
import { addDeviceCommands } from './devices.ts'
import { addIndexCommands } from './indexes.ts'
import { addRecoveryCommands } from './recovery.ts'
import { addTokenCommands } from './tokens.ts'

export function addNodeCommands(program: Command): void {
  clientCommand(program, 'invite', 'print the line that lets another device join; keep it secret').action(invite)

  clientCommand(program, 'status', 'show how the node is doing').action(async (flags: CommonFlags) => {
    const status = await withNode(flags, statusOf)
    await (flags.json ? printJson(status) : print(describeStatus(status)))
  })

  clientCommand(program, 'peers', "list the node's neighbours")
    .option('--tree', 'draw the tree of the whole cluster')
    .action(async (flags: CommonFlags & { tree?: boolean }) => {
      if (flags.tree) return showTree(flags)
      const { neighbours, warnings } = await withNamedNode(flags, async ({ status }) => status)
      if (flags.json) return printJson(neighbours)
      if (neighbours.length === 0) {
        const isolation = warnings.find(({ code }) => code === 'isolated')?.detail
        return warn(isolation ?? 'This node has no neighbours. "coppice invite" lets another device join.')
      }
      const rows = neighbours.map(({ id, name, link, relation, rttMs, addresses }) => [
        id,
        name,
        relation === 'peer' ? link : `${link} ${relation}`,
        rttMs === null ? '' : `${rttMs} ms`,
        addresses[0] ?? 'dials out only',
      ])
      return print(table([['ID', 'NAME', 'LINK', 'ROUND TRIP', 'ADDRESS'], ...rows]))
    })

  clientCommand(
    program,
    'drain',
    'refuse new work, hand everything to a peer, then stop the node (--timeout: 30s)',
  ).action(async (flags: CommonFlags) => {
    const call = { method: 'POST', path: '/v1/drain', local: true, timeout: flags.timeout ?? '30s' } as const
    await withNamedNode(flags, async ({ caller, status }) => {
      const reply = await caller.json(call)
      const text = `Drained ${quote(status.name)} at ${caller.current}. A peer has everything. The node is stopping.`
      await (flags.json ? printJson(reply) : print(text))
    })
  })

  addIndexCommands(program)
  addTokenCommands(program)
  addDeviceCommands(program)
  addCloudletCommands(program)
  addRecoveryCommands(program)
}

async function invite(flags: CommonFlags): Promise<void> {
  const reply = await withNamedNode(flags, ({ caller }) =>
    caller.json<{ invite: string; addresses: string[] }>({ method: 'POST', path: '/v1/invite', local: true }),
  )
  if (reply.addresses.every((address) => isLoopback(parseAddress(address)?.host ?? ''))) {
    warn(
      'The invite names only loopback addresses, so it works only on this machine. For other devices, start a node with --listen 0.0.0.0:7420 on a machine that they can reach.',
    )
  }
  await (flags.json ? printJson(reply) : print(reply.invite))
}

async function showTree(flags: CommonFlags): Promise<void> {
  const topology = await withNode(flags, ({ caller }) =>
    caller.json<Topology>({ method: 'GET', path: '/v1/cluster', local: true }),
  )
  await (flags.json ? printJson(topology) : print(drawTree(topology.nodes)))
  if (!topology.complete) warn('Some nodes did not answer in time, and are left out.')
  if (topology.omitted)
    warn(`${topology.omitted} cloudlets of crowded nodes are left out. "coppice devices" lists them.`)
}

import type { Command } from 'commander'
import { quote } from '#crdt/errors'
import type { Device, DeviceList } from '#daemon/replica/face'
import { withNamedNode } from '../calling/target.ts'
import { warn } from '../terminal/exit.ts'
import { type CommonFlags, clientCommand } from '../terminal/flags.ts'
import { print, printJson, table } from '../terminal/output.ts'

const SHOWN_BUCKETS = 4

export function addDeviceCommands(program: Command): void {
  const devices = program.command('devices').description('show the fleet, or forget a device')
  clientCommand(devices, 'list', 'print every device and how it is (the default)', { isDefault: true }).action(list)

  clientCommand(devices, 'forget <name>', 'drop an offline device from the list, by its name or id').action(
    async (name: string, flags: CommonFlags) => {
      const call = { method: 'POST', path: '/v1/devices/forget', body: JSON.stringify({ name }), local: true } as const
      const reply = await withNamedNode(flags, ({ caller }) => caller.json<{ forgotten: Device }>(call))
      const { id, name: forgotten } = reply.forgotten
      await (flags.json
        ? printJson(reply)
        : print(`Forgot ${quote(forgotten)} (${id}). It is listed again if it comes back.`))
    },
  )
}

function list(flags: CommonFlags): Promise<void> {
  return withNamedNode(flags, async ({ caller, status }) => {
    const reply = await caller.json<DeviceList>({ method: 'GET', path: '/v1/devices', local: true })
    const head = ['NAME', 'ID', 'KIND', 'STATE', 'VIA', 'UNDELIVERED', 'VERSION', 'BUCKETS', 'WARNINGS']
    await (flags.json ? printJson(reply) : print(table([head, ...reply.devices.map(toRow)])))
    if (status.buckets)
      warn('This node is a cloudlet, and knows only the nodes around it. A full node has the whole list.')
    if (!reply.complete) warn('Some full nodes did not answer in time. Their devices are shown as offline.')
  })
}

function toRow(device: Device): string[] {
  const buckets = [...(device.buckets ?? ['all']), ...device.sendOnly.map((bucket) => `${bucket} (send-only)`)]
  const more = buckets.length > SHOWN_BUCKETS ? [`and ${buckets.length - SHOWN_BUCKETS} more`] : []
  return [
    device.name,
    device.id,
    device.role,
    device.online ? 'online' : `offline since ${device.lastSeen.replace(/\.\d+/, '')}`,
    device.via ?? '',
    String(device.undelivered),
    device.outdated ? `${device.version} (old)` : device.version,
    [...buckets.slice(0, SHOWN_BUCKETS), ...more].join(', '),
    device.warnings.join(', '),
  ]
}

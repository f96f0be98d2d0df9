import type { Device } from '../../replica/face.ts'
import { GRAVE_WARNINGS } from './warnings.ts'

const NAMES = new Intl.Collator('en', { numeric: true })
/** Other devices depend on the first two. */
const ROLES: readonly Device['role'][] = ['full', 'gateway', 'cloudlet']

/** The most urgent first. */
const TROUBLES: readonly ((device: Device) => boolean)[] = [
  ({ online, role }) => !online && role !== 'cloudlet',
  ({ warnings }) => warnings.some((code) => GRAVE_WARNINGS.includes(code)),
  ({ online, undelivered }) => !online && undelivered > 0,
  ({ online }) => !online,
  ({ warnings }) => warnings.length > 0,
  ({ undelivered }) => undelivered > 0,
  ({ outdated }) => outdated,
  () => true,
]

/** By the values of the page's menu. The lowest rank comes first. */
const RANKS = {
  attention: (device) => TROUBLES.findIndex((has) => has(device)) * ROLES.length + ROLES.indexOf(device.role),
  name: () => 0,
  longest: ({ online, lastSeen }) => (online ? Infinity : Date.parse(lastSeen)),
  latest: ({ online, lastSeen }) => (online ? Infinity : -Date.parse(lastSeen)),
  undelivered: ({ undelivered }) => -undelivered,
} satisfies Record<string, (device: Device) => number>

export type Order = keyof typeof RANKS

/** Ties go by name and then id, so that rows hold still from one reply to the next. */
export function sorted(devices: readonly Device[], order: Order): Device[] {
  return devices
    .map((device) => ({ device, rank: RANKS[order](device) }))
    .sort(
      (a, b) => a.rank - b.rank || NAMES.compare(a.device.name, b.device.name) || (a.device.id < b.device.id ? -1 : 1),
    )
    .map(({ device }) => device)
}

import type { Device } from '../../replica/face.ts'
import { DISK_WARNINGS } from './warnings.ts'

export interface Filter {
  readonly label: string
  readonly meaning: string
  /** The class of its count, unless that is 0. */
  readonly tone: '' | 'bad' | 'warn'
  readonly admits: (device: Device) => boolean
}

export const ALL: Filter = {
  label: 'All devices',
  meaning: 'Choose a count to see only those devices.',
  tone: '',
  admits: () => true,
}

export const FILTERS: readonly Filter[] = [
  ALL,
  {
    label: 'Offline',
    meaning:
      'These are out of reach, and shown as last heard. "coppice devices forget NAME" drops one that is gone for good.',
    tone: 'bad',
    admits: ({ online }) => !online,
  },
  {
    label: 'Undelivered writes',
    meaning:
      'These have writes that no full node has yet. An offline device may have made more since it was last heard.',
    tone: 'warn',
    admits: ({ undelivered }) => undelivered > 0,
  },
  {
    label: 'Low disk',
    meaning: 'These have little disk space left, or none. A device with a full disk refuses writes.',
    tone: 'warn',
    admits: ({ warnings }) => warnings.some((code) => DISK_WARNINGS.includes(code)),
  },
  {
    label: 'Old version',
    meaning: 'These run an older release of Coppice than some other node.',
    tone: 'warn',
    admits: ({ outdated }) => outdated,
  },
  {
    label: 'Other warnings',
    meaning: 'These warn of something other than disk space. Each warning is explained below the table.',
    tone: 'warn',
    admits: ({ warnings }) => warnings.some((code) => !DISK_WARNINGS.includes(code)),
  },
]

/** Admits the devices that have every word of `query` somewhere. */
export function matching(query: string): (device: Device) => boolean {
  const words = query.toLowerCase().split(/\s+/).filter(Boolean)
  if (words.length === 0) return ALL.admits
  return ({ name, id, region, buckets, sendOnly, via, version }) => {
    const text = [name, id, region, ...(buckets ?? []), ...sendOnly, via, version].join(' ').toLowerCase()
    return words.every((word) => text.includes(word))
  }
}

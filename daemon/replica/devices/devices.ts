import { quote, Refusal } from '#crdt/errors'
import { compareText } from '#crdt/key'
import type { Member, PeerId } from '#overlay/contact'
import type { Report } from '#overlay/report'
import type { Condition, Sighting } from '#overlay/sighting'
import type { Link } from '../links/link.ts'
import type { LinkSet } from '../links/link-set.ts'
import type { Clock } from '../ports/environment.ts'
import { Register } from './register.ts'
import { describe, Witness } from './witness.ts'

/** The one release whose nodes do not say their version. */
export const FIRST_VERSION = '0.1.0'
/** How stale the word of a distant full node may be in a count. */
const COUNT_MS = 60_000

export interface Device {
  readonly id: string
  readonly name: string
  readonly region: string
  readonly role: 'full' | 'gateway' | 'cloudlet'
  /** `null` on a full node. */
  readonly buckets: readonly string[] | null
  readonly sendOnly: readonly string[]
  readonly version: string
  /** Whether another node runs a later release. */
  readonly outdated: boolean
  readonly online: boolean
  /** RFC 3339. */
  readonly lastSeen: string
  /** The name of the node that it is, or was last, linked to. */
  readonly via: string | null
  /** Its operations that have waited for a full node for 10 s or more, as last heard. */
  readonly undelivered: number
  readonly warnings: readonly string[]
}

export interface DeviceList {
  /** False if some full node did not answer in time. */
  readonly complete: boolean
  readonly devices: readonly Device[]
}

/** What the list needs of the rest of the node. */
export interface DeviceSources {
  /** Asks the full nodes, and no cloudlet, who of them is running. */
  census(): Promise<{ readonly complete: boolean; readonly nodes: readonly Report[] }>
  condition(): Condition
}

/** The lasting list of devices. One is online if its witness says so, and that run of the witness is still there. */
export class Devices {
  readonly register: Register
  readonly witness: Witness
  /** The runs that answered the last census, and the witnesses that did not. */
  #census = { at: Number.NEGATIVE_INFINITY, running: new Set<PeerId>(), gone: new Set<PeerId>() }

  constructor(
    private readonly self: Member,
    private readonly clock: Clock,
    private readonly links: LinkSet,
    saved: readonly Sighting[],
    private readonly sources: DeviceSources,
  ) {
    this.register = new Register(self.peer, saved)
    this.witness = new Witness(self, clock, links, this.register)
  }

  async list(): Promise<DeviceList> {
    const complete = this.self.scope ? true : await this.#takeCensus()
    return { complete, devices: this.#devices().sort((a, b) => compareText(a.name, b.name) || compareText(a.id, b.id)) }
  }

  /** The list without a wait. It asks other nodes only for next time, and only if cloudlets depend on their word. */
  lastKnown(): Device[] {
    const isDistant = ({ witness, isLinked, turn }: Sighting): boolean =>
      isLinked && turn > 0 && witness !== this.self.peer && !this.links.has(witness) && !this.#census.gone.has(witness)
    if (!this.self.scope && this.clock.now() - this.#census.at > COUNT_MS && this.register.all.some(isDistant))
      void this.#takeCensus()
    return this.#devices()
  }

  /** A run that we were linked to may have ended. */
  closed(link: Link): void {
    this.#census.running.delete(link.member.peer)
    this.witness.closed(link)
  }

  /** For the disk. */
  saved(): Sighting[] {
    const timeMs = this.clock.timeMs()
    return this.register.all.map((each) => (this.#isOnline(each) ? { ...each, seenMs: timeMs } : each))
  }

  /** Drops a device that is offline, by name or id. It is listed again if it comes back. */
  async forget(name: string): Promise<Device> {
    if (this.self.scope)
      throw new Refusal(
        'invalid',
        'This is a cloudlet. The list of devices is kept by the full nodes; use one of those.',
      )
    const { devices } = await this.list()
    const named = devices.filter((each) => each.id === name || each.name === name)
    const offline = named.filter(({ online }) => !online)
    const [device] = offline
    if (named.length === 0)
      throw new Refusal('not_found', `There is no device ${quote(name)}. "coppice devices" lists them.`)
    if (!device)
      throw new Refusal('invalid', `${quote(name)} is online, and would be listed again at once. Stop it first.`)
    if (offline.length > 1) {
      const ids = offline
        .slice(0, 8)
        .map(({ id }) => id)
        .join(', ')
      throw new Refusal(
        'invalid',
        `${offline.length} offline devices are called ${quote(name)}. Name one by its id: ${ids}.`,
      )
    }
    const sighting = this.register.get(device.id) as Sighting
    this.register.testify({
      ...sighting,
      scope: sighting.scope && [],
      sendOnly: undefined,
      isLinked: false,
      isForgotten: true,
    })
    return device
  }

  async #takeCensus(): Promise<boolean> {
    this.#census.at = this.clock.now()
    const { complete, nodes } = await this.sources.census()
    for (const { buckets, warnings, ...report } of nodes) {
      if (report.id === this.self.id) continue
      const member = { ...report, scope: buckets, addresses: [] }
      this.register.note(describe(member, { undelivered: 0, warnings }, this.clock.timeMs()), report.peer)
    }
    const running = new Set(nodes.map(({ peer }) => peer))
    const gone = new Set(this.register.all.flatMap(({ witness }) => (complete && !running.has(witness) ? witness : [])))
    this.#census = { at: this.clock.now(), running, gone }
    return complete
  }

  #isOnline({ id, isLinked, witness }: Sighting): boolean {
    if (this.witness.direct(id) || this.links.toNode(id).length > 0) return true
    return isLinked && witness !== this.self.peer && (this.links.has(witness) || this.#census.running.has(witness))
  }

  #devices(): Device[] {
    const timeMs = this.clock.timeMs()
    const own = { ...describe(this.self, this.sources.condition(), timeMs), online: true }
    const others = this.register.all
      .filter(({ id, isForgotten }) => id !== this.self.id && !isForgotten)
      .map((each) => ({ ...(this.witness.direct(each.id) ?? each), online: this.#isOnline(each) }))
    const versions = new Set([own, ...others].flatMap(({ version }) => version ?? []))
    const latest = [...versions].sort((a, b) => compareText(padded(a), padded(b))).at(-1)
    return [own, ...others].map(
      ({ id, name, region, scope, sendOnly = [], gateway, version, online, seenMs, via, undelivered, warnings }) => ({
        id,
        name,
        region,
        role: !scope ? 'full' : gateway ? 'gateway' : 'cloudlet',
        buckets: scope ?? null,
        sendOnly,
        version: version ?? FIRST_VERSION,
        outdated: version !== latest,
        online,
        lastSeen: new Date(online ? timeMs : Math.max(0, Math.min(seenMs, timeMs))).toISOString(),
        via: via ?? null,
        undelivered,
        warnings,
      }),
    )
  }
}

/** So that versions sort by their numbers, and "0.2.0-pre" before "0.2.0". */
function padded(version: string): string {
  return `${version}~`.replace(/\d+/g, (digits) => digits.padStart(8, '0'))
}

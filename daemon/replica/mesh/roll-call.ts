import { holds } from '#crdt/scope'
import { type Devices, FIRST_VERSION } from '../devices/devices.ts'
import type { Handlers } from '../links/handlers.ts'
import type { Link } from '../links/link.ts'
import type { LinkSet } from '../links/link-set.ts'
import type { Waiters } from '../ports/waiters.ts'
import type { Cloudlet } from './cloudlet.ts'
import type { Thrift } from './thrift.ts'

const WAIT_MS = 4000
const MAX_NAMES = 8
/** Of those that cloudlets have asked for. */
const MAX_RUNNING = 16

type Names = readonly string[] | undefined

/**
 * Finds the nodes that would write a bucket without regard to its guard: those of format 1 that hold it, and those that
 * only send to it. A full node looks in the list of devices, which has those that are offline too. A cloudlet asks.
 */
export class RollCall {
  readonly #answers = new Map<number, { readonly link: Link; names?: Names; isIn: boolean }>()
  #asked = 0
  #running = 0

  constructor(
    private readonly links: LinkSet,
    private readonly waiters: Waiters,
    private readonly devices: Devices,
    private readonly cloudlet: Cloudlet | undefined,
    private readonly thrift: Thrift,
  ) {}

  readonly handlers: Handlers<'rollCall' | 'unaware'> = {
    rollCall: (link, { id, bucket }) => {
      const reply = (names: Names): void => link.send({ kind: 'unaware', id, names })
      if (link.relation !== 'downlink' || !holds(link.member.scope, bucket) || this.#running >= MAX_RUNNING)
        reply(undefined)
      else void this.unaware(bucket).then(reply)
    },
    unaware: (link, { id, names }) => {
      const answer = this.#answers.get(id)
      if (answer?.link === link) Object.assign(answer, { names, isIn: true })
      this.waiters.check()
    },
  }

  /** Some of their names. Nothing if it cannot be known. */
  async unaware(bucket: string): Promise<Names> {
    this.#running++
    const found = await (this.cloudlet ? this.#ask(this.cloudlet, bucket) : this.#look(bucket)).catch(() => undefined)
    this.#running--
    const near = [...this.links].filter(({ revision, member }) => !revision && holds(member.scope, bucket))
    const names = [...new Set([...near.map(({ member }) => member.name), ...(found ?? [])])].slice(0, MAX_NAMES)
    return names.length > 0 ? names : found
  }

  async #look(bucket: string): Promise<Names> {
    const { complete, devices } = await this.devices.list()
    const names = devices
      .filter(
        (it) =>
          it.sendOnly.includes(bucket) || (it.version === FIRST_VERSION && holds(it.buckets ?? undefined, bucket)),
      )
      .map(({ name }) => name)
    return complete || names.length > 0 ? names : undefined
  }

  async #ask(cloudlet: Cloudlet, bucket: string): Promise<Names> {
    const id = this.#asked++
    this.thrift.uplinkNeeds++
    try {
      await this.waiters.until(() => cloudlet.uplink !== undefined, WAIT_MS)
      const link = cloudlet.uplink
      if (!link?.revision) return undefined
      const answer: { link: Link; names?: Names; isIn: boolean } = { link, isIn: false }
      this.#answers.set(id, answer)
      link.send({ kind: 'rollCall', id, bucket })
      await this.waiters.until(() => answer.isIn || !link.channel.isOpen, 2 * WAIT_MS + link.liveness.slackMs)
      return answer.names
    } finally {
      this.#answers.delete(id)
      this.thrift.uplinkNeeds--
    }
  }
}

import { compareText } from '#crdt/key'
import type { Report } from '#overlay/report'
import type { Handlers } from '../links/handlers.ts'
import type { Link } from '../links/link.ts'
import type { LinkSet } from '../links/link-set.ts'
import type { Clock } from '../ports/environment.ts'
import { Waiters } from '../ports/waiters.ts'

const WAIT_MS = 1500
/** Somebody is waiting, however slow the links are. */
const MAX_SLACK_MS = 5000
/** All who look within this time share one survey. */
const FRESH_MS = 500
/** A node with more cloudlets than this passes them by. The list of devices is for those. */
const MAX_CLOUDLETS = 64
/** The oldest is forgotten beyond this. */
const MAX_SURVEYS = 256

export interface Topology {
  /** The peer that was asked. */
  readonly self: string
  /** False if some node that others are linked to did not answer in time. */
  readonly complete: boolean
  /** How many cloudlets were not asked, since their uplinks have so many. */
  readonly omitted: number
  readonly nodes: readonly Report[]
}

/** Gathers a report from every node, and only when asked, so that an idle cluster stays quiet. */
export class Survey {
  readonly #waiters: Waiters
  /** For each survey that has passed through, where its reports go. */
  readonly #routes = new Map<string, (report: Report) => void>()
  /** By whether it was of the full nodes alone. */
  readonly #latest = new Map<boolean, { readonly result: Promise<Topology>; until: number }>()
  #made = 0

  constructor(
    private readonly clock: Clock,
    private readonly links: LinkSet,
    private readonly report: (links: readonly Link[]) => Report,
  ) {
    this.#waiters = new Waiters(clock)
  }

  readonly handlers: Handlers<'survey' | 'report'> = {
    survey: (from, { id, fullOnly = false }) => {
      if (this.#routes.has(id)) return
      this.#spread(id, fullOnly, from, (report) => from.send({ kind: 'report', id, report }))
      from.send({ kind: 'report', id, report: this.report(this.#reached(fullOnly)) })
    },
    report: (_from, { id, report }) => this.#routes.get(id)?.(report),
  }

  gather({ fullOnly = false } = {}): Promise<Topology> {
    const old = this.#latest.get(fullOnly)
    if (old && this.clock.now() <= old.until) return old.result
    const latest = { result: this.#run(fullOnly), until: Number.POSITIVE_INFINITY }
    this.#latest.set(fullOnly, latest)
    return latest.result.finally(() => {
      latest.until = this.clock.now() + FRESH_MS
    })
  }

  #reached(fullOnly: boolean): readonly Link[] {
    return fullOnly || this.links.below.size > MAX_CLOUDLETS ? this.links.near : [...this.links]
  }

  async #run(fullOnly: boolean): Promise<Topology> {
    const links = this.#reached(fullOnly)
    const own = this.report(links)
    const reports = new Map<string, Report>()
    const awaited = new Set<string>()
    const note = (report: Report): void => {
      reports.set(report.peer, report)
      awaited.delete(report.peer)
      for (const { peer } of report.links) if (!reports.has(peer)) awaited.add(peer)
      this.#waiters.check()
    }
    note(own)
    this.#spread(`${own.peer}${this.#made++}`, fullOnly, undefined, note)
    const slackMs = Math.min(MAX_SLACK_MS, Math.max(0, ...links.map(({ liveness }) => liveness.slackMs)))
    const complete = await this.#waiters.until(() => awaited.size === 0, WAIT_MS + slackMs)
    const nodes = [...reports.values()].sort((a, b) => compareText(a.name, b.name))
    return { self: own.peer, complete, omitted: nodes.reduce((sum, { omitted = 0 }) => sum + omitted, 0), nodes }
  }

  #spread(id: string, fullOnly: boolean, from: Link | undefined, route: (report: Report) => void): void {
    const [oldest = id] = this.#routes.keys()
    if (this.#routes.set(id, route).size > MAX_SURVEYS) this.#routes.delete(oldest)
    for (const link of this.#reached(fullOnly))
      if (link !== from) link.send({ kind: 'survey', id, fullOnly: fullOnly || undefined })
  }
}

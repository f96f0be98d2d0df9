import { compareText } from '#crdt/key'
import type { Report } from '#overlay/report'
import type { Handlers } from '../links/handlers.ts'
import type { Link } from '../links/link.ts'
import type { Clock } from '../ports/environment.ts'
import { Waiters } from '../ports/waiters.ts'

const WAIT_MS = 1500
/** Somebody is waiting, however slow the links are. */
const MAX_SLACK_MS = 5000
/** All who look within this time share one survey. */
const FRESH_MS = 500
/** The oldest is forgotten beyond this. */
const MAX_SURVEYS = 256

export interface Topology {
  /** The peer that was asked. */
  readonly self: string
  /** False if some node that others are linked to did not answer in time. */
  readonly complete: boolean
  readonly nodes: readonly Report[]
}

/** Gathers a report from every node, and only when asked, so that an idle cluster stays quiet. */
export class Survey {
  readonly #waiters: Waiters
  /** For each survey that has passed through, where its reports go. */
  readonly #routes = new Map<string, (report: Report) => void>()
  #latest: { readonly result: Promise<Topology>; until: number } | undefined
  #made = 0

  constructor(
    private readonly clock: Clock,
    private readonly links: () => Iterable<Link>,
    private readonly report: () => Report,
  ) {
    this.#waiters = new Waiters(clock)
  }

  readonly handlers: Handlers<'survey' | 'report'> = {
    survey: (from, { id }) => {
      if (this.#routes.has(id)) return
      this.#spread(id, from, (report) => from.send({ kind: 'report', id, report }))
      from.send({ kind: 'report', id, report: this.report() })
    },
    report: (_from, { id, report }) => this.#routes.get(id)?.(report),
  }

  gather(): Promise<Topology> {
    if (!this.#latest || this.clock.now() > this.#latest.until) {
      this.#latest = { result: this.#run(), until: Number.POSITIVE_INFINITY }
    }
    return this.#latest.result
  }

  async #run(): Promise<Topology> {
    const own = this.report()
    const reports = new Map<string, Report>()
    const awaited = new Set<string>()
    const note = (report: Report): void => {
      reports.set(report.peer, report)
      awaited.delete(report.peer)
      for (const { peer } of report.links) if (!reports.has(peer)) awaited.add(peer)
      this.#waiters.check()
    }
    note(own)
    this.#spread(`${own.peer}${this.#made++}`, undefined, note)
    const slackMs = Math.min(MAX_SLACK_MS, Math.max(0, ...Array.from(this.links(), ({ liveness }) => liveness.slackMs)))
    const complete = await this.#waiters.until(() => awaited.size === 0, WAIT_MS + slackMs)
    if (this.#latest) this.#latest.until = this.clock.now() + FRESH_MS
    return { self: own.peer, complete, nodes: [...reports.values()].sort((a, b) => compareText(a.name, b.name)) }
  }

  #spread(id: string, from: Link | undefined, route: (report: Report) => void): void {
    const [oldest = id] = this.#routes.keys()
    if (this.#routes.set(id, route).size > MAX_SURVEYS) this.#routes.delete(oldest)
    for (const link of this.links()) if (link !== from) link.send({ kind: 'survey', id })
  }
}

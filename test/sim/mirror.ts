import type { Dot } from '#crdt/dot'
import { Refusal } from '#crdt/errors'
import { Vector } from '#crdt/vector'
import { toFilter } from '#daemon/api/filters'
import { parseWatchId } from '#daemon/replica/watch/id'
import type { WatchEvent } from '#daemon/replica/watch/request'
import { plainQuery } from '../plain-query.ts'
import { shownBy } from './asking.ts'
import type { Applied } from './checker.ts'
import { SessionHistory } from './history.ts'
import type { SimNode } from './node.ts'
import type { World } from './world.ts'

/** A copy of a prefix, kept from watch events alone. */
export class Mirror {
  readonly state = new Map<string, any>()
  readonly events: Array<{ type: string; entries?: any[]; deleted?: string[] }> = []
  lastId: string | undefined
  isReady = false
  /** Set it to act as a client that has stopped reading. */
  unsentBytes = 0
  node: SimNode | undefined
  #history: SessionHistory
  #close = () => {}
  #attempt = {}
  #pages = 0

  constructor(
    readonly world: World,
    readonly prefix = '',
    readonly deltas = false,
    readonly where?: Record<string, unknown>,
  ) {
    this.#history = new SessionHistory(world.checker)
  }

  /** Resumes at `node`. Resolves to whether that had the watcher's past in time. */
  async connect(node: SimNode): Promise<boolean> {
    this.disconnect()
    const { token, bookmark } = this.lastId
      ? parseWatchId(this.lastId)
      : { token: { dots: [] as readonly Dot[] }, bookmark: undefined }
    const { replica, watches } = node
    const attempt = {}
    this.#attempt = attempt
    try {
      replica.checkHeld(this.prefix.includes('/') ? [this.prefix] : [])
      await replica.sessions.attach(token.dots, 500)
      replica.checkOpen()
    } catch (error) {
      if (error instanceof Refusal) return false
      throw error
    }
    if (this.#attempt !== attempt) return false
    this.#history.checkServed(`a watch on ${node.name}`, node.applied)
    this.node = node
    const mirror = this
    this.#close = watches.open(
      {
        prefix: this.prefix,
        filter: this.where && toFilter(this.where),
        deltas: this.deltas,
        past: token.dots,
        bookmark,
      },
      {
        get unsentBytes() {
          return mirror.unsentBytes
        },
        send: (event) => this.#receive(event, node.applied),
        roomBytes: Number.POSITIVE_INFINITY,
        // Now and then a page has to be read again.
        fits: () => ++this.#pages % 3 !== 0,
        drained: async () => {},
        end: () => {
          this.node = undefined
          this.isReady = false
        },
      },
    )
    return true
  }

  disconnect(): void {
    this.#close()
    this.#close = () => {}
  }

  /** For when a restore has taken away what the watcher had seen. */
  startOver(): void {
    this.#attempt = {}
    this.lastId = undefined
    this.#history = new SessionHistory(this.world.checker)
  }

  /** Reports to the checker if the mirror is ready, yet differs from its node. */
  check(): void {
    if (!this.isReady || !this.node?.isUp) return
    // Watchers see expiry by a clock that moves in steps.
    const reader = this.node.replica.sessions.reader(new Vector(), this.node.watches.timeMs)
    const entries = plainQuery(shownBy(reader, this.prefix), { prefix: '', where: structuredClone(this.where ?? {}) })
    const { applied } = this.node
    const texts = (all: any[]) =>
      all
        .filter(({ key }) => !this.world.checker.mayDiffer(key, applied))
        .map(({ key, type, value }) =>
          JSON.stringify([key, type, type === 'map' ? Object.entries(value).sort() : value]),
        )
    const mirrored = texts([...this.state.values()])
    const stored = texts(entries)
    const [extra, missing] = [
      mirrored.filter((each) => !stored.includes(each)),
      stored.filter((each) => !mirrored.includes(each)),
    ]
    if (extra.length + missing.length > 0) {
      this.world.checker.report('watch', `a mirror of ${this.node.name} has [${extra}], not [${missing}]`)
    }
  }

  #receive({ type, id, change }: WatchEvent, applied: Applied): void {
    this.lastId = id
    if (type === 'idle') return
    const { entries = [], deleted = [] } = change ? JSON.parse([...change.parts()].join('')) : {}
    this.events.push({ type, entries, deleted })
    if (type === 'reset') this.state.clear()
    if (type !== 'change') this.isReady = type === 'ready'
    for (const key of deleted) this.state.delete(key)
    for (const entry of entries) {
      this.state.set(entry.key, entry.delta ? withDelta(this.state.get(entry.key), entry) : entry)
    }
    for (const key of [...deleted, ...entries.map((entry: any) => entry.key)]) this.#history.read(key, applied)
  }
}

function withDelta(old: any, { key, type, value, removed }: any) {
  if (type === 'set') {
    return {
      key,
      type,
      value: [...new Set([...(old?.value ?? []), ...value])].filter((member) => !removed.includes(member)).sort(),
    }
  }
  return {
    key,
    type,
    value: Object.fromEntries(
      Object.entries({ ...old?.value, ...value }).filter(([field]) => !removed.includes(field)),
    ),
  }
}

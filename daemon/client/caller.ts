import type { Dot } from '#crdt/dot'
import { MAX_TOKENS, TOKEN_DOTS } from '#crdt/token'
import { platform } from '#platform'
import { CoppiceError, type CoppiceErrorCode } from './errors.ts'
import { holdersIn, LOCAL, mostTelling, TRANSIENT } from './failures.ts'
import { isFromNewerNode, NEWER_ROUTE, type Novelty, outdated, UNKNOWN_STATUSES } from './novelty.ts'
import { checkUnused } from './options.ts'
import { whileAlive } from './patience.ts'
import { bucketsOf, readJson, refusalOf } from './replies.ts'
import { Session } from './session.ts'
import { MAX_DELAY_MS, sleep } from './sleep.ts'
import type { HttpRequest, Reply, Transport, Trust } from './transport.ts'
import type { CallOptions, ConnectOptions } from './types.ts'
import { nodeUrl, queryText } from './url.ts'
import { toMs } from './values.ts'

const DEFAULTS = { timeoutMs: 5000, retryForMs: 10_000 }
/** A node that is silent for this long beyond its own timeout is taken for dead. */
const GRACE_MS = 3000
const PAUSE_MS = { first: 25, most: 1000 }
const MAX_DOTS = MAX_TOKENS * TOKEN_DOTS
export const ATTACH = { method: 'POST', path: '/v1/session/attach' } as const
/** How long to wait for a node that is known to lag, to find out whether it still does. */
const GLANCE = { timeout: 25, silenceMs: 1000 }

export interface Call extends CallOptions {
  readonly method: HttpRequest['method']
  readonly path: string
  readonly query?: Readonly<Record<string, string | number | boolean | undefined>>
  readonly headers?: Readonly<Record<string, string>>
  readonly body?: string | undefined
  /** For a call about one node: it neither carries the session nor fails over. */
  readonly local?: boolean
  /** Made of calls for different buckets. It does not follow `not_held`, since each may do better by itself. */
  readonly isMixed?: boolean | undefined
  /** Only this node is tried. */
  readonly node?: string
  /** How long the node may stay silent, if not as long as usual. 0 is for ever. */
  readonly silenceMs?: number
  /** It may take any time, for as long as the node answers other requests. */
  readonly isLong?: boolean
  /** An attempt without an answer may have changed data. */
  readonly isWrite?: boolean
  readonly retryFor?: number
  readonly novelty?: Novelty | undefined
  /** Reads from this snapshot, which `node` keeps. */
  readonly snapshot?: string
}

type Consume<T> = (reply: Reply, node: string) => Promise<T>

/**
 * Takes a call to a node that can serve it, with the session's token. When the current node fails, another listed one
 * becomes current. When it only lacks a bucket, that one call makes a detour to a holder.
 */
export class Caller {
  session: Session
  /** Where one session may meet several clusters: gives the session to use with another. */
  sessionFor: ((cluster: string) => Session) | undefined
  /** Told when a cloudlet answers a list or watch for its own buckets only. */
  onPartial: ((buckets: readonly string[]) => void) | undefined
  /** Told when it answers from what it still keeps of buckets that it only sends. */
  onWindow: ((buckets: readonly string[]) => void) | undefined
  /** The failures that are worth trying again for `retryFor`. */
  retried: ReadonlySet<CoppiceErrorCode> = TRANSIENT
  /** Told when another node has answered in place of the current one. */
  onDetour: ((node: string) => void) | undefined
  /** For a URL, the id of the node that must answer there. */
  readonly expectedIds = new Map<string, string>()
  /** The nodes that the user named. No other is sent the API token. */
  readonly #listed: string[]
  #current: string
  /** Serves the session while the current node lacks what that has seen on a detour. */
  #standIn: string | undefined
  readonly #transport: Transport
  readonly #closing = new AbortController()

  constructor(
    private readonly options: ConnectOptions,
    trust: Trust = { ca: options.ca },
  ) {
    const [first] = Array.isArray(options.nodes) ? options.nodes : []
    if (first === undefined) {
      throw new CoppiceError('invalid', 'connect() needs "nodes": a list of at least one API URL.')
    }
    this.#listed = [...new Set(options.nodes.map(nodeUrl))]
    this.#current = nodeUrl(first)
    this.session = new Session(options.session)
    this.#transport = platform.transport(trust)
    if (options.token !== undefined && !/^[\x20-\x7e]+$/.test(options.token)) {
      throw new CoppiceError('invalid', 'An API token is printable ASCII on one line. Check that it was copied whole.')
    }
  }

  /** The node that calls go to first. It is always one that the user named. */
  get current(): string {
    return this.#current
  }

  /** Whether the session has seen something on a detour that the current node was not found to have. */
  get isAhead(): boolean {
    return this.#standIn !== undefined
  }

  get closed(): AbortSignal {
    return this.#closing.signal
  }

  list(node: string): void {
    if (!this.#listed.includes(node)) this.#listed.push(node)
  }

  json<T>(call: Call): Promise<T> {
    return this.run(call, (reply, node) => readJson<T>(node, reply))
  }

  /** Tries the nodes in turn until `consume` has had a reply of success from one. */
  async run<T>(call: Call, consume: Consume<T>): Promise<T> {
    checkUnused(call, call.novelty !== undefined)
    const deadline = performance.now() + toMs(call.retryFor ?? this.options.retryFor ?? DEFAULTS.retryForMs)
    const { isWrite = false } = call
    const only = call.node ?? (call.local ? this.current : undefined)
    const follows = this.options.follow !== false
    let mayHaveApplied = false
    for (let pauseMs = PAUSE_MS.first; ; pauseMs = Math.min(PAUSE_MS.most, pauseMs * 2)) {
      if (this.#standIn && !only) await this.#bringHome(this.#standIn, this.session, call)
      const home = this.current
      const standIn = only ? undefined : this.#standIn
      const nodes = new Set(only ? [only] : [standIn ?? home, home, ...this.#listed])
      const failures: CoppiceError[] = []
      /** The first listed node that is up, but lacks the bucket. */
      let pointer: string | undefined
      for (const node of nodes) {
        try {
          const isDetour = node === standIn || pointer === home || !this.#listed.includes(node)
          if (isDetour && pointer && pointer !== home) this.moveTo(pointer)
          const isAway = isDetour ? !call.local : call.snapshot !== undefined && node !== home
          const visit = (call: Call): Promise<T> =>
            isAway ? this.#detour(node, call, consume) : this.#serve(node, call, consume)
          const result = await (call.isLong ? this.#patiently(node, call, visit) : visit(call))
          if (!only && !isAway && node !== home) this.moveTo(node)
          return result
        } catch (error) {
          call.signal?.throwIfAborted()
          this.closed.throwIfAborted()
          if (!(error instanceof CoppiceError)) throw error
          mayHaveApplied ||= error.mayHaveApplied
          error.mayHaveApplied = mayHaveApplied && isWrite
          const unlisted = error.code === 'unauthorized' && !this.#listed.includes(node)
          if (!TRANSIENT.has(error.code) && !LOCAL.has(error.code) && !unlisted) throw error
          if (!unlisted) failures.push(error)
          if (error.code !== 'not_held') continue
          if ((call.isMixed && !error.mayHaveApplied) || (!follows && node === home)) throw error
          if (this.#listed.includes(node)) pointer ??= node
          if (follows && !only) for (const holder of holdersIn(error)) nodes.add(holder)
        }
      }
      if (!failures.some(({ code }) => this.retried.has(code)) || performance.now() + pauseMs >= deadline) {
        throw mostTelling(failures, mayHaveApplied && isWrite)
      }
      await sleep(pauseMs * (0.5 + Math.random()), call.signal)
    }
  }

  /**
   * Adds to the session what `node` is about to show it. If that is not the current node, the current one gets time
   * to catch up first. So other calls never wait there for something that only `node` has, and that may die with it.
   */
  async see(node: string, token: string, options: CallOptions, sent: readonly Dot[] = []): Promise<void> {
    const { session } = this
    if (node !== this.current && session.lacks(token)) {
      const next = new Session(session.token())
      next.advance(sent, token)
      await this.#bringHome(node, next, options)
    }
    session.advance(sent, token)
  }

  moveTo(node: string): void {
    this.#current = node
    this.#standIn = undefined
  }

  /** Replies to calls that are under way go to the old session, since their tokens hold its past. */
  reset(): void {
    this.session = new Session(undefined)
    this.moveTo(this.#listed[0] ?? this.current)
  }

  close(): void {
    this.#closing.abort(new CoppiceError('closed', 'This client has been closed. Make another with connect().'))
    this.#transport.close()
  }

  #patiently<T>(node: string, call: Call, visit: (call: Call) => Promise<T>): Promise<T> {
    const work = (signal: AbortSignal): Promise<T> => visit({ ...call, signal, silenceMs: 0 })
    const probe = (): Promise<number> =>
      this.#statusOf(node, '/healthz', call).catch((error) => {
        // Whatever became of the probe, the call itself was sent.
        if (error instanceof CoppiceError) error.mayHaveApplied = true
        throw error
      })
    return whileAlive(work, probe, this.#silenceMs(call), call.signal)
  }

  async #serve<T>(node: string, call: Call, consume: Consume<T>): Promise<T> {
    const { session, sessionFor } = this
    try {
      return await consume(await this.#attempt(node, call, session), node)
    } catch (error) {
      const cluster = error instanceof CoppiceError ? error.problem.cluster : undefined
      if (typeof cluster !== 'string' || !sessionFor || session.token()?.includes(`.${cluster}.`) !== false) throw error
      this.session = sessionFor(cluster)
      return this.#serve(node, call, consume)
    }
  }

  /** One call at another node than the current one. It runs on a copy of the session, which then goes through `see`. */
  async #detour<T>(node: string, call: Call, consume: Consume<T>): Promise<T> {
    const { session } = this
    const sent = session.dots
    const copy = new Session(session.token())
    try {
      const result = await consume(await this.#attempt(node, call, copy), node)
      this.onDetour?.(node)
      return result
    } finally {
      // A refusal such as "not found" has been seen too.
      const token = copy.token()
      if (token && session === this.session) await this.see(node, token, call, sent)
    }
  }

  /** Waits for the current node to have the past of `session`. Until it has, `holder` stands in for it. */
  async #bringHome(holder: string, session: Session, { signal, timeout }: CallOptions): Promise<void> {
    const [home, before] = [this.current, this.session]
    const wasBehind = this.#standIn !== undefined
    const call = { ...ATTACH, signal, timeout, ...(wasBehind && GLANCE) }
    const hasCaughtUp = await this.#attempt(home, call, new Session(session.token()))
      .then((reply) => reply.bytes())
      .then(
        () => true,
        () => false,
      )
    signal?.throwIfAborted()
    this.closed.throwIfAborted()
    if (home !== this.current || before !== this.session) return
    // A wait that began before another call found the node behind says nothing of what that call saw.
    if (!hasCaughtUp) this.#standIn = holder
    else if (wasBehind) this.#standIn = undefined
  }

  async #attempt(node: string, call: Call, session: Session): Promise<Reply> {
    if (call.local) return this.#send(node, call, session, undefined)
    // A snapshot may be older than the session. What it shows is added to the session, and stands for none of it.
    if (call.snapshot !== undefined) return this.#send(node, call, session, [])
    // Very many overlapping calls can leave more dots than one request takes. Attaching folds them.
    while (session.dots.length > MAX_DOTS) {
      const attach = { ...ATTACH, signal: call.signal, timeout: call.timeout }
      await (await this.#send(node, attach, session, session.dots.slice(0, MAX_DOTS))).bytes()
    }
    return this.#send(node, call, session, session.dots)
  }

  async #send(node: string, call: Call, session: Session, dots: readonly Dot[] | undefined): Promise<Reply> {
    this.closed.throwIfAborted()
    const timeout = call.timeout ?? this.options.timeout
    const headers = { ...call.headers, ...this.#credentialsFor(node) }
    const id = this.expectedIds.get(node)
    if (id) headers['Coppice-Node'] = id
    const token = dots && session.token(dots)
    if (token) headers['Coppice-Session'] = token
    if (call.body !== undefined) headers['Content-Type'] = 'application/json'
    const { method, body, signal, snapshot, silenceMs = this.#silenceMs(call) } = call
    const query = queryText({
      ...call.query,
      snapshot,
      timeout: timeout === undefined ? undefined : `${toMs(timeout)}ms`,
    })
    const path = query ? `${call.path}?${query}` : call.path
    const reply = await this.#transport.send(node, { method, path, headers, body, signal, silenceMs })
    if (call.novelty) await this.#checkUnderstood(node, call, call.novelty, reply)
    const received = reply.header('coppice-session')
    if (dots && received) session.advance(dots, received)
    const { status } = reply
    const { buckets, window } = bucketsOf(reply)
    if (buckets && status < 300) this.onPartial?.(buckets)
    if (window && status < 300) this.onWindow?.(window)
    if (status < 300) return reply
    throw refusalOf(node, reply, await reply.text())
  }

  async #checkUnderstood(node: string, call: Call, { name, mayBeIgnored }: Novelty, reply: Reply): Promise<void> {
    try {
      if (reply.status < 300) {
        if (mayBeIgnored && !isFromNewerNode(reply)) throw outdated(node, name)
        if (call.snapshot && reply.header('coppice-snapshot') !== call.snapshot) throw outdated(node, name)
      } else if (UNKNOWN_STATUSES.has(reply.status) && !isFromNewerNode(reply)) {
        const status = await this.#statusOf(node, NEWER_ROUTE, call).catch(() => undefined)
        if (status === 404) throw outdated(node, name)
      }
    } catch (error) {
      reply.discard()
      throw error
    }
  }

  async #statusOf(node: string, path: string, call: Call): Promise<number> {
    this.closed.throwIfAborted()
    const [headers, silenceMs] = [this.#credentialsFor(node), this.#silenceMs(call)]
    const reply = await this.#transport.send(node, { method: 'GET', path, headers, signal: call.signal, silenceMs })
    await reply.bytes()
    return reply.status
  }

  #credentialsFor(node: string): Record<string, string> {
    const { token } = this.options
    return token && this.#listed.includes(node) ? { Authorization: `Bearer ${token}` } : {}
  }

  #silenceMs({ timeout }: Call): number {
    return Math.min(toMs(timeout ?? this.options.timeout ?? DEFAULTS.timeoutMs) + GRACE_MS, MAX_DELAY_MS)
  }
}

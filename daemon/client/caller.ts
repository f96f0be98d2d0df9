import type { IncomingMessage } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Dot } from '#crdt/dot'
import { MAX_TOKENS, TOKEN_DOTS } from '#crdt/token'
import { CoppiceError, type CoppiceErrorCode } from './errors.ts'
import { bucketsOf, Http, nodeUrl, readAll, readJson, refusalOf, type Trust } from './http.ts'
import { Session } from './session.ts'
import type { CallOptions, ConnectOptions } from './types.ts'
import { parseReply, toMs } from './values.ts'

const DEFAULTS = { timeoutMs: 5000, retryForMs: 10_000 }
/** A node that is silent for this long beyond its own timeout is taken for dead. */
const GRACE_MS = 3000
const PAUSE_MS = { first: 25, most: 1000 }
const MAX_DOTS = MAX_TOKENS * TOKEN_DOTS

/** What another node, or the same one later, may do better. */
export const TRANSIENT = new Set<CoppiceErrorCode>(['unreachable', 'draining', 'overloaded'])
/** What another node may do better, but waiting will not mend. */
const LOCAL = new Set<CoppiceErrorCode>(['session_behind', 'disk_full', 'damaged', 'not_held'])

export interface Call extends CallOptions {
  readonly method: 'GET' | 'POST'
  readonly path: string
  readonly query?: Readonly<Record<string, string | number | undefined>>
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
}

/** Takes a call to a node that can serve it, with the session's token. */
export class Caller {
  session: Session
  /** Where one session may meet several clusters: gives the session to use with another. */
  sessionFor: ((cluster: string) => Session) | undefined
  /** Told when a cloudlet answers a list or watch for its own buckets only. */
  onPartial: ((buckets: readonly string[]) => void) | undefined
  /** The failures that are worth trying again for `retryFor`. */
  retried: ReadonlySet<CoppiceErrorCode> = TRANSIENT
  /** The node that calls go to first. */
  current: string
  /** For a URL, the id of the node that must answer there. */
  readonly expectedIds = new Map<string, string>()
  /** The nodes that the user named. No other is sent the API token. */
  readonly #listed: string[]
  readonly #http: Http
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
    this.current = nodeUrl(first)
    this.session = new Session(options.session)
    this.#http = new Http(trust)
    if (options.token !== undefined && !/^[\x20-\x7e]+$/.test(options.token)) {
      throw new CoppiceError('invalid', 'An API token is printable ASCII on one line. Check that it was copied whole.')
    }
  }

  get closed(): AbortSignal {
    return this.#closing.signal
  }

  list(node: string): void {
    if (!this.#listed.includes(node)) this.#listed.push(node)
  }

  json<T>(call: Call): Promise<T> {
    return this.run(call, async (response, node) => parseReply<T>(await readJson(node, response, call.signal)))
  }

  /** Tries the nodes in turn until `consume` has had a reply of success from one. */
  async run<T>(call: Call, consume: (response: IncomingMessage, node: string) => Promise<T>): Promise<T> {
    const deadline = performance.now() + toMs(this.options.retryFor ?? DEFAULTS.retryForMs)
    let mayHaveApplied = false
    for (let pauseMs = PAUSE_MS.first; ; pauseMs = Math.min(PAUSE_MS.most, pauseMs * 2)) {
      const failures: CoppiceError[] = []
      const nodes = new Set(call.node || call.local ? [call.node ?? this.current] : [this.current, ...this.#listed])
      for (const node of nodes) {
        try {
          const result = await consume(await this.#attempt(node, call), node)
          if (failures.length > 0) this.current = node
          return result
        } catch (error) {
          call.signal?.throwIfAborted()
          this.closed.throwIfAborted()
          if (!(error instanceof CoppiceError)) throw error
          mayHaveApplied ||= error.mayHaveApplied
          error.mayHaveApplied = mayHaveApplied && call.headers?.['Idempotency-Key'] !== undefined
          const unlisted = error.code === 'unauthorized' && !this.#listed.includes(node)
          if (!TRANSIENT.has(error.code) && !LOCAL.has(error.code) && !unlisted) throw error
          if (error.code === 'not_held' && call.isMixed && !error.mayHaveApplied) throw error
          if (!unlisted) failures.push(error)
          if (!call.node) for (const holder of holdersIn(error)) nodes.add(holder)
        }
      }
      if (!failures.some(({ code }) => this.retried.has(code)) || performance.now() + pauseMs >= deadline) {
        throw mostTelling(failures, mayHaveApplied && call.headers?.['Idempotency-Key'] !== undefined)
      }
      await sleep(pauseMs * (0.5 + Math.random()), undefined, { signal: call.signal }).catch(() =>
        call.signal?.throwIfAborted(),
      )
    }
  }

  close(): void {
    this.#closing.abort(new CoppiceError('closed', 'This client has been closed. Make another with connect().'))
    this.#http.close()
  }

  async #attempt(node: string, call: Call): Promise<IncomingMessage> {
    if (call.local) return this.#send(node, call, undefined)
    // Very many overlapping calls can leave more dots than one request takes. Attaching folds them.
    while (this.session.dots.length > MAX_DOTS) {
      const attach: Call = { method: 'POST', path: '/v1/session/attach', signal: call.signal, timeout: call.timeout }
      await readAll(node, await this.#send(node, attach, this.session.dots.slice(0, MAX_DOTS)))
    }
    return this.#send(node, call, this.session.dots)
  }

  async #send(node: string, call: Call, dots: readonly Dot[] | undefined): Promise<IncomingMessage> {
    this.closed.throwIfAborted()
    const timeout = call.timeout ?? this.options.timeout
    const timeoutMs = toMs(timeout ?? DEFAULTS.timeoutMs)
    const headers = { ...call.headers }
    const id = this.expectedIds.get(node)
    if (id) headers['Coppice-Node'] = id
    const token = dots && this.session.token(dots)
    if (token) headers['Coppice-Session'] = token
    if (this.options.token && this.#listed.includes(node)) headers.Authorization = `Bearer ${this.options.token}`
    if (call.body !== undefined) headers['Content-Type'] = 'application/json'
    const query = Object.entries({
      ...call.query,
      timeout: timeout === undefined ? undefined : `${timeoutMs}ms`,
    })
      .flatMap(([name, value]) => (value === undefined ? [] : `${name}=${encodeText(String(value))}`))
      .join('&')

    const { method, body, signal, silenceMs = Math.min(timeoutMs + GRACE_MS, 2 ** 31 - 1) } = call
    const path = query ? `${call.path}?${query}` : call.path
    const response = await this.#http.send(node, { method, path, headers, body, signal, silenceMs })
    const received = response.headers['coppice-session']
    if (dots && typeof received === 'string') this.session.advance(dots, received)
    const status = response.statusCode ?? 0
    const { buckets } = bucketsOf(response)
    if (buckets && status < 300) this.onPartial?.(buckets)
    if (status < 300) return response
    const refusal = refusalOf(node, status, await readAll(node, response, signal))
    const { cluster } = refusal.problem
    if (typeof cluster !== 'string' || !this.sessionFor || !token || token.includes(`.${cluster}.`)) throw refusal
    this.session = this.sessionFor(cluster)
    return this.#attempt(node, call)
  }
}

export function encodeText(text: string): string {
  if (text.isWellFormed()) return encodeURIComponent(text)
  throw new CoppiceError('invalid', `${JSON.stringify(text)} is not valid Unicode. Correct it and retry.`)
}

function holdersIn({ code, problem }: CoppiceError): string[] {
  const holders: unknown[] = code === 'not_held' && Array.isArray(problem.holders) ? problem.holders : []
  return holders.filter(
    (url): url is string => typeof url === 'string' && /^https?:\/\/[^/@]+$/.test(url) && URL.canParse(url),
  )
}

/** A node that refused says more than one that did not answer, or than one that only pointed elsewhere. */
function mostTelling(failures: readonly CoppiceError[], mayHaveApplied: boolean): CoppiceError {
  const refused = failures.find(({ code }) => code !== 'unreachable' && code !== 'not_held')
  const pointed = failures.find(({ code }) => code === 'not_held')
  const silent = failures.find(({ code }) => code === 'unreachable')
  const holder = refused ?? silent
  const error =
    pointed && holder
      ? new CoppiceError(
          holder.code,
          `The first node does not hold that bucket, and no holder could serve it. ${holder.message}`,
          holder.problem,
        )
      : (holder ??
        pointed ??
        new CoppiceError('unauthorized', 'The node needs an API token, which is sent only to listed nodes. List it.'))
  error.mayHaveApplied = mayHaveApplied
  return error
}

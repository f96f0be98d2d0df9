import { createHash, randomBytes } from 'node:crypto'
import { setMaxListeners } from 'node:events'
import { isDeepStrictEqual } from 'node:util'
import { quote, Refusal } from '#crdt/errors'
import type { StoredToken } from '../storage/scoped-tokens.ts'

const MAX_TOKENS = 1000
const START = 'cpt_'
/** 256 random bits, so a plain hash is as good as a slow one. */
export const SCOPED_TOKEN = /^cpt_[\w-]{43}$/

export type Grant = Omit<StoredToken, 'hash'>

/** What the bearer of a scoped token may do. */
export class Rights {
  readonly #removal = new AbortController()

  constructor(readonly stored: StoredToken) {
    setMaxListeners(0, this.removed)
  }

  get removed(): AbortSignal {
    return this.#removal.signal
  }

  /** Of keys, or of the prefixes of keys. */
  check(use: 'read' | 'write', keys: readonly string[]): void {
    const { name, read, write } = this.stored
    if (this.removed.aborted) throw new Refusal('unauthorized', `The token ${quote(name)} has been removed.`)
    const allowed = use === 'write' ? write : [...read, ...write]
    const outside = keys.find((key) => !allowed.some((prefix) => key.startsWith(prefix)))
    if (outside === undefined && allowed.length > 0) return
    const what = outside === undefined ? '' : ` ${quote(outside)}`
    const limit = allowed.length > 0 ? `only under ${allowed.slice(0, 4).map(quote).join(', ')}` : 'nothing'
    throw new Refusal('forbidden', `The token ${quote(name)} may not ${use}${what}. It may ${use} ${limit}.`)
  }

  /** For what concerns a whole bucket, and shows none of its data. */
  checkAnyOf(bucket: string): void {
    const { read, write } = this.stored
    this.check('read', [[...read, ...write].find((prefix) => prefix.startsWith(`${bucket}/`)) ?? `${bucket}/`])
  }

  refuse(what: string): never {
    throw new Refusal(
      'forbidden',
      `The token ${quote(this.stored.name)} is only for data. ${what} needs the node's full API token.`,
    )
  }

  revoke(): void {
    this.#removal.abort()
  }
}

/** A node's scoped API tokens. It keeps only their hashes. */
export class Tokens {
  #byHash: ReadonlyMap<string, Rights>

  constructor(
    stored: readonly StoredToken[],
    /** Throws if it cannot. */
    private readonly save: (tokens: readonly StoredToken[]) => void,
  ) {
    this.#byHash = new Map(stored.map((token) => [token.hash, new Rights(token)]))
  }

  find(token: string): Rights | undefined {
    return this.#byHash.get(hashOf(token))
  }

  list(): Grant[] {
    return Array.from(this.#byHash.values(), ({ stored: { name, read, write } }) => ({ name, read, write }))
  }

  /** Returns the token. One that another node has made can be given, so that a client can fail over. */
  add(grant: Grant, token = START + randomBytes(32).toString('base64url')): string {
    const same = this.find(token)?.stored
    if (same && isDeepStrictEqual(same, { ...grant, hash: same.hash })) return token
    const taken = this.#named(grant.name) ?? this.find(token)
    if (taken)
      throw new Refusal(
        'invalid',
        `This node has that name or token already, as ${quote(taken.stored.name)}. Remove it first.`,
      )
    if (this.#byHash.size >= MAX_TOKENS)
      throw new Refusal('too_large', `This node has ${MAX_TOKENS} tokens. Remove some.`)
    this.#replace([...this.#byHash.values(), new Rights({ ...grant, hash: hashOf(token) })])
    return token
  }

  remove(name: string): void {
    const rights = this.#named(name)
    if (!rights)
      throw new Refusal('not_found', `This node has no token ${quote(name)}. "coppice token list" shows them.`)
    this.#replace([...this.#byHash.values()].filter((each) => each !== rights))
    rights.revoke()
  }

  #named(name: string): Rights | undefined {
    return [...this.#byHash.values()].find(({ stored }) => stored.name === name)
  }

  #replace(all: readonly Rights[]): void {
    this.save(all.map(({ stored }) => stored))
    this.#byHash = new Map(all.map((rights) => [rights.stored.hash, rights]))
  }
}

function hashOf(token: string): string {
  return createHash('sha256').update(token).digest('hex')
}

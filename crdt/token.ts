import { type Dot, ORIGIN_LENGTH } from './dot.ts'
import { Refusal } from './errors.ts'
import { hashText } from './hash.ts'

const TOKEN_VERSION = 1
export const TOKEN_DOTS = 4
/** A client whose calls overlapped may send this many tokens, separated by commas. The reply has one. */
export const MAX_TOKENS = 16

/** A session's past. Delivery is causal, so a node that has these dots has all that the session has seen. */
export interface Token {
  /** Eight characters derived from the cluster key. */
  readonly cluster: string
  readonly dots: readonly Dot[]
}

const TOKEN = /^(\d+)\.([\w-]{8})((?:\.[\w-]{11}[1-9a-z][\da-z]{0,10}){0,4})\.[\da-z]{1,4}$/

/** `version.cluster.dot….check`, where a dot is its origin and then its number in base 36. */
export function formatToken({ cluster, dots }: Token): string {
  const tokens: string[] = []
  for (let from = 0; from === 0 || from < dots.length; from += TOKEN_DOTS) {
    let body = `${TOKEN_VERSION}.${cluster}`
    for (const { origin, seq } of dots.slice(from, from + TOKEN_DOTS)) body += `.${origin}${seq.toString(36)}`
    tokens.push(`${body}.${check(body)}`)
  }
  return tokens.join()
}

export function parseToken(text: string): Token {
  const parts = text.split(',', MAX_TOKENS + 1)
  if (parts.length > MAX_TOKENS) throw badToken(`is a list of more than ${MAX_TOKENS}`)
  const tokens = parts.map((part) => parseOne(part.trim()))
  const cluster = tokens[0]?.cluster ?? ''
  if (tokens.some((token) => token.cluster !== cluster)) throw badToken('mixes clusters')
  return { cluster, dots: tokens.flatMap((token) => token.dots) }
}

function parseOne(text: string): Token {
  if (Number(/^(\d{1,4})\./.exec(text)?.[1]) > TOKEN_VERSION) throw badToken('is from a newer Coppice')
  const [, , cluster, dotsText = ''] = TOKEN.exec(text) ?? []
  const end = text.lastIndexOf('.')
  // Without the check, a token that was cut short would silently promise less.
  if (cluster === undefined || text.slice(end + 1) !== check(text.slice(0, end))) {
    throw badToken('is cut short or altered')
  }
  const dots = dotsText
    .split('.')
    .slice(1)
    .map((dot) => ({ origin: dot.slice(0, ORIGIN_LENGTH), seq: Number.parseInt(dot.slice(ORIGIN_LENGTH), 36) }))
  if (!dots.every(({ seq }) => Number.isSafeInteger(seq))) throw badToken('is altered')
  return { cluster, dots }
}

function badToken(problem: string): Refusal {
  return new Refusal('invalid', `The session token ${problem}. Send it as a node gave it, or start a new session.`)
}

function check(body: string): string {
  return (hashText(body) % 36 ** 4).toString(36)
}

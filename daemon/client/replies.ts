import { CoppiceError, type CoppiceErrorCode } from './errors.ts'
import type { Reply } from './transport.ts'
import { prefixOf } from './url.ts'
import { parseReply } from './values.ts'

/** The error that a reply of status 400 or more stands for. */
export function refusalOf(node: string, reply: Reply, body: string): CoppiceError {
  const problem = problemIn(body)
  if (!problem && reply.status === 413) {
    return new CoppiceError(
      'too_large',
      `The proxy at ${node} refuses a request of this size. Raise its limit: in nginx, client_max_body_size.`,
    )
  }
  if (!problem && (reply.status === 414 || reply.status === 431)) {
    return new CoppiceError(
      'too_large',
      `The URL and headers of this request are too long for ${node}. Shorten its filter.`,
    )
  }
  if (!problem) return notANode(node, reply.status)
  // An absent key comes with a token. This is an absent route, which must not pass for one.
  if (problem.code === 'not_found' && !reply.header('coppice-session') && prefixOf(new URL(node))) {
    return new CoppiceError('invalid', `The API is not under the path of ${node}. Check the address. ${problem.detail}`)
  }
  const error = new CoppiceError(problem.code, problem.detail, problem)
  // The delete of a prefix may be refused halfway.
  error.mayHaveApplied = Number(error.problem.deleted) > 0
  return error
}

function problemIn(body: string): { code: CoppiceErrorCode; detail: string } | undefined {
  try {
    const problem = JSON.parse(body)
    return typeof problem.code === 'string' && typeof problem.detail === 'string' ? problem : undefined
  } catch {
    return undefined
  }
}

export function notANode(node: string, status: number): CoppiceError {
  const error = new CoppiceError(
    'unreachable',
    `What answers at ${node} (HTTP ${status}) is not a Coppice node. Check the address.`,
  )
  // A proxy may have passed the request on before it gave up.
  error.mayHaveApplied = status >= 500
  return error
}

export async function readJson<T>(node: string, reply: Reply): Promise<T> {
  const body = await reply.text()
  if (!reply.header('content-type')?.includes('json')) throw notANode(node, reply.status)
  return parseReply<T>(body)
}

/** What a cloudlet says of how far its reply reaches. */
export function bucketsOf(reply: Reply): { buckets?: string[]; window?: string[] } {
  const [buckets, window] = ['coppice-buckets', 'coppice-window'].map((name) =>
    reply.header(name)?.split(',').filter(Boolean).map(decodeURIComponent),
  )
  return { ...(buckets && { buckets }), ...(window && { window }) }
}

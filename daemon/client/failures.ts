import { CoppiceError, type CoppiceErrorCode } from './errors.ts'
import { nodeUrl, parseUrl } from './url.ts'

/** What another node, or the same one later, may do better. */
export const TRANSIENT = new Set<CoppiceErrorCode>(['unreachable', 'draining', 'overloaded'])
/** What another node may do better, but waiting will not mend. */
export const LOCAL = new Set<CoppiceErrorCode>(['session_behind', 'disk_full', 'damaged', 'not_held', 'outdated'])

export function holdersIn({ code, problem }: CoppiceError): string[] {
  const holders: unknown[] = code === 'not_held' && Array.isArray(problem.holders) ? problem.holders : []
  return holders
    .filter((url): url is string => typeof url === 'string' && /^https?:\/\/[^@]+$/.test(url) && !!parseUrl(url))
    .map(nodeUrl)
}

/**
 * A node that refused says more than one that did not answer, or than one that only pointed elsewhere. An old
 * node says less than a silent one, which may be the newer node and come back.
 */
export function mostTelling(failures: readonly CoppiceError[], mayHaveApplied: boolean): CoppiceError {
  const refused = failures.find(({ code }) => code !== 'unreachable' && code !== 'not_held' && code !== 'outdated')
  const pointed = failures.find(({ code }) => code === 'not_held')
  const silent = failures.find(({ code }) => code === 'unreachable')
  const holder = refused ?? silent ?? failures.find(({ code }) => code === 'outdated')
  const error =
    pointed && holder
      ? new CoppiceError(
          holder.code,
          `The node that was asked does not hold that bucket, and no holder could serve it. ${holder.message}`,
          holder.problem,
        )
      : (holder ??
        pointed ??
        new CoppiceError('unauthorized', 'The node needs an API token, which is sent only to listed nodes. List it.'))
  error.mayHaveApplied = mayHaveApplied
  return error
}

export function absent(error: unknown): undefined {
  if (error instanceof CoppiceError && error.code === 'not_found') return undefined
  throw error
}

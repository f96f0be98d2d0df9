import { readdirSync, readFileSync } from 'node:fs'

/** For the log, the database, threads, transfers and name look-ups, and for the connections that the node dials. */
const OWN_DESCRIPTORS = 112
/** Room for every link that a node takes, and for the callers that are still shaking hands. */
export const MAX_PEER_SOCKETS = 4096 + 768
const MAX_API_SOCKETS = 4096

/** How many connections each of a node's two ports may hold. */
export interface SocketBudget {
  readonly api: number
  readonly peers: number
}

/**
 * Shares out the file descriptors that the process has left, so that neither clients nor callers on the peer port can
 * take what the other needs, or what the node needs to commit a write.
 */
export function budgetSockets(): SocketBudget {
  const free = freeDescriptors()
  // Under a very low limit, a few connections are still better than none.
  const sockets = Math.max(free - OWN_DESCRIPTORS, Math.ceil(free / 4))
  const peers = Math.min(MAX_PEER_SOCKETS, Math.ceil(sockets / 3))
  return { api: Math.min(MAX_API_SOCKETS, sockets - peers), peers }
}

/** Node has raised its soft limit to the hard one by now. */
function freeDescriptors(): number {
  let limit: unknown
  let open = 0
  try {
    limit = /^Max open files +(\d+)/m.exec(readFileSync('/proc/self/limits', 'utf8'))?.[1]
    open = readdirSync('/proc/self/fd').length
  } catch {
    // Without /proc. A report takes much longer to make.
    const report: { userLimits?: { open_files?: { soft: unknown } } } = process.report.getReport()
    limit = report.userLimits?.open_files?.soft
  }
  return (Number(limit) || Number.POSITIVE_INFINITY) - open
}

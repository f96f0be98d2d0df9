import { messageOf } from '#crdt/errors'
import { Session } from '#daemon/client/session'
import { warn } from './exit.ts'
import type { CommonFlags } from './flags.ts'
import { clusterOf, type SessionFile } from './session-file.ts'
import { sessionFile, type Target, withNode } from './target.ts'

/** As `withNode`, in the saved session, which it then brings up to date. */
export function withSession<T>(flags: CommonFlags, work: (target: Target) => Promise<T>): Promise<T> {
  const file = sessionFile(flags)
  const { tokens } = file.read()
  return withNode(flags, async (target) => {
    const { caller } = target
    const first = caller.current
    caller.onPartial = (buckets) => {
      caller.onPartial = undefined
      warn(`This node is a cloudlet, so this covers only its buckets: ${buckets.join(', ')}.`)
    }
    let opened = new Session(tokens[0])
    caller.session = new Session(tokens[0])
    caller.sessionFor = (cluster) => {
      opened = new Session(tokens.find((token) => clusterOf(token) === cluster))
      return new Session(opened.token())
    }
    try {
      return await work(target)
    } finally {
      const token = caller.session.token()
      const moved = caller.current === first ? undefined : caller.current
      if (moved) warn(`The node does not hold that bucket, so the session has migrated to ${moved}.`)
      if (token && (moved || token !== tokens[0])) await save(file, opened, token, moved)
    }
  })
}

/** Another command may have added to the session since this one opened it. */
async function save(file: SessionFile, opened: Session, token: string, moved: string | undefined): Promise<void> {
  const isOurs = (other: string): boolean => clusterOf(other) === clusterOf(token)
  try {
    await file.update(({ node, named, tokens }) => {
      const session = new Session(tokens.find(isOurs))
      session.advance(opened.dots, token)
      return {
        node: moved ?? node,
        named: named && !moved,
        tokens: [session.token() ?? token, ...tokens.filter((other) => !isOurs(other))],
      }
    })
  } catch (error) {
    warn(
      `The session was not saved, so the next command may see older data: ${messageOf(error)}. Set XDG_STATE_HOME to a place that can be written.`,
    )
  }
}

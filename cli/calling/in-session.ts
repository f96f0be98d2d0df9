import { messageOf } from '#crdt/errors'
import { Session } from '#daemon/client/session'
import { warn } from '../terminal/exit.ts'
import type { CommonFlags } from '../terminal/flags.ts'
import { clusterOf, type SessionFile } from './session-file.ts'
import { sessionFile, type Target, withNode } from './target.ts'

/** As `withNode`, in the saved session, which it then brings up to date. */
export function withSession<T>(flags: CommonFlags, work: (target: Target) => Promise<T>): Promise<T> {
  const file = sessionFile(flags)
  const { tokens } = file.read()
  return withNode(flags, async (target) => {
    const { caller } = target
    caller.onDetour = (node) => {
      caller.onDetour = undefined
      warn(`The node at ${caller.current} does not hold that bucket, so ${node} answered.`)
    }
    caller.onPartial = (buckets) => {
      caller.onPartial = undefined
      warn(`This node is a cloudlet, so this covers only its buckets: ${buckets.join(', ')}.`)
    }
    caller.onWindow = (buckets) => {
      caller.onWindow = undefined
      warn(`This node only sends to ${buckets.join(', ')}, so it shows just the values that it wrote and still keeps.`)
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
      if (caller.isAhead) {
        warn(
          `The node at ${caller.current} lacks what the session has seen elsewhere, and cannot serve it until it has caught up. "coppice session migrate URL" moves the session, and "coppice session reset" gives up its past.`,
        )
      }
      if (token && token !== tokens[0]) await save(file, opened, token)
    }
  })
}

/** Another command may have added to the session since this one opened it. */
async function save(file: SessionFile, opened: Session, token: string): Promise<void> {
  const isOurs = (other: string): boolean => clusterOf(other) === clusterOf(token)
  try {
    await file.update(({ node, tokens }) => {
      const session = new Session(tokens.find(isOurs))
      session.advance(opened.dots, token)
      return { node, tokens: [session.token() ?? token, ...tokens.filter((other) => !isOurs(other))] }
    })
  } catch (error) {
    warn(
      `The session was not saved, so the next command may see older data: ${messageOf(error)}. Set XDG_STATE_HOME to a place that can be written.`,
    )
  }
}

import { type ReadonlyVector, Vector } from '#crdt/vector'
import type { Handlers } from '../links/handlers.ts'
import type { LinkContext } from '../links/link.ts'
import type { LinkSet } from '../links/link-set.ts'
import type { Waiters } from '../ports/waiters.ts'

/** Finds out whether this node has all that its neighbours have, by asking them what they have now. */
export class Polls {
  constructor(
    private readonly context: LinkContext,
    private readonly waiters: Waiters,
    private readonly links: LinkSet,
    /** False while a cloudlet's group has no uplink. */
    private readonly isConnected: () => boolean,
    private readonly want: (dots: ReadonlyVector, forMs: number) => void,
  ) {}

  readonly handlers: Handlers<'poll' | 'polled'> = {
    poll: (link) => {
      // The asker relies on us, and a quiet link that we pay for shows its death only when it is used.
      for (const other of this.links.near) if (other !== link && other.isQuiet && !other.member.metered) other.poll()
      link.send(link.progress.announce())
      link.send({ kind: 'polled' })
    },
    polled: (link) => {
      link.pollsAnswered++
      this.waiters.check()
    },
  }

  /** Resolves to whether it got, in time, all that they had when asked. A node that is cut off cannot know. */
  async catchUp(timeoutMs: number, signal: AbortSignal | undefined): Promise<boolean> {
    const { store, env } = this.context
    const deadline = env.clock.now() + timeoutMs
    const until = (condition: () => boolean): Promise<boolean> =>
      this.waiters.until(condition, deadline - env.clock.now(), signal)
    if (!(await until(() => this.isConnected()))) return false
    while (await until(() => this.links.size > 0)) {
      const polls = [...this.links].map((link) => ({ link, isAnswered: link.poll() }))
      if (!(await until(() => polls.every(({ link, isAnswered }) => isAnswered() || !link.channel.isOpen)))) break
      const answered = polls.filter(({ isAnswered }) => isAnswered())
      const theirs = answered.reduce((all, { link }) => all.join(link.progress.confirmed), new Vector())
      // A cloudlet below may have been vouched what we have not.
      this.want(theirs, deadline - env.clock.now())
      if (answered.length > 0) return until(() => store.vector.coversAll(theirs))
    }
    return false
  }
}

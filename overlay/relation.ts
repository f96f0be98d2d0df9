import { holdsAll, isSameScope, type Scope, withSendOnly } from '#crdt/scope'
import type { Member } from './contact.ts'

/** What another node is to us: one of our group, a node above us with more buckets, or a cloudlet below. */
export type Relation = 'peer' | 'uplink' | 'downlink'

export type Rank = Pick<Member, 'id' | 'scope' | 'gateway' | 'sendOnly'>

/** Names a node's group. One that only sends some buckets is a group by itself, under a name that no bucket can have. */
export function groupOf({ id, scope, sendOnly }: Rank): Scope {
  return scope && sendOnly ? [...scope, `/${id}`] : scope
}

/** Whether `upper` can be the uplink of `lower`. Its buckets must be more, so that uplinks never form a circle. */
export function serves(upper: Rank, { scope, sendOnly }: Rank): boolean {
  if (!scope || !upper.scope) return scope !== undefined
  return (
    upper.gateway === true && upper.scope.length > scope.length && holdsAll(upper.scope, withSendOnly(scope, sendOnly))
  )
}

/** There are no other links, since those between scopes that merely overlap can deadlock. */
export function relationOf(self: Rank, other: Rank): Relation | undefined {
  if (isSameScope(self.scope, other.scope) && !self.sendOnly && !other.sendOnly) return 'peer'
  return serves(other, self) ? 'uplink' : serves(self, other) ? 'downlink' : undefined
}

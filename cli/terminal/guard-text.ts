import type { Share } from '#daemon/client/transaction-types'
import type { GuardDetails, GuardInfo } from '#daemon/replica/face'
import { table } from './output.ts'

const FORK_ADVICE =
  'The writes of each home stand, so invariants may be broken. Check the data, then run "coppice guard take BUCKET --force" on the node that is to be the home.'

export function guardTable(guards: readonly GuardInfo[]): string {
  const rows = guards.map((guard) => [guard.bucket, homeOf(guard), String(guard.pending), traitsOf(guard).join(', ')])
  return table([['BUCKET', 'HOME', 'PENDING', 'STATE'], ...rows])
}

export function describeGuard(guard: GuardDetails): string {
  const { bucket, home, rivals, shares, pending } = guard
  const summary = table([
    ['bucket', bucket],
    ['home', `${homeOf(guard)}, holder ${home.holder}`],
    ['strict', guard.strict ? 'yes' : 'no'],
    ['decisions', `${guard.decisions}, in epoch ${guard.epoch}`],
    ['pending', String(pending)],
    ...rivals.map(({ name, holder }) => ['forked', `${name} is a home too, holder ${holder}`]),
    ...(guard.forked ? [['what to do', FORK_ADVICE]] : []),
  ])
  return [summary, shares.length > 0 ? shareTable(shares) : [], pending > 0 ? pendingTable([guard]) : []]
    .flat()
    .join('\n\n')
}

export function shareTable(shares: readonly Share[]): string {
  const rows = shares.map((share) => [share.key, amountOf(share), marked(share.name, share.own), share.holder])
  return table([['KEY', 'SHARE', 'NODE', 'HOLDER'], ...rows])
}

export function pendingTable(guards: readonly GuardDetails[]): string {
  const rows = guards.flatMap(({ bucket, asks, pending }) => [
    ...asks.map(({ id, from, askedAt }) => [bucket, id, from, askedAt]),
    ...(pending > asks.length ? [[bucket, `and ${pending - asks.length} more`]] : []),
  ])
  return table([['BUCKET', 'TRANSACTION', 'FROM', 'SINCE'], ...rows])
}

export function homeOf({ home, isHome }: GuardInfo): string {
  return marked(home.name, isHome)
}

export function traitsOf({ forked, strict }: GuardInfo): string[] {
  return [forked ? 'forked' : [], strict ? 'strict' : []].flat()
}

export function amountOf({ amount, frozen }: Share): string {
  return frozen ? `${amount}, frozen` : String(amount)
}

function marked(name: string, isThisNode: boolean): string {
  return isThisNode ? `${name} (this node)` : name
}

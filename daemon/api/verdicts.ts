/** Verdicts as replies. */

import { quote, Refusal } from '#crdt/errors'
import { REASONS, type Standing, subjectOf, type Transaction } from '../replica/face.ts'
import { json, type Reply } from './route.ts'

const PENDING =
  'The transaction is on this node\'s disk, and runs when it reaches its home. To hear its verdict, submit it again, or use "coppice tx show".'

type Described = Pick<Standing, 'id' | 'bucket' | 'outcome' | 'reason' | 'at'> & { readonly detail?: string }

/** With `asked`, it can name the key that caused an abort. */
export function describeVerdict(standing: Standing, asked?: Transaction): Described {
  const { id, bucket, outcome, reason = 'invalid', at } = standing
  if (outcome === 'committed') return { id, bucket, outcome }
  if (outcome === 'pending') return { id, bucket, outcome, detail: PENDING }
  const cause = Object.hasOwn(REASONS, reason)
    ? REASONS[reason as keyof typeof REASONS]
    : `was aborted: ${quote(reason)}`
  const about = at && asked && aboutOf(at, asked)
  const subject = at ? `The transaction was aborted: ${at}${about ? `, ${quote(about)},` : ''}` : 'The transaction'
  return { id, bucket, outcome, reason, at, detail: `${subject} ${cause}.` }
}

/** An abort is a problem document too. */
export function verdictReply(standing: Standing, asked?: Transaction, more?: object): Reply {
  const described = { ...describeVerdict(standing, asked), ...more }
  const { outcome, detail = '' } = described
  if (outcome === 'aborted' || outcome === 'expired') throw new Refusal(outcome, detail, described)
  return { ...json(described), status: outcome === 'pending' ? 202 : 200 }
}

function aboutOf(at: string, asked: Transaction): string | undefined {
  const [list, index] = [at.split('[')[0], Number(/\d+/.exec(at)?.[0])]
  const condition = asked.if[index]
  return list === 'if' ? condition && subjectOf(condition) : list === 'ops' ? asked.ops[index]?.key : asked.after[index]
}

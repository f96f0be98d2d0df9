/** Verdicts as replies. */

import { quote, Refusal } from '#crdt/errors'
import { REASONS, type Standing, subjectOf, type Transaction } from '../replica/face.ts'
import { json, type Reply } from './route.ts'

const PENDING =
  'The transaction is on this node\'s disk, and runs when it reaches its home. To hear its verdict, submit it again, or use "coppice tx show".'

/** An abort is a problem document too. With `asked`, it can name the key that caused it. */
export function verdictReply(standing: Standing, asked?: Transaction, more?: object): Reply {
  const { id, bucket, outcome } = standing
  if (outcome === 'committed') return json({ id, bucket, outcome, ...more })
  if (outcome === 'pending') return { ...json({ id, bucket, outcome, ...more, detail: PENDING }), status: 202 }
  const { reason = 'invalid', at } = standing
  const cause = Object.hasOwn(REASONS, reason)
    ? REASONS[reason as keyof typeof REASONS]
    : `was aborted: ${quote(reason)}`
  const about = at && asked && aboutOf(at, asked)
  const subject = at ? `The transaction was aborted: ${at}${about ? `, ${quote(about)},` : ''}` : 'The transaction'
  throw new Refusal(outcome, `${subject} ${cause}.`, { id, bucket, outcome, reason, at, ...more })
}

function aboutOf(at: string, asked: Transaction): string | undefined {
  const [list, index] = [at.split('[')[0], Number(/\d+/.exec(at)?.[0])]
  const condition = asked.if[index]
  return list === 'if' ? condition && subjectOf(condition) : list === 'ops' ? asked.ops[index]?.key : asked.after[index]
}

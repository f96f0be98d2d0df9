import { randomUUID } from 'node:crypto'
import * as z from 'zod/mini'
import { quote, Refusal } from '#crdt/errors'
import { checkKey } from '#crdt/key'
import { bucketOf } from '#crdt/scope'
import { checkId, MAX_TRANSACTION, type Standing, type Step, subjectOf, type Transaction } from '../replica/face.ts'
import { brokeOff } from './connection.ts'
import { conditions, toCondition } from './filters.ts'
import { type Reply, type Route, route } from './route.ts'
import { flag, toWrite, txOpSchema } from './schemas.ts'
import type { Services } from './services.ts'
import { SessionCall, sessionQuery, writeQuery } from './session-call.ts'
import { verdictReply } from './verdicts.ts'
import { refusePreconditions } from './versions.ts'

/** Strict, since a transaction whose conditions were overlooked would commit. */
const body = z.strictObject({
  id: z.optional(z.string()),
  if: z.optional(conditions),
  ops: z.optional(z.array(txOpSchema).check(z.maxLength(MAX_TRANSACTION.steps))),
  after: z.optional(z.array(z.string()).check(z.maxLength(MAX_TRANSACTION.after))),
})

export const transactionRoutes: Route[] = [
  route({
    id: 'submitTransaction',
    method: 'POST',
    path: '/v1/tx',
    summary:
      'Have the home of a guarded bucket make some writes, if some conditions hold there. An id runs at most once',
    headers: ['Coppice-Session'],
    reply: 'Verdict',
    pending: 'Verdict',
    refusals: ['aborted', 'expired', 'not_guarded', 'not_held', 'idempotency_mismatch', 'disk_full'],
    query: z.object(writeQuery),
    body: z.compile(body),
    async handle(request, services) {
      const { replica } = services
      const { rights, incoming, query } = request
      const { id = String(incoming.headers['idempotency-key'] ?? randomUUID()) } = request.body
      const asked = toTransaction(request.body)
      const written = asked.ops.map(({ key }) => key)
      const keys = [...written, ...asked.if.map(subjectOf)]
      refusePreconditions(incoming)
      const call = new SessionCall(request, services)
      if (written.length > 0) rights?.check('write', written)
      if (asked.ops.some(({ op }) => op === 'share.revoke')) rights?.refuse('To revoke a share')
      await call.attach(keys)
      if (replica.self.sendOnly) replica.checkReceived(keys.map(bucketOf))
      if (incoming.socket.destroyed) throw brokeOff()
      const taken = await replica.transactions.submit(id, asked)
      return query.copies
        ? withCopies(taken, asked, query.copies, call, services)
        : verdictReply(await settle(taken, call, services), asked)
    },
  }),
  route({
    id: 'getVerdict',
    method: 'GET',
    path: '/v1/tx/{bucket}/{id}',
    summary:
      'What became of a transaction, as far as this node knows. With ?wait, wait for the verdict of a pending one',
    headers: ['Coppice-Session'],
    reply: 'Verdict',
    pending: 'Verdict',
    refusals: ['not_found', 'aborted', 'expired', 'not_held'],
    query: z.object({ wait: flag, ...sessionQuery }),
    async handle(request, services) {
      const [, bucket = '', id = ''] = /^([^/]*)\/?(.*)$/s.exec(request.key) ?? []
      checkId(id)
      const call = new SessionCall(request, services)
      await call.attachTo(bucket)
      const found = services.replica.transactions.find(bucket, id)
      if (found && request.query.wait) return verdictReply(await settle(found, call, services))
      await call.see(...(found ? [found.dot] : []))
      if (found) return verdictReply(found)
      throw new Refusal(
        'not_found',
        `This node knows no transaction ${quote(id)} in ${quote(bucket)}. It may not have arrived here yet, or its verdict is too old to be kept.`,
      )
    },
  }),
]

/** Waits for the verdict for as long as the request may, and adds what it finds to the session. */
export async function settle(taken: Standing, call: SessionCall, { replica }: Services): Promise<Standing> {
  let standing = taken
  if (taken.outcome === 'pending') {
    const { timeoutMs, signal } = call.patience
    standing = await replica.transactions.settled(taken, timeoutMs, signal)
  }
  await call.see(standing.dot)
  return standing
}

/** Of the verdict, or of the ask if none comes in time. */
async function withCopies(
  taken: Standing,
  asked: Transaction,
  wanted: number,
  call: SessionCall,
  services: Services,
): Promise<Reply> {
  const copiesOf = ({ dot, bucket }: Standing, more: Transaction['ops']): Promise<number> =>
    wanted === 1
      ? Promise.resolve(1)
      : services.replica.copiesOf(dot, [{ key: bucket }, ...more], wanted, call.patience)
  const ofAsk = taken.outcome === 'pending' ? copiesOf(taken, []).catch(() => 1) : undefined
  const standing = await settle(taken, call, services)
  const { outcome } = standing
  const copies = await (outcome === 'pending' ? ofAsk : copiesOf(standing, outcome === 'committed' ? asked.ops : []))
  if (outcome !== 'committed' || (copies ?? 1) >= wanted) return verdictReply(standing, asked, { copies })
  const detail = `The transaction has committed, but only ${copies} of ${wanted} nodes have confirmed it so far. "coppice wait --copies ${wanted}" waits for more.`
  return { ...verdictReply(standing, asked, { copies, code: 'copies_pending', detail }), status: 202 }
}

/** The `ifVersion` of an op is one more condition. */
function toTransaction({ if: given = [], ops = [], after = [] }: z.infer<typeof body>): Transaction {
  const tested = given.map(toCondition)
  const steps = ops.map((op): Step => {
    if (op.op === 'share' || op.op === 'share.revoke') {
      checkKey(op.key)
      return op.op === 'share' ? { ...op, amount: BigInt(op.amount) } : op
    }
    const { key } = op
    const version = 'ifVersion' in op ? op.ifVersion : undefined
    if (version !== undefined) tested.push(version === null ? { key, absent: true } : { key, version })
    return toWrite(op) as Step
  })
  after.forEach(checkId)
  return { if: tested, ops: steps, after }
}

import { randomUUID } from 'node:crypto'
import * as z from 'zod/mini'
import { quote, Refusal } from '#crdt/errors'
import { checkKey } from '#crdt/key'
import { bucketOf } from '#crdt/scope'
import { Vector } from '#crdt/vector'
import { checkId, MAX_TRANSACTION, type Standing, type Step, subjectOf, type Transaction } from '../replica/face.ts'
import { brokeOff } from './connection.ts'
import { conditions, toCondition } from './filters.ts'
import { type Exchange, json, type Reply, type Route, route } from './route.ts'
import { flag, toWrite, txOpSchema } from './schemas.ts'
import type { Services } from './services.ts'
import { SessionCall, sessionQuery, writeQuery } from './session-call.ts'
import type { Rights } from './tokens.ts'
import { describeVerdict, verdictReply } from './verdicts.ts'
import { refusePreconditions } from './versions.ts'

const MAX_TOGETHER = 256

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
      const { incoming, query } = request
      const { id = String(incoming.headers['idempotency-key'] ?? randomUUID()) } = request.body
      const call = new SessionCall(request, services)
      const asked = toTransaction(request.body, request.rights)
      await attach([asked], request, call, services)
      const taken = await services.replica.transactions.submit(id, asked)
      return query.copies
        ? withCopies(taken, asked, query.copies, call, services)
        : verdictReply(await settle(taken, call, services), asked)
    },
  }),
  route({
    id: 'submitTransactions',
    method: 'POST',
    path: '/v1/txs',
    summary: 'Submit several transactions in one request. Each is decided, or refused, by itself',
    headers: ['Coppice-Session'],
    reply: 'Verdicts',
    refusals: ['not_held'],
    query: z.object(sessionQuery),
    body: z.compile(z.strictObject({ transactions: z.array(body).check(z.maxLength(MAX_TOGETHER)) })),
    async handle(request, services) {
      const { transactions } = services.replica
      const call = new SessionCall(request, services)
      const all = request.body.transactions.map((each) => toTransaction(each, request.rights))
      await attach(all, request, call, services)
      const seen = new Vector()
      const answer = async (asked: Transaction, index: number): Promise<object> => {
        const id = request.body.transactions[index]?.id ?? randomUUID()
        try {
          const standing = await awaitVerdict(await transactions.submit(id, asked), call, services)
          seen.add(standing.dot)
          return describeVerdict(standing, asked)
        } catch (error) {
          if (!(error instanceof Refusal)) throw error
          return { id, code: error.code, detail: error.message }
        }
      }
      const verdicts = await Promise.all(all.map(answer))
      await call.see(...seen.dots())
      return json({ verdicts })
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

async function attach(
  all: readonly Transaction[],
  { incoming }: Exchange,
  call: SessionCall,
  { replica }: Services,
): Promise<void> {
  refusePreconditions(incoming)
  const keys = all.flatMap((asked) => [...asked.ops.map(({ key }) => key), ...asked.if.map(subjectOf)])
  await call.attach(keys)
  if (replica.self.sendOnly) replica.checkReceived(keys.map(bucketOf))
  if (incoming.socket.destroyed) throw brokeOff()
}

/** For as long as the request may wait. */
function awaitVerdict(taken: Standing, call: SessionCall, { replica }: Services): Standing | Promise<Standing> {
  if (taken.outcome !== 'pending') return taken
  const { timeoutMs, signal } = call.patience
  return replica.transactions.settled(taken, timeoutMs, signal)
}

/** Waits for the verdict, and adds what it finds to the session. */
export async function settle(taken: Standing, call: SessionCall, services: Services): Promise<Standing> {
  const standing = await awaitVerdict(taken, call, services)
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
function toTransaction(
  { if: given = [], ops = [], after = [] }: z.infer<typeof body>,
  rights: Rights | undefined,
): Transaction {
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
  if (steps.length > 0)
    rights?.check(
      'write',
      steps.map(({ key }) => key),
    )
  if (steps.some(({ op }) => op === 'share.revoke')) rights?.refuse('To revoke a share')
  return { if: tested, ops: steps, after }
}

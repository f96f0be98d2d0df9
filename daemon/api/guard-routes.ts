import * as z from 'zod/mini'
import { quote, Refusal } from '#crdt/errors'
import { checkPrefix } from '#crdt/key'
import { type Guard, MAX_TRANSACTION, type Standing } from '../replica/face.ts'
import { noted } from './annotations.ts'
import { readOptionalJson } from './body.ts'
import { type Exchange, json, type Route, route } from './route.ts'
import { validate } from './schemas.ts'
import type { Services } from './services.ts'
import { SessionCall, sessionQuery } from './session-call.ts'
import { settle } from './transaction-routes.ts'
import { verdictReply } from './verdicts.ts'

const options = z.strictObject({
  strict: z.optional(z.boolean()),
  force: z.optional(z.boolean()),
  with: z.optional(z.array(z.string()).check(z.maxLength(MAX_TRANSACTION.buckets - 1))),
})

const claimOptions = z.strictObject({
  ...options.shape,
  keepHome: noted(z.optional(z.boolean()), 'Refuse if another node is the home, also with force. Not with "with".'),
})

const PATH = { path: '/v1/guards/{bucket}', headers: ['Coppice-Session'] } as const

export const guardRoutes: Route[] = [
  route({
    id: 'listGuards',
    method: 'GET',
    path: '/v1/guards',
    summary: 'The guarded buckets that this node holds',
    reply: 'Guards',
    handle: (_request, { replica }) => json({ guards: replica.guards.list() }),
  }),
  route({
    id: 'getGuard',
    method: 'GET',
    ...PATH,
    summary: "A bucket's home, its pending transactions, and the shares of its counters or of those under ?prefix",
    reply: 'GuardDetails',
    refusals: ['not_found', 'not_held'],
    query: z.object({ prefix: z.optional(z.string()), ...sessionQuery }),
    async handle(request, services) {
      const { key: bucket, query, rights } = request
      const call = new SessionCall(request, services)
      checkPrefix(query.prefix ?? '')
      rights?.check('read', [query.prefix || `${bucket}/`])
      await call.attachTo(bucket)
      const details = await services.replica.guards.detailsOf(await guardOf(bucket, call, services), query.prefix)
      await call.see(...services.replica.pastOf(`${bucket}/`).dots())
      return json(details)
    },
  }),
  route({
    id: 'guard',
    method: 'POST',
    ...PATH,
    summary:
      'Make this node the home of a bucket, and of those in "with": guard it, or ask its home to hand it over. With force, take it without asking',
    optionalBody: claimOptions,
    reply: 'Guard',
    pending: 'GuardPending',
    refusals: ['needs_force', 'guarded', 'not_held', 'disk_full'],
    query: z.object(sessionQuery),
    async handle(request, services) {
      const call = new SessionCall(request, services)
      const { with: others = [], keepHome, ...wanted } = await readOptions(request, claimOptions)
      const buckets = [...new Set([request.key, ...others])]
      for (const bucket of buckets) await call.attachTo(bucket)
      // Nothing is awaited between this and the claim's own look at the seat.
      if (keepHome) checkNoOtherHome(buckets, services)
      const asked = await services.replica.seating.claim(buckets, wanted)
      const handover = asked && (await settle(asked, call, services))
      if (handover?.outcome === 'aborted' || handover?.outcome === 'expired') verdictReply(handover)
      const guard = services.replica.guards.infoOf(await guardOf(request.key, call, services))
      if (handover?.outcome !== 'pending') return json(guard)
      const { name } = services.replica.guards.of(handover.bucket).guard?.seat ?? guard.home
      const detail = `${silent(name, services)} The seat moves here when it hears of this. If it is gone for good, take the seat with force: "coppice guard take --force BUCKET".`
      return { ...json({ ...guard, ...pending(handover), detail }), status: 202 }
    },
  }),
  route({
    id: 'unguard',
    method: 'DELETE',
    ...PATH,
    summary: 'Have the home make the bucket an ordinary one again. With force, take its seat first',
    optionalBody: options,
    reply: 'Unguarded',
    pending: 'GuardPending',
    refusals: ['not_found', 'still_held', 'not_held', 'disk_full'],
    query: z.object(sessionQuery),
    async handle(request, services) {
      const { replica } = services
      const { key: bucket } = request
      const call = new SessionCall(request, services)
      const { force } = await readOptions(request, options)
      await call.attachTo(bucket)
      const found = await guardOf(bucket, call, services)
      const guard = replica.guards.infoOf(found)
      if (force) {
        // A request that is refused must not have taken the seat.
        if ((await replica.guards.detailsOf(found)).shares.some(({ amount }) => amount > 0)) throw sharesOut(bucket)
        await replica.seating.claim([bucket], { force })
      }
      const standing = await settle(await replica.seating.remove(bucket), call, services)
      if (standing.outcome === 'pending') {
        const detail = `${silent(guard.home.name, services)} The guard goes when it hears of this, unless shares are out.`
        return { ...json({ ...guard, ...pending(standing), detail }), status: 202 }
      }
      if (standing.reason === 'shared') throw sharesOut(bucket)
      // Another request may have come first.
      if (replica.guards.of(bucket).guard) verdictReply(standing)
      return json({ ...guard, isHome: false, removed: true })
    },
  }),
]

async function readOptions<T>(request: Exchange, schema: z.ZodMiniType<T>): Promise<T> {
  request.rights?.refuse('To change a guard')
  return validate(schema, (await readOptionalJson(request)) ?? {}, 'body')
}

function silent(home: string, { replica }: Services): string {
  const hint =
    home === replica.self.name
      ? ' That may be an earlier run of this node, which never will: see "coppice status".'
      : ''
  return `The home, ${quote(home)}, has not answered yet.${hint}`
}

function checkNoOtherHome([bucket = '', other]: readonly string[], { replica }: Services): void {
  if (other !== undefined) throw new Refusal('invalid', '"keepHome" is for one bucket. Leave out "with".')
  const { guard } = replica.guards.of(bucket)
  if (!guard || replica.guards.infoOf(guard).isHome) return
  throw new Refusal(
    'guarded',
    `The bucket ${quote(bucket)} is guarded already, and its seat is held by ${quote(guard.seat.name)}. "coppice guard take" moves the seat here.`,
    { bucket },
  )
}

function sharesOut(bucket: string): Refusal {
  return new Refusal(
    'still_held',
    `Shares of counters in ${quote(bucket)} are out. "coppice share show" lists them. Have them returned, or revoke them.`,
    { bucket },
  )
}

async function guardOf(bucket: string, call: SessionCall, { replica }: Services): Promise<Guard> {
  const { guard, dot } = replica.guards.of(bucket)
  await call.see(...(dot ? [dot] : []))
  if (guard) return guard
  throw new Refusal('not_found', `The bucket ${quote(bucket)} is not guarded, as far as this node knows.`)
}

function pending({ id, outcome }: Standing): object {
  return { id, outcome }
}

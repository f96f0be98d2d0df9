import { backupBody, readSince } from './backup-request.ts'
import { json, type Route, route } from './route.ts'
import { Turns } from './turns.ts'

const chores = new Turns('checks and backups')

export const nodeRoutes: Route[] = [
  route({
    id: 'getHealth',
    method: 'GET',
    path: '/healthz',
    summary: 'Answers 200 while the node serves',
    reply: 'Health',
    open: true,
    handle(_request, { replica }) {
      replica.checkOpen()
      return json({ ok: true })
    },
  }),
  route({
    id: 'getStatus',
    method: 'GET',
    path: '/v1/status',
    summary: "The node's identity, neighbours, log, traffic and warnings",
    reply: 'Status',
    handle: (_request, services) => json(services.status()),
  }),
  route({
    id: 'getCluster',
    method: 'GET',
    path: '/v1/cluster',
    summary: "Every node's links, roles, lag, traffic and log size, gathered now",
    reply: 'Cluster',
    handle: async (_request, { replica }) => json(await replica.survey()),
  }),
  route({
    id: 'getMetrics',
    method: 'GET',
    path: '/metrics',
    summary: 'Metrics for Prometheus',
    replyTypes: ['text/plain'],
    handle: async (_request, services) => ({
      type: 'text/plain; version=0.0.4; charset=utf-8',
      body: await services.metrics.render(services.status(), services.replica.devices.lastKnown()),
    }),
  }),
  route({
    id: 'createInvite',
    method: 'POST',
    path: '/v1/invite',
    summary: 'An invite for another device. It holds the cluster key',
    reply: 'Invite',
    handle: (_request, services) => json(services.invite()),
  }),
  route({
    id: 'backup',
    method: 'POST',
    path: '/v1/backup',
    summary:
      'A consistent backup, for "coppice restore". It holds the cluster key. With the JSON body {since}, an increment',
    optionalBody: backupBody,
    replyTypes: ['application/octet-stream'],
    refusals: ['disk_full'],
    async handle(request, services) {
      const since = await readSince(request)
      const end = await chores.take()
      try {
        return { type: 'application/octet-stream', body: (await services.backup(since)).once('close', end) }
      } catch (error) {
        end()
        throw error
      }
    },
  }),
  route({
    id: 'check',
    method: 'POST',
    path: '/v1/check',
    summary: 'Verify the stored data, and digest the visible state',
    reply: 'CheckReport',
    async handle(_request, services) {
      const end = await chores.take()
      return json(await services.check().finally(end))
    },
  }),
]

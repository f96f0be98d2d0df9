import * as z from 'zod/mini'
import { json, type Route, route } from './route.ts'

export const deviceRoutes: Route[] = [
  route({
    id: 'listDevices',
    method: 'GET',
    path: '/v1/devices',
    summary: 'Every device that the full nodes have seen, and how it is. A cloudlet knows only those around it',
    reply: 'Devices',
    handle: async (_request, { replica }) => json(await replica.devices.list()),
  }),
  route({
    id: 'forgetDevice',
    method: 'POST',
    path: '/v1/devices/forget',
    summary: 'Drop an offline device from the list, by its name or id',
    reply: 'Forgotten',
    refusals: ['not_found'],
    body: z.object({ name: z.string() }),
    handle: async ({ body }, { replica }) => json({ forgotten: await replica.devices.forget(body.name) }),
  }),
]

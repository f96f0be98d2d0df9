/** A user's program. `.ci/package` compiles it against the installed package, in each kind of project. */

import { type Client, connect, type Entry, type JsonValue, type Op, type Page, type Value } from 'coppice'
import { connect as connectInBrowser } from 'coppice/browser'

interface Order {
  total: number
  note?: string
  lines: Line[]
}
interface Line {
  item: string
}

export const connects: Array<typeof connect> = [connect, connectInBrowser]

export async function write(client: Client, order: Order): Promise<void> {
  const ops: Op<Order>[] = [{ op: 'put', key: 'k', value: order }]
  await client.batch(ops)
  await client.batch([{ op: 'map.put', key: 'k', field: 'f', value: order.lines }])
  await client.put('k', order)
  await client.put('k', { order, extra: 1 })
  await client.mapPut('k', 'f', order)
  await client.docPatch('k', [{ op: 'add', path: '/order', value: order }])
  // @ts-expect-error JSON cannot hold it.
  await client.put('k', new Map())
  // @ts-expect-error Nor this.
  await client.put('k', undefined)
  // @ts-expect-error Bytes can only be a whole value.
  await client.mapPut('k', 'f', new Uint8Array())
}

export async function read(client: Client): Promise<Array<number | undefined>> {
  const totals = [
    (await client.get<Order>('k'))?.value.total,
    (await client.read<Order>(['k']))[0]?.value.total,
    (await client.list<Order>()).entries[0]?.value.total,
    (await client.query<Order>('', { where: { '/total': { gt: 1n } } })).entries[0]?.value.total,
    await client.snapshot(async (snapshot) => (await snapshot.get<Order>('k'))?.value.total),
  ]
  for await (const { value } of client.scan<Order>()) totals.push(value.total)
  for await (const event of client.watch<Order>())
    if (event.type === 'change') totals.push(event.entries[0]?.value.total)
  // @ts-expect-error An order has no such member.
  totals.push((await client.get<Order>('k'))?.value.sum)
  return totals
}

export async function load<T>(client: Client, key: string): Promise<T | undefined> {
  return (await client.get<T>(key))?.value
}

/** What programs for release 0.1.0 do. */
export async function withoutTypes(client: Client, op: Op): Promise<Array<Value | undefined>> {
  const pending: Promise<Entry | undefined> = client.get('k')
  const entry: Awaited<ReturnType<Client['get']>> = await pending
  const page: Page = await client.list()
  const fake: Pick<Client, 'get'> = { get: async (): Promise<Entry | undefined> => page.entries[0] }
  const count: number | bigint = entry?.type === 'counter' ? entry.value : 0
  const field: JsonValue = op.op === 'map.put' ? op.value : null
  return [count, field, (await fake.get('k'))?.value, op.op === 'put' ? op.value : null]
}

import { expect, test } from 'vitest'
import { FIELD, fieldId } from '#crdt/cell-id'
import { DAMAGED } from '#crdt/rows'
import { askId, askPayload, makeAsk, type Request, type Step } from '#daemon/replica/guards/ask'
import { sparingOrder } from '#daemon/replica/guards/order'
import type { ReplicaOptions } from '#daemon/replica/replica'
import type { SimNode } from './node.ts'
import { World } from './world.ts'

const put = (key: string, value = 'v'): Step => ({ op: 'put', key, value })
const request = (ops: Step[], rest: Partial<Request> = {}): Request => ({ if: [], ops, after: [], ...rest })
const ADD = request([{ op: 'incr', key: 'g/n', by: 1n }])
const outcomeOn = (node: SimNode, id: string) => node.replica.guards.transactions.find('g', id)?.outcome

/** `home` guards the buckets g and h. */
async function shop(replica: Partial<ReplicaOptions> = {}) {
  const world = new World(1, { replica })
  world.describe = () => ({ writes: [], made() {} })
  const [home, till] = (await world.grow(2)) as [SimNode, SimNode]
  await world.finish(home.replica.guards.seating.claim(['g', 'h'], { force: true }))
  await world.until('the till knows the guards', () => till.replica.guards.overview.list().length === 2)
  const submit = (node: SimNode, id: string, asked: Request) =>
    world.finish(node.replica.guards.transactions.submit(id, asked))
  const decide = async (node: SimNode, id: string, asked: Request) =>
    world.finish(node.replica.guards.transactions.settled(await submit(node, id, asked), 60_000))
  return { world, home, till, submit, decide }
}

test('sparingOrder runs readers before the writer that would spoil them, unless they come after it', () => {
  const writer = { id: 'writer', request: request([put('g/a/1')]) }
  const ofKey = { id: 'key', request: request([put('g/b')], { if: [{ key: 'g/a/1', absent: true }] }) }
  const ofRange = { id: 'range', request: request([put('g/c')], { if: [{ prefix: 'g/a/', version: '' }] }) }
  const follower = { id: 'follower', request: request([put('g/d')], { after: ['writer'] }) }
  const order = sparingOrder([writer, follower, ofKey, ofRange])
  expect(order.map(({ id }) => id)).toEqual(['key', 'range', 'writer', 'follower'])
})

test('a node that drains takes no transaction, and no seat that it had begun to claim', async () => {
  const { world, till, submit } = await shop()
  const claim = till.replica.guards.seating.claim(['late'], {})
  till.replica.closedBecause = 'This node is draining.'
  await expect(world.finish(claim)).rejects.toMatchObject({ code: 'draining' })
  await expect(submit(till, 'late', ADD)).rejects.toMatchObject({ code: 'draining' })
})

test('garbage in an ask is aborted, and the home goes on', async () => {
  const { world, home, till, decide } = await shop()
  const good = makeAsk(ADD, 'x', 'x')
  const bodies = [
    good.body.subarray(0, -1),
    Buffer.alloc(100_000, 0x91),
    Buffer.from('dd01ffffff'.repeat(200), 'hex'),
    makeAsk(request([put('g/.tx/seat')]), 'x', 'x').body,
    makeAsk(request([{ op: 'share', key: 'g/n', amount: -1n }]), 'x', 'x').body,
  ]
  const payloads = ['text', ...bodies, ...bodies.map((body) => askPayload({ ...good, body }))]
  await world.finish(
    till.replica.writer.commit({ bytes: 0 }, (batch) => {
      for (const [index, payload] of payloads.entries()) batch.write(askId('g', `${index}`), payload)
    }),
  )
  expect((await decide(till, 'good', ADD)).outcome).toBe('committed')
  const reasons = payloads.map((_, index) => home.replica.guards.transactions.find('g', `${index}`)?.reason)
  expect(reasons).toEqual(payloads.map(() => 'invalid'))
})

test("a transaction whose id another has taken is not told the other's verdict", async () => {
  const { world, home, till, submit } = await shop()
  world.partition([till])
  await submit(home, 'hold-1', request([put('g/table', 'home')]))
  const pending = await submit(till, 'hold-1', request([put('g/table', 'till')]))
  world.heal()
  const verdict = await world.finish(till.replica.guards.transactions.settled(pending, 60_000))
  expect([verdict.outcome, verdict.reason, till.get('g/table')?.value]).toEqual(['aborted', 'id_taken', 'home'])
})

test('a transaction waits for one in "after" whose ask lies in another bucket', async () => {
  const { world, home, till, submit } = await shop()
  home.replica.guards.home.stop()
  const { transactions } = till.replica.guards
  await world.finish(
    Promise.all(Array.from({ length: 1100 }, (_, i) => transactions.submit(`${i}`, request([put('h/a')])))),
  )
  await submit(till, 'first', request([put('h/a'), put('g/a')]))
  await submit(till, 'second', request([put('g/b')], { after: ['first'] }))
  await world.until('the home has the asks', () => outcomeOn(home, 'second'))
  // After a start, it finds them bucket by bucket, and a page in each turn.
  home.crash()
  home.start()
  await world.until('both are decided', () => till.replica.guards.overview.summary().pending === 0, 60_000)
  expect([outcomeOn(till, 'first'), outcomeOn(till, 'second')]).toEqual(['committed', 'committed'])
})

test('transactions that wait for each other are aborted, also across buckets', async () => {
  const { world, home, till, submit } = await shop()
  home.replica.guards.home.stop()
  await submit(till, 'one', request([put('h/a')], { after: ['other'] }))
  await submit(till, 'other', request([put('g/a')], { after: ['one'] }))
  await world.until('the home has the asks', () => outcomeOn(home, 'other'))
  home.crash()
  home.start()
  await world.until('both are decided', () => till.replica.guards.overview.summary().pending === 0, 60_000)
  expect([till.get('g/a'), till.get('h/a')]).toEqual([undefined, undefined])
})

test('a wrong wall clock forgets no verdict, and running time does', async () => {
  const { world, home, submit } = await shop({ verdictRetentionMs: 20_000 })
  await submit(home, 'once', ADD)
  home.setClock(365 * 86_400_000)
  await world.run(5000)
  home.crash()
  home.start()
  await world.run(5000)
  expect(outcomeOn(home, 'once')).toBe('committed')
  await world.run(25_000)
  expect(outcomeOn(home, 'once')).toBeUndefined()
})

test('a home that gets its seat back keeps the verdicts that were given meanwhile', async () => {
  const { world, home, till, submit, decide } = await shop({ verdictRetentionMs: 20_000 })
  const moveTo = async ({ replica: { guards } }: SimNode) => {
    const asked = await world.finish(guards.seating.claim(['g'], {}))
    await world.finish(guards.transactions.settled(asked!, 60_000))
  }
  await moveTo(till)
  till.crash()
  await world.run(30_000)
  await submit(till.start(), 'once', ADD)
  await moveTo(home)
  await world.run(3000)
  await decide(home, 'once', ADD)
  expect(home.get('g/n')?.value).toBe(1n)
})

test('a home whose log has lost its tail is a new holder, and decides nothing', async () => {
  const { world, home, submit } = await shop()
  await world.finish(home.replica.committer.checkpointer.save())
  await submit(home, 'lost', ADD)
  const { name } = home.holder
  home.crash()
  const { disk } = home
  const open = disk.open.bind(disk)
  disk.open = (...args) => {
    const { log, cells } = open(...args)
    const last = log.list().at(-1)
    const read = (start: number) => ({ ...log.read(start), ...(start === last && { entries: [], damaged: true }) })
    return { cells, log: { ...log, read } }
  }
  home.start()
  expect(home.holder.name).not.toBe(name)
  expect(home.status.warnings.map(({ code }) => code)).toContain('home_lost')
  expect((await submit(home, 'next', ADD)).outcome).toBe('pending')
})

test('a full disk at the home only delays, and one at the asker refuses', async () => {
  const { world, home, till, submit } = await shop()
  home.replica.observers.add(() => {
    home.disk.isFull = outcomeOn(home, 'delayed') === 'pending'
  })
  await submit(till, 'delayed', ADD)
  await world.until('the home has the ask', () => home.disk.isFull)
  await expect(submit(home, 'refused', ADD)).rejects.toMatchObject({ code: 'disk_full' })
  await world.run(3000)
  expect([outcomeOn(home, 'delayed'), home.get('g/n')]).toEqual(['pending', undefined])
  till.disk.isFull = true
  await expect(submit(till, 'refused', ADD)).rejects.toMatchObject({ code: 'disk_full' })
  home.disk.isFull = till.disk.isFull = false
  await world.until('the till has the verdict', () => outcomeOn(till, 'delayed') === 'committed', 60_000)
  expect([till.get('g/n')?.value, outcomeOn(till, 'refused')]).toEqual([1n, undefined])
})

test('the rows that deletes pass over count towards what a transaction may read', async () => {
  const { home, submit } = await shop()
  const members = Array.from({ length: 600 }, (_, i): Step => ({ op: 'set.add', key: 'g/set', member: `${i}` }))
  await submit(home, 'fill', request(members))
  const deletes = members.map((): Step => ({ op: 'delete', key: 'g/set' }))
  expect((await submit(home, 'heavy', request(deletes))).reason).toBe('too_large')
  expect((await submit(home, 'light', request(deletes.slice(0, 1)))).outcome).toBe('committed')
})

test('a damaged grant stops neither a node that hears of a sale, nor the status of its holder', async () => {
  const { world, home, till, decide } = await shop()
  await decide(till, 'share', request([...ADD.ops, { op: 'share', key: 'g/n', amount: 1n }]))
  const damageGrant = async (node: SimNode) => {
    await world.finish(node.replica.committer.checkpointer.save())
    node.crash()
    node.disk.rows.set(fieldId('g/.tx/granted', FIELD.mapField, `g/n\n${till.holder.name}`), DAMAGED)
    node.start()
  }
  await damageGrant(home)
  await world.finish(till.replica.write([{ op: 'take', key: 'g/n', amount: 1n }]))
  await world.until('the home has the sale', () => home.get('g/n')?.value === 0n, 60_000)
  await damageGrant(till)
  expect(till.status.transactions.shares).toEqual([])
})

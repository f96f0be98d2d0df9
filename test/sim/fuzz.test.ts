import { getHeapStatistics } from 'node:v8'
import { expect, test } from 'vitest'
import { Refusal } from '#crdt/errors'
import { formatToken, parseToken } from '#crdt/token'
import { NOTHING, Vector } from '#crdt/vector'
import { formatInvite, parseInvite } from '#daemon/network/invite'
import { makeDiff, toPatch } from '#daemon/replica/formats/diff-format'
import { formatWatchId, parseWatchId } from '#daemon/replica/watch/id'
import { Failure } from '#daemon/system/failure'
import { message } from '#overlay/messages'
import { editsOf } from '#overlay/patch'
import { decode, Malformed, Nicknames } from '#overlay/shape'
import { long } from '../length.ts'
import { Chaos } from './chaos.ts'
import { Dice } from './random.ts'
import { randomWrites } from './workload.ts'
import { World } from './world.ts'

/** MessagePack's heads for huge arrays, maps, strings and extensions, and for odd numbers. */
const NASTY = [
  'ddffffffff',
  'dfffffffff',
  'dbffffffff',
  'c6ffffffff',
  'c9ffffffff01',
  'd472',
  'd6ff',
  'cb7ff8000000000000',
  'cfffffffffffffffff',
  'c1',
  'c0',
  'ff',
]

function mutate(dice: Dice, bytes: Uint8Array): Buffer {
  const at = dice.below(bytes.length)
  const replace = (count: number, by: Uint8Array) =>
    Buffer.concat([bytes.subarray(0, at), by, bytes.subarray(at + count)])
  return dice.pick([
    () => replace(1, Buffer.of(bytes[at]! ^ (1 << dice.below(8)))),
    () => replace(1, Buffer.of(dice.below(256))),
    () => replace(dice.below(2), Buffer.from(dice.pick(NASTY), 'hex')),
    () => replace(1 + dice.below(8), Buffer.of()),
    () => replace(bytes.length, Buffer.of()),
    () => replace(0, bytes.subarray(dice.below(bytes.length))),
  ])()
}

function isMalformed(frame: Uint8Array): boolean {
  const names = new Nicknames()
  for (let i = 0; i < 200; i++) names.learn('aaaaaaaaaaa')
  try {
    const decoded = decode(message, frame, names)
    if (decoded.kind === 'entries') {
      for (const entry of decoded.entries) editsOf(entry)
    }
    return false
  } catch (error) {
    if (error instanceof Malformed) return true
    throw error
  }
}

long('the wire decoder takes a mutated frame or calls it malformed, and allocates little for it', async () => {
  const byKind = new Map<number, Uint8Array[]>()
  const record = (frame: Uint8Array) => {
    // A deflated frame means nothing without those before it.
    if (frame[0] === 0xc1) return frame
    byKind.set(frame[1]!, [...(byKind.get(frame[1]!) ?? []).slice(-50), Buffer.from(frame)])
    return frame
  }
  await new Chaos(1, {
    collection: true,
    sessions: true,
    shape: 'cloudlets',
    sabotage: (world) => Object.assign(world.network, { tap: record }),
  }).run()
  expect(byKind.size).toBeGreaterThan(25)

  const dice = new Dice(1)
  const kinds = [...byKind.values()]
  let [malformed, mostBytes] = [0, 0]
  const used = () => {
    const { used_heap_size, external_memory } = getHeapStatistics()
    return used_heap_size + external_memory
  }
  const frames = Array.from({ length: 30_000 }, () => mutate(dice, dice.pick(dice.pick(kinds))))
  const nasty = NASTY.map((head) => Buffer.from(`920a${head}`, 'hex'))
  for (const frame of nasty) expect(isMalformed(frame)).toBe(true)
  for (const frame of [...frames, ...nasty]) {
    // A collection or a compilation can move one reading, but not two in a row.
    const [first, second] = [0, 1].map(() => {
      const before = used()
      return { isBad: isMalformed(frame), bytes: used() - before }
    })
    if (first!.isBad) malformed++
    mostBytes = Math.max(mostBytes, Math.min(first!.bytes, second!.bytes))
  }
  expect([malformed > 15_000, mostBytes < 2 ** 20, isMalformed(Buffer.alloc(100_000, 0x91))]).toEqual([
    true,
    true,
    true,
  ])
})

test('a bad frame closes one link and changes no state', async () => {
  const world = new World(1, { latencyMs: () => 1 })
  const [sender, receiver] = await world.grow(3)
  for (let round = 0; round < 60; round++) {
    await world.until('all are linked', () => world.up.every((node) => node.status.neighbours.length === 2))
    let original: Uint8Array | undefined
    world.network.tap = (frame) => {
      if (frame.length > (original?.length ?? 0)) original = Buffer.from(frame)
      return frame
    }
    await world.finish(sender!.write(...randomWrites(world.dice), { op: 'put', key: 'k', value: 'x'.repeat(100) }))
    await world.run(1500)
    world.network.tap = undefined
    let bad = mutate(world.dice, original!)
    while (!isMalformed(bad)) bad = mutate(world.dice, bad)

    const links = [...receiver!.replica.mesh.links]
    const before = [[...receiver!.replica.store.scan('')], receiver!.replica.store.vector.dots()]
    ;[...world.network.ends].find((end) => end.host === sender && end.peer.host === receiver)!.send(bad)
    await world.run(2)
    expect(links.filter(({ channel }) => !channel.isOpen).map(({ member }) => member.name)).toEqual([sender!.name])
    expect([[...receiver!.replica.store.scan('')], receiver!.replica.store.vector.dots()]).toEqual(before)
  }
  await world.settle()
})

long.each([1, 2, 3, 4, 5, 6])('seed %i: frames that are well formed but wrong stop no node', async (seed) => {
  const world = new World(seed, { replica: { logRetentionMs: 1000, tombstoneRetentionMs: 1000 } })
  const nodes = [...(await world.grow(3)), ...(await world.grow(2, { scope: ['a'] }))]
  // Such frames may well corrupt data. That is outside the promise, so the checker is not asked.
  world.network.tap = (frame) => (world.dice.chance(0.03) ? mutate(world.dice, frame) : frame)
  for (let step = 0; step < 1500; step++) {
    // So that diffs, patches and what resumes them are among the frames.
    if (step % 400 === 0) world.partition([world.dice.pick(nodes)])
    if (step % 400 === 250) world.heal()
    void world.dice.pick(nodes).write(...randomWrites(world.dice, ['a', 'b']))
    await world.run(40)
  }
  expect(nodes.some((node) => node.logged.join().includes('broke the protocol'))).toBe(true)
  expect((await world.finish(Promise.all(nodes.map((node) => node.put('a/alive', 'v'))))).every(Boolean)).toBe(true)
})

test('a mutated patch is applied or called malformed, and stops neither the node nor its cloudlet', async () => {
  const world = new World(1, { latencyMs: () => 1 })
  const { dice } = world
  const [node, , cloudlet] = [...(await world.grow(2)), ...(await world.grow(1, { scope: ['a'] }))]
  const writer = new World(2).add()
  for (let i = 0; i < 20; i++) await writer.world.finish(writer.write(...randomWrites(dice, ['a', 'b']).slice(0, 1)))
  await writer.world.finish(writer.replica.committer.checkpointer.save())
  const patch = toPatch(
    makeDiff(writer.disk.rows, writer.disk.checkpoint, { base: NOTHING, byBucket: true }).blocks,
    undefined,
  )!
  const outcomes = new Set<string>()
  // The checker knows nothing of these operations.
  for (const { replica } of world.nodes) replica.observers.clear()
  for (let round = 0; round < 300; round++) {
    await world.until('they are linked', () => world.isOneTree())
    const covers = patch.covers.clone().join(Vector.of([{ origin: dice.id(), seq: 1 }]))
    try {
      node!.replica.mesh.links.peers[0]!.intake.entries([{ ...patch, covers, body: mutate(dice, patch.body) }])
      outcomes.add('taken')
    } catch (error) {
      outcomes.add((error as Error).name)
    }
    await world.run(5)
  }
  expect([...outcomes].sort()).toEqual(['Malformed', 'taken'])
  await world.finish(node!.replica.write([{ op: 'put', key: 'a/alive', value: 'v' }]))
  await world.until('the cloudlet has it', () => cloudlet!.get('a/alive'))
})

const token = { cluster: 'AbCdEfGh', dots: [1, 2, 3].map((seq) => ({ origin: `origin-000${seq}`, seq: seq * 1000 })) }
const bookmark = { position: 1, fingerprint: 2, jumps: 3, timeMs: 4, view: 5, covered: token.dots }

test.each<[string, string, (text: string) => unknown, new (...rest: any[]) => Error]>([
  ['token', formatToken(token), parseToken, Refusal],
  [
    'invite',
    formatInvite({ clusterKey: 'ab'.repeat(32), addresses: ['gateway.test:7420', '[::1]:7420'] }),
    parseInvite,
    Failure,
  ],
  ['watch id', formatWatchId({ token, bookmark }), (text) => parseWatchId(text).token, Refusal],
])('a mutated %s is refused with a message, or still means the same', (_name, text, parse, refusal) => {
  const dice = new Dice(1)
  const meaning = JSON.stringify(parse(text))
  const outcomes = new Set<string>()
  for (let round = 0; round < 10_000; round++) {
    try {
      outcomes.add(JSON.stringify(parse(mutate(dice, Buffer.from(text)).toString('latin1'))))
    } catch (error) {
      outcomes.add(error instanceof refusal ? 'refused' : String(error))
    }
  }
  expect([...outcomes].filter((outcome) => outcome !== meaning)).toEqual(['refused'])
})

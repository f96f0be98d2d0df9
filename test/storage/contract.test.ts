import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { describe, expect, onTestFinished, test } from 'vitest'
import { receiptFor } from '#crdt/receipt'
import { EMPTY, type Row } from '#crdt/rows'
import { NOTHING, Vector } from '#crdt/vector'
import { FIRST_CHECKPOINT } from '#daemon/replica/formats/checkpoint'
import { UnsavedRows } from '#daemon/replica/formats/unsaved-rows'
import type { Spool, Storage } from '#daemon/replica/ports/storage'
import { SqliteCells } from '#daemon/storage/cells'
import { DataDirectory } from '#daemon/storage/directory'
import { Malformed } from '#overlay/shape'
import { long } from '../length.ts'
import { Disk } from '../sim/disk.ts'
import type { Process } from '../sim/scheduler.ts'

/** The simulator's disk is only evidence as far as it behaves like the real one. */
const OPENERS: Record<string, () => Storage> = {
  files: () => {
    const path = mkdtempSync(join(tmpdir(), 'coppice-storage-'))
    const directory = new DataDirectory(path)
    onTestFinished(async () => {
      await directory.close()
      rmSync(path, { recursive: true, force: true })
    })
    return directory.openStorage()
  },
  simulated: () =>
    new Disk().open({ after: (_ms: number, action: () => void) => setImmediate(action) } as unknown as Process),
}

const ORIGIN = 'aaaaaaaaaaa'
const row = (payload: string | null, seq = 1): Row => ({ cell: [{ origin: ORIGIN, seq, timeMs: 5, payload }] })
const at = (seq: number) => ({ ...FIRST_CHECKPOINT, vector: Vector.of([{ origin: ORIGIN, seq }]) })
const entry = (seq: number) => ({ kind: 'operation', origin: ORIGIN, seq, body: Buffer.from([seq]) }) as const

async function bytesOf(spool: Spool): Promise<Buffer> {
  const chunks = []
  for await (const chunk of spool.chunks(0)) chunks.push(chunk)
  spool.discard()
  return Buffer.concat(chunks)
}

/** Opens databases by name in one scratch directory. The test closes them. */
function cellOpener() {
  const path = mkdtempSync(join(tmpdir(), 'coppice-storage-'))
  onTestFinished(() => rmSync(path, { recursive: true, force: true }))
  return (name: string) => new SqliteCells(join(path, name), join(path, `${name}-transfers`))
}

test('closing the files just as a merge begins refuses the merge, and nothing else', async () => {
  const cells = cellOpener()('cells')
  await cells.flush(new UnsavedRows([['ka', row('1')]]), at(1), 0)
  const stage = cells.stage(new Uint8Array())
  await stage.append(await bytesOf(await cells.spool({ base: NOTHING })))
  const outcomes = await Promise.allSettled([cells.close(), stage.merge(0, () => {})])
  expect(outcomes).toMatchObject([{ status: 'fulfilled' }, { reason: { code: 'draining' } }])
})

long('closing the files in the middle of a merge rolls it back, and the process lives', async () => {
  const open = cellOpener()
  const [from, to] = [open('from'), open('to')]
  await from.flush(new UnsavedRows(Array.from({ length: 40_000 }, (_, i) => [`k${i}`, row('v')])), at(1), 0)
  const stage = to.stage(new Uint8Array())
  await stage.append(await bytesOf(await from.spool({ base: NOTHING })))
  await new Promise((underWay) => void stage.merge(0, underWay))
  await Promise.all([to.close(), from.close()])

  const again = open('to')
  // On a starved machine the merge may have finished first. It is never half done.
  expect([...again.scan('')].length).toBe(40_000 * again.checkpoint().vector.size)
  await again.close()
})

const base = (start: number) => ({ start, fingerprint: 7, jumps: 9 })

describe.each(Object.entries(OPENERS))('%s storage', (_name, open) => {
  test('the log gives back what was appended, by segment', async () => {
    const { log } = open()
    await log.append(base(0), [entry(1), entry(2)])
    await log.append(base(0), [entry(3)])
    await log.append(base(3), [entry(4)])
    expect(log.list()).toEqual([0, 3])
    expect(log.read(0)).toEqual({ entries: [entry(1), entry(2), entry(3)], damaged: false, base: base(0) })
    log.remove(0)
    expect(log.list()).toEqual([3])
  })

  test('rows are scanned in UTF-8 order, within a prefix, across pages and sizes', async () => {
    const { cells } = open()
    const ids = [
      ...Array.from({ length: 700 }, (_, i) => `ka${String(i).padStart(3, '0')}`),
      'ka\uffff',
      'ka\u{10ffff}',
    ]
    const rows = new Map(['k', ...ids, 'kb'].map((id) => [id, row(id === 'ka020' ? 'x'.repeat(100_000) : id)]))
    await cells.flush(new UnsavedRows(rows), at(1), 0)
    expect([...cells.scan('ka')]).toEqual(ids.map((id) => [id, rows.get(id)]))
    expect([...cells.scan('ka', 'ka699')].map(([id]) => id)).toEqual(ids.slice(700))
    await cells.flush(new UnsavedRows([['kb', EMPTY]]), at(2), 0)
    expect(cells.get('kb')).toBe(EMPTY)
    expect(cells.checkpoint().vector.get(ORIGIN)).toBe(2)
  })

  test('tombstones are found by when they were stored', async () => {
    const { cells } = open()
    const early = Array.from({ length: 1200 }, (_, i) => `k${i}`)
    await cells.flush(
      new UnsavedRows([...early.map((id) => [id, row(null)] as const), ['klive', row('x')]]),
      at(1),
      100,
    )
    await cells.flush(new UnsavedRows([['klate', row(null)]]), at(1), 200)
    expect([...cells.marked('buried', 0, 150)].flat().sort()).toEqual(early.sort())
    expect([...cells.marked('buried', 150, 200)].flat()).toEqual(['klate'])
  })

  test("a cloudlet's diff has the receipts of its own writes, and no others", async () => {
    const [from, to] = [open().cells, open().cells]
    const receipt = (origin: string, bucket: string): Row => ({
      cell: [{ origin, seq: 1, timeMs: 5, payload: receiptFor({ id: '', requestHash: new Uint8Array(12) }, [bucket]) }],
    })
    const stranger = 'bbbbbbbbbbb'
    const span = { cell: [], span: { before: 0, first: 1, last: 1 } }
    const rows = new UnsavedRows([
      ['r1', receipt(stranger, 'other')],
      ['r2', receipt(ORIGIN, 'own')],
      ['r3', { cell: [...receipt(stranger, 'own').cell, ...receipt(ORIGIN, 'own').cell] }],
      [`wother/${stranger}`, span],
      [`wown/${ORIGIN}`, span],
    ])
    await from.flush(rows, { ...at(1), vector: at(1).vector.join(Vector.of([{ origin: stranger, seq: 1 }])) }, 0)
    await to.flush(new UnsavedRows([]), { ...FIRST_CHECKPOINT, scope: ['own'] }, 0)
    const stage = to.stage(new Uint8Array())
    await stage.append(await bytesOf(await from.spool({ base: NOTHING, scope: ['own'], byBucket: true })))
    await stage.merge(0, () => {})
    stage.discard()
    expect([[...to.scan('')].map(([id]) => id), to.checkpoint().vector.size]).toEqual([
      ['r2', 'r3', `wown/${ORIGIN}`],
      1,
    ])
  })

  test('a merge shows all at once, and only when asked to', async () => {
    const [from, to] = [open().cells, open().cells]
    await from.flush(
      new UnsavedRows([
        ['ka', row('1')],
        ['kb', row('2', 2)],
      ]),
      at(2),
      0,
    )
    const stage = to.stage(new Uint8Array())
    await stage.append(await bytesOf(await from.spool({ base: NOTHING })))
    await stage.merge(0, () => {})
    expect([to.get('ka'), to.checkpoint().vector.size]).toEqual([EMPTY, 0])
    stage.discard()
    expect([to.get('ka'), to.get('kb')]).toEqual([row('1'), row('2', 2)])
    expect(to.checkpoint().logFloor.get(ORIGIN)).toBe(2)
  })

  long('a diff that is cut short changes nothing', async () => {
    const [from, to] = [open().cells, open().cells]
    await from.flush(new UnsavedRows(Array.from({ length: 3000 }, (_, i) => [`k${i}`, row('x'.repeat(100))])), at(1), 0)
    const stage = to.stage(new Uint8Array())
    await stage.append((await bytesOf(await from.spool({ base: NOTHING }))).subarray(0, -20))
    await expect(stage.merge(0, () => {})).rejects.toThrow(Malformed)
    stage.discard()
    expect([[...to.scan('')], to.checkpoint().vector.size]).toEqual([[], 0])
  })
})

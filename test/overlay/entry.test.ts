import fc from 'fast-check'
import { expect, test } from 'vitest'
import { Json } from '#crdt/value'
import { NOTHING } from '#crdt/vector'
import { entryOf, operationOf } from '#overlay/entry'

test('every key and value survives encoding, whatever it starts with and however long it is', () => {
  const start = fc.string({
    unit: fc.constantFrom('\ufeff', '\uffff', '\ufffe', '\ufffd', 'a'),
    minLength: 1,
    maxLength: 3,
  })
  const property = fc.property(start, fc.nat(200), fc.string({ unit: 'binary' }), (first, length, rest) => {
    const key = first + 'x'.repeat(length)
    const edits = [
      { kind: 'clear', key },
      { kind: 'write', id: `k${key}`, payload: key + rest },
      { kind: 'write', id: `f${key}\x01m${key}`, payload: new Json(JSON.stringify(key + rest)) },
    ] as const
    expect(operationOf(entryOf({ origin: 'aaaaaaaaaaa', seq: 1, timeMs: 0, seen: NOTHING, edits })).edits).toEqual(
      edits,
    )
  })
  fc.assert(property, { seed: 1, numRuns: 500 })
})

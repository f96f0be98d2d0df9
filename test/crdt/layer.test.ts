import fc from 'fast-check'
import { expect, test } from 'vitest'
import { FIELD, fieldId, keyOf, nameOf } from '#crdt/cell-id'
import { compareText } from '#crdt/key'
import { Layer } from '#crdt/layer'
import { EMPTY, type Row } from '#crdt/rows'
import { NO_ROWS } from '../rows.ts'

const byBytes = (a: string, b: string) => Buffer.compare(Buffer.from(a), Buffer.from(b))
const text = fc.string({
  unit: fc.constantFrom('a', 'b', '\0', '\x01', '\x02', 'é', '\uffff', '\u{10000}'),
  maxLength: 4,
})

test('stacked layers scan as one map in UTF-8 byte order', () => {
  const change = fc.record({ level: fc.nat(2), id: text.map((id) => `k${id}`), remove: fc.boolean() })
  fc.assert(
    fc.property(fc.array(change, { maxLength: 60, size: 'max' }), text, text, (changes, prefix, after) => {
      const model = new Map<string, Row>()
      let layer = new Layer(NO_ROWS)
      for (const level of [0, 1, 2]) {
        layer = new Layer(layer)
        for (const { id, remove } of changes.filter((each) => each.level === level)) {
          const row = remove ? EMPTY : { cell: [] }
          layer.set(id, row)
          model.set(id, row)
          if (remove) Array.from(layer.scan(''))
        }
      }
      const start = `k${prefix.slice(0, 1).toWellFormed()}`
      const expected = [...model]
        .filter(([id, row]) => row !== EMPTY && id.startsWith(start) && byBytes(id, `k${after}`) > 0)
        .sort(([a], [b]) => byBytes(a, b))
      const actual = [...layer.scan(start, `k${after}`)]
      expect(actual.map(([id]) => id)).toEqual(expected.map(([id]) => id))
      expect(actual.every(([id, row]) => row === model.get(id))).toBe(true)
    }),
    { seed: 1, numRuns: 500 },
  )
})

test("a field's id gives back its key and name, and sorts as the name does", () => {
  fc.assert(
    fc.property(text, text, (a, b) => {
      const [idA, idB] = [fieldId('key', FIELD.member, a), fieldId('key', FIELD.member, b)]
      expect([keyOf(idA), nameOf(idA), idA.includes('\0')]).toEqual(['key', a, false])
      expect(Math.sign(compareText(idA, idB))).toBe(byBytes(a, b))
    }),
    { seed: 1, numRuns: 1000 },
  )
})

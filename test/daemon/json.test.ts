import fc from 'fast-check'
import { expect, test } from 'vitest'
import * as z from 'zod/mini'
import { opSchema, validate } from '#daemon/api/schemas'
import { parseReply } from '#daemon/client/values'
import { ExactNumber, parseJson, stringifyJson } from '#daemon/json'

test.each([
  '1734567890123456789',
  '[0.1000000000000000055511151231257827,1e400,-0,1.50,1E3]',
  '{"__proto__":{"a":9007199254740993},"constructor":null}',
  '["9007199254740993","a\\\\",9007199254740993,"\\"1.0"]',
])('%s is written back as it was read', (text) => {
  expect(stringifyJson(parseJson(text))).toBe(text)
})

test('any JSON survives a round trip', () => {
  fc.assert(
    fc.property(fc.json(), (text) => stringifyJson(parseJson(text)) === text),
    { seed: 1, numRuns: 500 },
  )
})

test('a client reads numbers as plainly as they allow', () => {
  expect(parseReply('[1.50,1e3,9007199254740993,0.10000000000000000001,1e400]')).toEqual([
    1.5,
    1000,
    9007199254740993n,
    new ExactNumber('0.10000000000000000001'),
    new ExactNumber('1e400'),
  ])
})

test('128 levels are taken and 129 refused', () => {
  const nested = (depth: number) => '['.repeat(depth) + ']'.repeat(depth)
  expect(stringifyJson(parseJson(nested(128)))).toBe(nested(128))
  expect(() => parseJson(nested(129))).toThrow(/128 levels/)
})

test.each(['{a:1}', '{9007199254740993:1}', '01', '', '"open'])('%j is not JSON', (text) => {
  expect(() => parseJson(text)).toThrow(/not valid JSON/)
})

test.each([new ArrayBuffer(2), Buffer.of(1), Uint16Array.of(1), new Map([[1, 2]]), new Set([1]), Promise.resolve(1)])(
  '%o is refused, since JSON would turn it into something else',
  (item) => {
    expect(() => stringifyJson({ nested: [item] })).toThrow(/JSON cannot hold/)
  },
)

test('validation stops at the first bad item, so that a long list of them costs no memory', () => {
  let looked = 0
  const ops = new Proxy(Array(1000).fill(1), {
    get: (items, name) => {
      if (name !== 'length') looked++
      return Reflect.get(items, name)
    },
  })
  expect(() => validate(z.array(opSchema), ops, 'body')).toThrow(/\[0\] in the body/)
  expect(looked).toBeLessThan(10)
})

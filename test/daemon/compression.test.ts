import { deflateRawSync } from 'node:zlib'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { Deflater, Inflater } from '#daemon/replica/links/compression'
import { Malformed } from '#overlay/shape'
import { readings } from '../readings.ts'
import { noise } from '../sim/lines.ts'

/** Every message is a MessagePack array. */
const frameOf = (content: Uint8Array | string) => Buffer.concat([Buffer.of(0x92), Buffer.from(content)])

test('frames come out as they went in, whichever of them were compressed', () => {
  const frame = fc.record({
    length: fc.constantFrom(0, 23, 200, 1024, 16_383, 16_385, 70_000),
    kind: fc.nat(3),
    effort: fc.constantFrom('none', 'bulk', 'all' as const),
  })
  const property = fc.property(fc.array(frame), (frames) => {
    const [deflater, inflater] = [new Deflater(), new Inflater(2 ** 17)]
    for (const { length, kind, effort } of frames) {
      const sent = frameOf(kind === 0 ? Buffer.alloc(length, 'some text') : noise(length, kind))
      expect(sent.equals(inflater.unpack(deflater.pack(sent, effort)))).toBe(true)
    }
  })
  fc.assert(property, { seed: 1, numRuns: 60 })
})

test('a frame is compressed against those before it', () => {
  const deflater = new Deflater()
  const sizes = readings(0, 50).map((reading) => deflater.pack(frameOf(JSON.stringify(reading)), 'all').length)
  expect(sizes.at(-1)).toBeLessThan(sizes[0]! / 4)
})

test.each([
  ['inflates beyond the limit', deflateRawSync(Buffer.alloc(2 ** 24))],
  ['is cut short', deflateRawSync(noise(1000)).subarray(0, 500)],
  [
    'refers to what was never sent',
    deflateRawSync('a phrase that it has met', { dictionary: Buffer.from('a phrase that it has met') }),
  ],
  ['is empty', Buffer.alloc(0)],
])("a frame that %s is the peer's fault", (_, deflated) => {
  expect(() => new Inflater(2 ** 18).unpack(Buffer.concat([Buffer.of(0xc1), deflated]))).toThrow(Malformed)
})

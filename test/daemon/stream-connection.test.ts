import fc from 'fast-check'
import { encode } from 'it-length-prefixed'
import { expect, test, vi } from 'vitest'
import { StreamConnection } from '#daemon/network/stream-connection'

function listen() {
  const [stream, abort] = [Object.assign(new EventTarget(), { status: 'open' }), vi.fn()]
  const frames: Uint8Array[] = []
  new StreamConnection({ abort } as any, stream as any).listen(
    (frame) => frames.push(frame),
    () => {},
  )
  return {
    frames,
    abort,
    deliver: (data: Uint8Array) => stream.dispatchEvent(Object.assign(new Event('message'), { data })),
  }
}

test('frames arrive whole and at once, however the stream is cut', () => {
  const sizes = fc.array(fc.constantFrom(1, 2, 127, 128, 129, 16_383, 16_384), { minLength: 1 })
  const property = fc.property(sizes, fc.array(fc.oneof(fc.nat(300), fc.nat(50_000))), (lengths, cuts) => {
    const sent = lengths.map((length, index) => Buffer.alloc(length, index))
    const bytes = Buffer.concat(sent.map((frame) => encode.single(frame).subarray()))
    const { frames, deliver } = listen()
    const ends = [...cuts.toSorted((a, b) => a - b), bytes.length]
    for (const [index, end] of ends.entries()) deliver(bytes.subarray(ends[index - 1] ?? 0, end))
    expect(frames.map((frame, index) => sent[index]!.equals(frame))).toEqual(sent.map(() => true))
  })
  fc.assert(property, { seed: 1, numRuns: 300 })
})

test.each(['81808002', 'ffffffffffffff7f'])(
  'the length %s, beyond the limit, ends the connection before any body comes',
  (hex) => {
    const { frames, abort, deliver } = listen()
    deliver(Buffer.from(hex, 'hex'))
    expect([frames, abort.mock.calls.length]).toEqual([[], 1])
  },
)

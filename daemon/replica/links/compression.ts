import { constants, deflateRawSync, inflateRawSync } from 'node:zlib'
import { messageOf } from '#crdt/errors'
import { Malformed } from '#overlay/shape'

/** Starts a deflated frame. MessagePack never uses it. */
const DEFLATED = 0xc1
/** All that a link keeps between frames, in each direction. */
const HISTORY_BYTES = 16 * 1024
/** A smaller frame would only grow. */
const SMALL_BYTES = 24
/** From this size, a frame's ratio tells whether the data compresses at all. */
const BULK_BYTES = 1024
/** After bulk that did not shrink, twice as many frames go untried each time, up to this many. */
const MAX_UNTRIED = 16

/** What is worth its time on a link: nothing, a quick pass over bulk data, or the best for every frame. */
export type Effort = 'none' | 'bulk' | 'all'

/**
 * The end of all that was deflated so far. Each frame is a whole DEFLATE stream with this as its dictionary, which
 * compresses as one long stream would. But it needs no thread, and no 256 KiB of zlib's for each link.
 */
class History {
  #buffer = Buffer.alloc(0)
  #length = 0

  get options(): { dictionary?: Buffer } {
    return this.#length > 0 ? { dictionary: this.#buffer.subarray(0, this.#length) } : {}
  }

  add(frame: Uint8Array): void {
    if (this.#length === 0) this.#buffer = Buffer.alloc(HISTORY_BYTES)
    const added = frame.subarray(-HISTORY_BYTES)
    const kept = Math.min(this.#length, HISTORY_BYTES - added.length)
    this.#buffer.copyWithin(0, this.#length - kept, this.#length).set(added, kept)
    this.#length = kept + added.length
  }
}

/** The sending end of one direction of a link. */
export class Deflater {
  readonly #history = new History()
  #untried = 0
  #toSkip = 0

  pack(frame: Uint8Array, effort: Effort): Uint8Array {
    const isBulk = frame.length >= BULK_BYTES
    if (effort === 'none' || frame.length < SMALL_BYTES || (effort === 'bulk' && !isBulk)) return frame
    if (effort === 'bulk' && this.#toSkip-- > 0) return frame
    const level = effort === 'all' ? constants.Z_DEFAULT_COMPRESSION : constants.Z_BEST_SPEED
    const deflated = deflateRawSync(frame, { ...this.#history.options, level, chunkSize: frame.length + 64 })
    if (isBulk) {
      const hasShrunk = deflated.length < 0.9 * frame.length
      this.#untried = this.#toSkip = hasShrunk ? 0 : Math.min(MAX_UNTRIED, 2 * this.#untried + 1)
      if (deflated.length >= frame.length) return frame
    }
    // A small frame goes this way even if it has grown, as the next ones will be like it.
    this.#history.add(frame)
    return Buffer.concat([Uint8Array.of(DEFLATED), deflated])
  }
}

/** The receiving end. It refuses a frame that inflates beyond `maxBytes`, before it has made more than that. */
export class Inflater {
  readonly #history = new History()

  constructor(private readonly maxBytes: number) {}

  unpack(frame: Uint8Array): Uint8Array {
    if (frame[0] !== DEFLATED) return frame
    let inflated: Buffer
    try {
      inflated = inflateRawSync(frame.subarray(1), { ...this.#history.options, maxOutputLength: this.maxBytes })
    } catch (error) {
      throw new Malformed(`expected a frame that inflates to at most ${this.maxBytes} bytes: ${messageOf(error)}`)
    }
    this.#history.add(inflated)
    // A short result is a view of zlib's whole buffer, which an entry in the log would keep alive.
    return inflated.length < inflated.buffer.byteLength / 2 ? Buffer.alloc(inflated.length, inflated) : inflated
  }
}

import type { Origin } from '#crdt/dot'
import { NOTHING, type ReadonlyVector, Vector } from '#crdt/vector'
import { addEntry, type Entry } from './entry.ts'
import type { Message, MessageOf } from './messages.ts'
import { expect } from './shape.ts'

/** A vector up to this size opens a link whole, which saves a round trip. */
const SMALL_VECTOR = 256
const ORIGINS_PER_RANGE = 24
const DIGEST_BYTES = 8

/**
 * What the two ends of a link know of each other's vectors.
 *
 * Origins pile up with restarts, and nearly all are dormant. So a large vector is first sent as digests of
 * ranges, and only the ranges that differ are spelled out. From then on only changed entries travel.
 *
 * A cloudlet is told only what concerns it: the writers of its buckets, and how much we have of its own vector.
 */
export class Progress {
  /** What the peer has on disk, as far as we know. */
  readonly confirmed = new Vector()
  /** Whether the peer has told us all that it has. Until then we cannot know what to send it. */
  known = false
  /** What the peer knows that we have. */
  readonly #told = new Vector()
  #ranges = 0
  #salt = 0

  #isOpen = false

  constructor(
    private readonly ours: ReadonlyVector,
    /** Those of a cloudlet's buckets. */
    private readonly writers?: ReadonlyVector,
  ) {}

  /** Once, and to a cloudlet only when it has said what it has. */
  open(salt: () => number): Message | undefined {
    if (this.#isOpen || (this.writers && !this.known)) return undefined
    const vector = this.#view(NOTHING)
    this.#isOpen = true
    this.#told.join(vector)
    if (vector.size <= SMALL_VECTOR) return { kind: 'have', vector, whole: true }
    this.#ranges = Math.ceil(vector.size / ORIGINS_PER_RANGE)
    this.#salt = salt()
    return {
      kind: 'digests',
      salt: this.#salt,
      digests: new Uint8Array(digest(vector, this.#ranges, this.#salt).buffer),
    }
  }

  /** What we gained since the peer last heard, if anything. */
  announce(): Message | undefined {
    return this.#isOpen ? this.#tell(this.#view(this.#told)) : undefined
  }

  /** Of that, only the origins in which we have caught up with the peer, or come closer. */
  confirm(): Message | undefined {
    const gained = this.#isOpen ? this.#view(this.#told).dots() : []
    return this.#tell(Vector.of(gained.filter(({ origin }) => this.confirmed.get(origin) > this.#told.get(origin))))
  }

  /** What the peer is to know of our vector, beyond `told`. */
  #view(told: ReadonlyVector): Vector {
    if (!this.writers) return this.ours.beyond(told)
    return this.confirmed.beyond(told).meet(this.ours).beyond(told).join(this.writers.beyond(told))
  }

  #tell(vector: Vector): Message | undefined {
    this.#told.join(vector)
    return vector.size > 0 ? { kind: 'have', vector, whole: false } : undefined
  }

  /** Sending an entry announces it. */
  sent(entry: Entry): void {
    addEntry(this.#told, entry)
  }

  receive(message: MessageOf<'have' | 'digests' | 'wantRanges'>): Message | undefined {
    switch (message.kind) {
      case 'have':
        this.confirmed.join(message.vector)
        this.known ||= message.whole
        return undefined
      case 'digests':
        return this.#compare(message)
      case 'wantRanges': {
        expect(this.#ranges > 0, 'digests before a request for ranges')
        const wanted = new Set(message.ranges)
        const dots = this.#view(NOTHING)
          .dots()
          .filter(({ origin }) => wanted.has(hash(origin, this.#salt) % this.#ranges))
        return { kind: 'have', vector: Vector.of(dots), whole: true }
      }
    }
  }

  #compare({ salt, digests }: MessageOf<'digests'>): Message | undefined {
    const count = digests.length / DIGEST_BYTES
    expect(Number.isInteger(count) && count > 0, 'whole digests')
    const theirs = new DataView(digests.buffer, digests.byteOffset, digests.length)
    const compared = this.writers ?? this.ours
    const ours = digest(compared, count, salt)
    const differing = new Set<number>()
    for (let range = 0; range < count; range++) {
      const at = range * DIGEST_BYTES
      if (ours.getBigUint64(at) !== theirs.getBigUint64(at)) differing.add(range)
    }
    for (const [origin, seq] of compared.entries()) {
      if (!differing.has(hash(origin, salt) % count)) this.confirmed.raise(origin, seq)
    }
    this.known ||= differing.size === 0
    return this.known ? undefined : { kind: 'wantRanges', ranges: [...differing] }
  }
}

/** Two 32-bit sums for each range. Members are honest, so the hash need only avoid accidents. */
function digest(vector: ReadonlyVector, ranges: number, salt: number): DataView {
  const sums = new DataView(new ArrayBuffer(ranges * DIGEST_BYTES))
  for (const [origin, seq] of vector.entries()) {
    const start = (hash(origin, salt) % ranges) * DIGEST_BYTES
    for (const half of [0, 4]) {
      sums.setUint32(start + half, sums.getUint32(start + half) + hash(`${origin}${seq}`, salt + half + 1))
    }
  }
  return sums
}

function hash(text: Origin, salt: number): number {
  let state = Math.imul(salt, 0x9e3779b1)
  for (let i = 0; i < text.length; i++) {
    state = Math.imul(state ^ text.charCodeAt(i), 0x85ebca6b)
    state ^= state >>> 15
  }
  return state >>> 0
}

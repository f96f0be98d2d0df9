import { pipe } from 'it-pipe'
import { Refusal } from '#crdt/errors'
import type { ReadonlyVector } from '#crdt/vector'
import type { Environment } from './environment.ts'
import type { Link } from './link.ts'

/** Each diff costs a scan of the store and a file of its size, so a fleet that reconnects takes turns. */
const MAX_DIFFS = 2
/** A peer that takes nothing for this long loses its turn, and its link. */
const STALL_MS = 60_000
/** After a diff could not be made, the next attempt waits this long. */
const RETRY_MS = 5000

/** Makes and streams the diffs that peers pull. */
export class DiffSender {
  sent = 0
  readonly #waiting = new Map<Link, ReadonlyVector>()
  /** The links being served, each with what wakes its pipeline. */
  readonly #serving = new Map<Link, () => void>()
  #retryAt = 0

  constructor(
    private readonly env: Environment,
    private readonly onRefusal: (refusal: Refusal) => void,
  ) {}

  get load(): { serving: number; waiting: number } {
    return { serving: this.#serving.size, waiting: this.#waiting.size }
  }

  pulled(link: Link): void {
    const base = link.feed.pull()
    if (base) this.#waiting.set(link, base)
    else link.send({ kind: 'diffEnd' })
    this.tick(this.env.clock.now())
  }

  /** The link's window may have opened, or the link has closed. */
  wake(link: Link): void {
    if (!link.channel.isOpen) this.#waiting.delete(link)
    this.#serving.get(link)?.()
  }

  tick(now: number): void {
    for (const link of this.#serving.keys()) {
      if (now - (link.window.waitingSince ?? now) > STALL_MS) link.channel.close('stalled in a diff')
    }
    for (const [link, base] of this.#waiting) {
      if (this.#serving.size >= MAX_DIFFS || now < this.#retryAt) break
      this.#waiting.delete(link)
      void this.#serve(link, base)
    }
  }

  async #serve(link: Link, base: ReadonlyVector): Promise<void> {
    this.#serving.set(link, () => {})
    try {
      const spool = await this.env.storage.cells.spool(base)
      this.env.logger.info({ peer: link.member.name, bytes: spool.size }, 'sending a diff')
      link.send({ kind: 'diffStart', size: spool.size })
      await pipe(
        spool.chunks(),
        (chunks) => toFrames(chunks, link),
        (frames) => this.#sendWithinWindow(frames, link),
      ).finally(() => spool.discard())
      link.send({ kind: 'diffEnd' })
      link.feed.diffSent(spool.vector)
      link.pump()
      this.sent++
    } catch (error) {
      if (!(error instanceof Refusal)) throw error
      // Closing the link sends the peer to another node for its diff.
      this.#retryAt = this.env.clock.now() + RETRY_MS
      this.onRefusal(error)
      link.channel.close('could not make a diff')
    }
    this.#serving.delete(link)
  }

  /** The sink. It pulls a frame only when the peer has room for it, so the file is read at the peer's pace. */
  async #sendWithinWindow(frames: AsyncIterable<Uint8Array>, link: Link): Promise<void> {
    for await (const bytes of frames) {
      while (link.channel.isOpen && !link.window.isOpen)
        await new Promise<void>((wake) => this.#serving.set(link, wake))
      if (!link.channel.isOpen) return
      link.send({ kind: 'diffChunk', bytes })
      if (link.window.spend(bytes.length, this.env.clock.now())) link.send({ kind: 'mark' })
    }
  }
}

async function* toFrames(chunks: AsyncIterable<Uint8Array>, link: Link): AsyncIterable<Uint8Array> {
  for await (const chunk of chunks) {
    for (let rest = chunk; rest.length > 0; ) {
      const frame = rest.subarray(0, link.window.frameBytes)
      rest = rest.subarray(frame.length)
      yield frame
    }
  }
}

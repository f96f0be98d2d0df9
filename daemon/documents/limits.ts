import { Refusal } from '#crdt/errors'
import { memoryLimitBytes } from '../memory.ts'
import { formatSize } from '../units.ts'
import type { Backend } from './automerge.ts'

/** Automerge takes some 400 bytes and 3 µs of the event loop for each operation, and each character is one. */
const MAX_OPS = 400_000
/** Uncompressed. Automerge takes up to nine times as much to load it. */
const MAX_CONTENT_BYTES = 16 * 2 ** 20
/** Taking in a change needs half of this for a moment. */
const MEMORY_PER_CHANGE_BYTES = 8 * 1024

/** How much a document has, or a write brings. */
export interface Extent {
  readonly ops: number
  readonly changes: number
  /** Of its names and values. */
  readonly contentBytes: number
}

/** Refuses to let a document grow by `more` operations, if that would be more than a small node can open. */
export function checkRoom(backend: Backend, more: number): void {
  checkDocument({ ops: opsIn(backend) + more })
}

export function checkDocument({ ops = 0, contentBytes = 0 }: Partial<Extent>): void {
  if (ops <= MAX_OPS && contentBytes <= MAX_CONTENT_BYTES) return
  const limit = ops > MAX_OPS ? `${MAX_OPS} operations, of which each character is one` : formatSize(MAX_CONTENT_BYTES)
  throw new Refusal(
    'too_large',
    `A document's history holds at most ${limit}. Split it, or keep long text and bytes in registers.`,
  )
}

/** What one write may bring to all of its documents. A few compressed bytes can stand for very much. */
export class Allowance {
  #ops = 2 * MAX_OPS
  #contentBytes = 2 * MAX_CONTENT_BYTES
  #changes = Math.floor(memoryLimitBytes() / MEMORY_PER_CHANGE_BYTES)

  spend(extent: Extent): void {
    checkDocument(extent)
    this.#ops -= extent.ops
    this.#contentBytes -= extent.contentBytes
    this.#changes -= extent.changes
    if (this.#ops < 0 || this.#contentBytes < 0) {
      throw new Refusal(
        'too_large',
        `One write brings at most ${2 * MAX_OPS} operations and ${formatSize(2 * MAX_CONTENT_BYTES)} to its documents. Split it into several.`,
      )
    }
    if (this.#changes >= 0) return
    throw new Refusal(
      'too_large',
      `This write has more changes to documents than this node's ${formatSize(memoryLimitBytes())} of memory can take at once. Send them in parts, or through a node with more memory.`,
    )
  }
}

const counted = new WeakMap<Backend, number>()

/** Counting commits what is pending, so it is done once, before an edit begins. */
export function noteSize(backend: Backend): void {
  counted.set(backend, backend.stats().numOps)
}

function opsIn(backend: Backend): number {
  return (counted.get(backend) ?? 0) + backend.pendingOps()
}

import { randomBytes } from 'node:crypto'
import { readFileSync } from 'node:fs'
import * as z from 'zod/mini'
import { errorCode, Failure } from '../system/failure.ts'

/** The version of all that a data directory holds. docs/formats.md says how it may change. */
export const FORMAT_VERSION = 2

const manifestSchema = z.object({
  format: z.literal([1, FORMAT_VERSION]),
  /** The node's identity. Unlike its origins, it lasts. */
  id: z.string().check(z.minLength(1)),
  /** Whoever holds this is a member. */
  clusterKey: z.string().check(z.regex(/^[0-9a-f]{64}$/)),
  /** The addresses in the invite that the node joined by. */
  seeds: z.array(z.string()),
  /** A cloudlet's first scope. Later ones are in the checkpoint, where they change together with the cells. */
  buckets: z.optional(z.array(z.string())),
  /** A copy of the latest scope, if that is another. It counts only when the database is lost. */
  laterBuckets: z.optional(z.array(z.string())),
  /** The buckets that it writes and does not receive. */
  sendOnly: z.optional(z.array(z.string())),
  /** From a first start with an invite until the first neighbour. */
  isJoining: z.optional(z.boolean()),
  /** A hash of what the hardware was called at the first start. It is empty if that had no name. */
  deviceMark: z.optional(z.string()),
  /** Drawn when the node has lost data, to part it from the seats and shares that it had. */
  holderSalt: z.optional(z.string()),
})

export type Manifest = z.infer<typeof manifestSchema>

export function newNodeId(): string {
  return randomBytes(8).toString('hex')
}

export function newManifest(clusterKey = randomBytes(32).toString('hex'), seeds: readonly string[] = []): Manifest {
  return { format: FORMAT_VERSION, id: newNodeId(), clusterKey, seeds: [...seeds] }
}

export function readManifest(path: string): Manifest | undefined {
  try {
    return parseManifest(readFileSync(path, 'utf8'), path)
  } catch (error) {
    if (errorCode(error) === 'ENOENT') return undefined
    throw error
  }
}

export function parseManifest(text: string, source: string): Manifest {
  let raw: unknown
  try {
    raw = JSON.parse(text)
  } catch {
    // Reported below, as is any other shape that does not fit.
  }
  const { data: version } = z.object({ format: z.number() }).safeParse(raw)
  if (version && version.format > FORMAT_VERSION) {
    throw new Failure(
      'other',
      `${source} is in format ${version.format}, from a newer Coppice; this one reads up to format ${FORMAT_VERSION}. ` +
        'Nothing was changed. Upgrade Coppice.',
    )
  }
  const { data } = manifestSchema.safeParse(raw)
  if (data) return data
  throw new Failure(
    'other',
    `${source} is damaged. Put a copy of that file back, or use a new --dir with --join or "coppice restore".`,
  )
}

/** What the clients saw, and the rules that it must obey. It imports nothing from the product. */

/** A client's write adds a key and one to its counter in a bucket, and deletes its key from this many writes ago. */
export const WINDOW = 5

export type Event =
  /** `doubtful` if an attempt had no answer, so that a second copy of the write may exist. */
  | {
      readonly kind: 'write'
      readonly client: number
      readonly bucket: string
      doubtful: boolean
      acknowledged: boolean
    }
  | {
      readonly kind: 'read'
      readonly client: number
      readonly bucket: string
      readonly node: string
      readonly shown: ReadonlyMap<string, unknown>
    }

export const countKey = (bucket: string, client: number) => `${bucket}/count/${client}`
export const itemKey = (bucket: string, client: number, number: number) => `${bucket}/item/${client}/${number}`

/** For each counter, how far its client is known to have got. */
type Knowledge = Map<string, number>

/** Writes are recorded when they start, and reads when they end. */
export function findFaults(history: readonly Event[]): string[] {
  const faults: string[] = []
  const known = new Map<number, Knowledge>()
  const writes = new Map<string, Array<{ past: Knowledge; doubtful: boolean }>>()
  const clients = [...new Set(history.map(({ client }) => client))]

  for (const event of history) {
    const { client, bucket } = event
    const knowledge = known.get(client) ?? new Map()
    known.set(client, knowledge)
    if (event.kind === 'write') {
      const earlier = writes.get(countKey(bucket, client)) ?? []
      knowledge.set(countKey(bucket, client), earlier.length + 1)
      earlier.push({ past: new Map(knowledge), doubtful: event.doubtful })
      writes.set(countKey(bucket, client), earlier)
      continue
    }

    const fail = (what: string) => faults.push(`client ${client} read ${bucket} on ${event.node}: ${what}`)
    const counts = clients.map((writer) => ({
      writer,
      key: countKey(bucket, writer),
      count: Number(event.shown.get(countKey(bucket, writer)) ?? 0),
    }))
    for (const { key, count } of counts) {
      if (count > (writes.get(key)?.length ?? 0)) fail(`${key} is ${count}, more than was ever added`)
      for (const [other, least] of writes.get(key)?.[count - 1]?.past ?? []) {
        knowledge.set(other, Math.max(least, knowledge.get(other) ?? 0))
      }
    }
    for (const { writer, key, count } of counts) {
      if (count < (knowledge.get(key) ?? 0)) {
        fail(`${key} is ${count}, but the session or a write shown follows ${knowledge.get(key)}`)
      }
      for (const [index, { doubtful }] of (writes.get(key) ?? []).entries()) {
        const [number, shown] = [index + 1, event.shown.has(itemKey(bucket, writer, index + 1))]
        const isDeleted = number <= count - WINDOW
        if (!shown && number <= count && !isDeleted) fail(`write ${number} of ${key} shows in half`)
        if (shown && number > count) fail(`write ${number} of ${key} shows in half`)
        if (shown && isDeleted && !doubtful) fail(`${itemKey(bucket, writer, number)} is back from the dead`)
      }
    }
  }
  return faults
}

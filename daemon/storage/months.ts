import * as z from 'zod/mini'

const bytes = z.int().check(z.nonnegative())

/** The bytes at a node's sockets to its peers. `meteredBytes` is the part, sent or received, on metered links. */
export const months = z.array(
  z.object({ month: z.string(), sentBytes: bytes, receivedBytes: bytes, meteredBytes: bytes }),
)

export type MonthlyTraffic = z.infer<typeof months>[number]

import * as z from 'zod/mini'

const prefixes = z.array(z.string())

/** The content of `tokens.json`. */
export const storedTokens = z.array(z.object({ name: z.string(), read: prefixes, write: prefixes, hash: z.string() }))

export type StoredToken = z.infer<typeof storedTokens>[number]
